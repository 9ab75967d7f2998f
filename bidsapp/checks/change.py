"""The checks of the change stage."""

from collections.abc import Mapping
from typing import Any

from bidsapp.checks import measures
from bidsapp.checks._check import Checks, Condition

_SIGNED = (measures.SINCE_FIRST, measures.RATES)
_OF_ANOTHER_PROTOCOL = (measures.THICKNESS_CHANGE, measures.REGIONAL_ERRORS)
_EFFECT = "This alone can pass for a change of a percent or more, most of all in thickness."
# Some scanners adjust the shortest times to each head's position.
PROTOCOL_TOLERANCE = 0.05
# Over so few rounded years, the true interval can be half as long again.
_FEW_YEARS = 2


def _spans_few_years(stored: Mapping[str, Any]) -> bool:
    return bool(max(share["metrics"].get("years") or 0 for share in stored["shares"]) <= _FEW_YEARS)


CHECKS = Checks()

# docs/benchmarks.md has the correlations of true pairs and of strangers, which lie to either side.
DIFFERENT_PERSON = CHECKS.add(
    "different_person",
    "A scan's folds correlate below {low} with those of the others. It gets no change",
    "{name} does not show the same person as {others}: their folds correlate below {low}. It "
    "gets no change. Check whether a scan was filed under the wrong participant, or has left "
    "and right swapped.",
    "Find whose scan it is, or mend its header if it is mirrored",
    low=0.6,
)
# A scan is too poor only beside a better one: if all are alike, they are kept.
POOR_SESSION = CHECKS.add(
    "poor_session",
    "A scan is much coarser, noisier or more moved than the participant's best, or was not "
    "segmented. It gets no change",
    "{name} is left out and gets no change: {reasons}.",
    "Nothing, or set `leave_out_poor = false` to keep it",
    limits={"coarse_mm": 2.0, "coarser": 1.75, "lower_rps": 10, "ripple": 0.05, "stronger": 2},
)
NO_SECOND_SESSION = CHECKS.add(
    "no_second_session",
    "All other sessions were left out",
    "No other session is left to compare {name} with, so it gets no change.",
    "See their reasons",
)
SAME_SCAN = CHECKS.add(
    "same_scan",
    "Two scans hold the same voxels",
    "{names} hold the same voxels, so they show no change. One file was probably filed "
    "twice; find the missing scan.",
    "Find the missing scan",
    voids=[measures.CHANGE],
)
CHANGED_SCANNER = CHECKS.add(
    "changed_scanner",
    "The sidecars differ in maker, model, serial number, field, coil or software",
    "The scanner changed. {text} " + _EFFECT,
    "Leave the session out, or make sure that all groups had this change alike",
    voids=_OF_ANOTHER_PROTOCOL,
)
CHANGED_PROTOCOL = CHECKS.add(
    "changed_protocol",
    "They differ in the sequence, or by over {tolerance:.0%} in its timing or flip angle; or "
    "the names differ in `acq`, `ce`, `rec` or the suffix",
    "The protocol changed. {text} " + _EFFECT,
    "Leave the session out, or make sure that all groups had this change alike",
    limits={"tolerance": PROTOCOL_TOLERANCE},
    voids=_OF_ANOTHER_PROTOCOL,
)
CHANGED_VOXELS = CHECKS.add(
    "changed_voxels",
    "A voxel edge differs by over {tolerance:.0%}",
    "{text} " + _EFFECT,
    "Leave the session out, or make sure that all groups had this change alike",
    limits={"tolerance": PROTOCOL_TOLERANCE},
    voids=_OF_ANOTHER_PROTOCOL,
)
# One protocol stays within a few percent.
CHANGED_CONTRAST = CHECKS.add(
    "changed_contrast",
    "The contrast between GM and WM differs by over {high:.0%}",
    "GM is {weakest:.0%} darker than WM in {weak}, and {strongest:.0%} in {strong}. That "
    "moves their border, so GM, WM and thickness may show a change that is the protocol's. "
    "The whole brain's is less affected.",
    "Leave the session out, or make sure that all groups had this change alike",
    high=0.2,
    voids=[*_OF_ANOTHER_PROTOCOL, measures.TISSUE_CHANGE],
)
UNLIKE_SESSIONS = {
    check.code for check in (CHANGED_SCANNER, CHANGED_PROTOCOL, CHANGED_VOXELS, CHANGED_CONTRAST)
}
# Scanners drift by a few tenths of a percent in volume.
LARGE_SCANNER_SCALE = CHECKS.add(
    "large_scanner_scale",
    "An adult's skull differs in volume by over {high:.0%}. That is not removed",
    "The skull's volume differs by {value:.1%} between the sessions, which is more than a "
    "scanner drifts, and was not removed. Check the voxel sizes in the headers. If this head "
    'grew, correct its age, or set scanner_scale = "none".',
    "Check the voxel sizes in the headers, and the age",
    high=0.02,
    voids=[measures.CHANGE],
)
NO_SCANNER_SCALE = CHECKS.add(
    "no_scanner_scale",
    "The skull is missing, cut off or unlike between the scans, or it may grow: the "
    "participant is young, or has no age",
    "{reason}, so the scanner's scale was not corrected. A drift of 0.1 % along each axis "
    "reads as a change of 0.3 % in every volume.",
)
PARTIAL_OVERLAP = CHECKS.add(
    "partial_overlap",
    "Under {low:.0%} of the brain lies in every scan",
    "Only {value:.0%} of the brain lies in every scan's field of view. Volumes and their "
    "change are those of this part.",
    "Use the percentages, which hold for the part that every scan shows",
    low=0.98,
    voids=[measures.FOLLOWED_VOLUMES],
)
# Of the contrast between CSF and WM: five times what good scans of one protocol leave.
POOR_MATCH = CHECKS.add(
    "poor_match",
    "A warped scan differs from the rest by over {high:.1%} of the contrast",
    "After warping, {name} still differs from the rest by {value:.1%} of the contrast. Look "
    "in the flicker for an artefact, a new lesion or surgery, near which the change is "
    "unreliable and can far exceed its expected error.",
    "Look for the cause in the flicker, and use the per-scan results",
    high=0.015,
    voids=[measures.CHANGE],
)
FOLDED_CHANGE = CHECKS.add(
    "folded_change",
    "The warp folds in over {high:.1%} of the brain",
    "The warp folds in {value:.1%} of the brain, which changed more than it can follow. Use "
    "the per-scan results.",
    "Use the per-scan results",
    high=0.001,
    voids=[measures.CHANGE],
)
DOUBTFUL_MESH = CHECKS.add(
    "doubtful_mesh",
    "The cortex stage's checks warn of the participant's own surfaces",
    "In the mean of the sessions: {fault}",
    "See that check",
    voids=measures.FOLLOWED_CORTEX,
)
UNREADABLE_TIMES = CHECKS.add(
    "unreadable_times",
    "A table, a date or an age cannot be read. With a date for every session, this is only a note",
    "{problem} Until then it is not used.",
    "Mend the named line",
)
# Ages in whole years can be this far from the dates' interval.
CONFLICTING_TIMES = CHECKS.add(
    "conflicting_times",
    "Dates and ages give intervals that differ by over {high} years",
    "The dates and the ages disagree: from {first} to {last} they give {value:.1f} and "
    "{by_ages:.1f} years. The dates were used. If they were shifted, all of a person's must "
    "be shifted alike.",
    "Mend the wrong one. Dates count, so shift all of a person's alike",
    high=1.1,
    voids=[measures.RATES],
)
GUESSED_ORDER = CHECKS.add(
    "guessed_order",
    "Neither times nor labels give the order of the sessions, as with `drug` and `placebo`",
    "Neither the tables nor the labels say which session came first. {order} So the sign of the "
    "change is unknown: give acq_time or age.",
    "Give `acq_time` or `age` for every session",
    voids=_SIGNED,
)
INCOMPLETE_TIMES = CHECKS.add(
    "incomplete_times",
    "Only some sessions have a time, so none is used",
    "No time is given for {lacking}. {order}",
    "Give `acq_time` or `age` for every session",
)
NO_TIMES = CHECKS.add(
    "no_times",
    "There are no times. Sessions are in the order that their labels mean, without rates",
    "The tables give no times. {order} For rates, give acq_time or age in the sessions table.",
)
# Over less time, a scan's error outweighs a year's change several times.
SHORT_INTERVAL = CHECKS.add(
    "short_interval",
    "The sessions span under {low} years, too little for a rate",
    "The sessions span {value:.2f} years, which is too short for yearly rates.",
    low=0.5,
)
ROUNDED_AGES = CHECKS.add(
    "rounded_ages",
    "Times are ages in whole years, which the rate's error allows for",
    "Times are ages in whole years, so the {value:.0f} years between the sessions may be off "
    "by up to one, and the rates with them. Give acq_time or decimal ages.",
    voids=[
        measures.RATES.when(Condition(f"they span {_FEW_YEARS} years or less", _spans_few_years))
    ],
)
