"""How the scans of a study were acquired and processed, as far as that changes their results.

Each part of the protocol, such as the site or the voxel size, has a level for each scan. Values
that are too close to matter share a level.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bidsapp.checks.change import CHANGED_SCANNER, UNLIKE_SESSIONS
from bidsapp.dataset.records import Record
from bidsapp.group.settings import Settings
from bidsapp.group.study import Entry, Study
from bidsapp.methods.cohort.formula import normal_name
from bidsapp.stages.change.screening import acquisition
from bidsapp.stages.change.timeline import session_of
from bidsapp.stages.tissue import GIVEN_MASK

# The levels of each part, in the order of the scans. A level is empty where nothing is known.
Protocol = dict[str, list[str]]
VOXEL_SIZE, B_VALUES = "voxel size", "b-values"
# Edges of 0.94 and 1 mm are one protocol, and so are fields of 2.89 and 3 T.
_SIZE_TOLERANCE, _B_TOLERANCE = 0.1, 0.05
_MOST_UNWEIGHTED_B = 50
# Some old headers give the field in gauss.
_MOST_TESLA, _GAUSS_PER_TESLA = 100, 1e4


def acquisition_protocol(
    study: Study, stage: str, entries: Sequence[Entry], settings: Settings
) -> Protocol:
    """Find the parts of the protocol that shape the images, for scans that the stage finished."""
    sites = _filled(study.texts(normal_name(settings.site_column), entries))
    # The stage that read the image knows most about it.
    records = [entry.records.get("tissue", entry.records[stage]) for entry in entries]
    named = study.texts("scanner", entries)
    parts = {"site": sites, "scanner": _scanners(entries, records, named, sites)}
    if stage == "axons":
        return parts | {"pixel size": _sizes((x.details.get("pixel_um") for x in records), "µm")}
    parts[VOXEL_SIZE] = _sizes(map(_voxel_mm, records), "mm")
    if stage != "fibres":
        return parts | {"kind of T1w": list(map(_kind_of_t1w, entries, records))}
    shells = _alike(map(_b_values, records), _B_TOLERANCE)
    return parts | {
        B_VALUES: _filled(["b " + "+".join(f"{b:g}" for b in x) if x else "" for x in shells]),
        "preprocessing": ["preprocessed" if x.details.get("preprocessed") else "" for x in records],
    }


def whole_protocol(
    study: Study, stage: str, entries: Sequence[Entry], settings: Settings, *, of_rates: bool
) -> Protocol:
    """Add the parts that shape the processing. Rates of change have one value for each person."""
    parts = acquisition_protocol(study, stage, entries, settings)
    records = [entry.records[stage] for entry in entries]
    if stage == "change":
        parts["change of scanner or sequence"] = _changes(entries, parts, of_rates)
    if stage == "fibres":
        sources = [record.metrics.get("distortion_source") or "" for record in records]
        parts["distortion correction"] = _filled(sources)
    elif stage != "axons":
        # A corrected mask makes a scan more like the others, not less.
        used = (sorted(set(record.contrasts) - {GIVEN_MASK}) for record in records)
        parts["contrasts used"] = list(map("+".join, used))
        parts["source of the surfaces"] = _filled([x.details.get("surfaces", "") for x in records])
    return parts


def protocol_names(protocol: Protocol) -> list[str]:
    """Name each scan's levels of the parts that differ, and its voxel size and b-values."""
    shown = [
        levels
        for part, levels in protocol.items()
        if len(set(levels)) > 1 or part in (VOXEL_SIZE, B_VALUES)
    ]
    return [
        ", ".join(filter(None, (levels[n] for levels in shown)))
        for n in range(len(protocol["site"]))
    ]


def _filled(levels: list[str]) -> list[str]:
    """Fill in the unknown levels if all known ones agree."""
    known = set(levels) - {""}
    return [*known] * len(levels) if len(known) == 1 else levels


def _alike(values: Iterable[Sequence[float]], tolerance: float) -> list[tuple[float, ...]]:
    """Replace each by the most common one near it. Rounding would part 1.12 from 1.13."""
    given = [tuple(sorted(numbers)) for numbers in values]
    counts, common = Counter(given), dict[tuple[float, ...], tuple[float, ...]]()
    for candidate in sorted(counts, key=lambda x: (-counts[x], x)):
        close = (
            other
            for other in dict.fromkeys(common.values())
            if len(other) == len(candidate)
            and all(
                math.isclose(a, b, rel_tol=tolerance) for a, b in zip(candidate, other, strict=True)
            )
        )
        common[candidate] = next(close, candidate)
    return [common[numbers] for numbers in given]


def _sizes(edges: Iterable[Sequence[float] | None], unit: str) -> list[str]:
    def name(edges_mm: tuple[float, ...]) -> str:
        shown = [f"{edge:.2g}" for edge in edges_mm]
        return (
            f"{' x '.join(shown if len(set(shown)) > 1 else shown[:1])} {unit}" if edges_mm else ""
        )

    return _filled(list(map(name, _alike((of_scan or () for of_scan in edges), _SIZE_TOLERANCE))))


def _voxel_mm(record: Record) -> Sequence[float] | None:
    edge_mm = record.metrics.get("res_mm") or record.metrics.get("largest_voxel_mm")
    return record.details.get("voxel_mm") or (edge_mm and [edge_mm] * 3)


def _b_values(record: Record) -> list[float]:
    shells = record.details.get("shells") or [record.metrics.get("shell") or 0]
    return [b for b in map(float, shells) if b > _MOST_UNWEIGHTED_B]


def _kind_of_t1w(entry: Entry, record: Record) -> str:
    codes, suffix = {finding["code"] for finding in record.findings}, entry.scan.suffix
    is_named = suffix == "UNIT1" or "mp2rage" in entry.scan.name.entities.get("acq", "").casefold()
    kinds = {
        "MP2RAGE": is_named or "mp2rage" in codes,
        f"{suffix} as T1w": "no_t1w" in codes,
        "contrast agent": "contrast_agent" in codes,
    }
    return " with ".join(kind for kind, applies in kinds.items() if applies)


def _scanners(
    entries: Sequence[Entry], records: Sequence[Record], named: list[str], sites: list[str]
) -> list[str]:
    """Number the scanners, since a serial number would tell where someone was scanned.

    A scan that lacks keys joins the one scanner that it fits, if need be of those at its site.
    """
    keys = [
        record.details.get("scanner", {}) | acquisition(entry.scan)
        for entry, record in zip(entries, records, strict=True)
    ]
    serials = [_letters(sidecar.get("DeviceSerialNumber")) for sidecar in keys]
    owners = {x.scan.participant for x, serial in zip(entries, serials, strict=True) if serial}
    if len(set(serials) - {""}) > max(2, len(owners) / 2):  # An anonymiser has made them up.
        serials = [""] * len(serials)
    fields = _alike(
        (_tesla(sidecar.get("MagneticFieldStrength")) for sidecar in keys), _SIZE_TOLERANCE
    )
    described = [
        ((name, _maker(sidecar), _model(sidecar), field, serial), site)
        for name, sidecar, field, serial, site in zip(
            named, keys, fields, serials, sites, strict=True
        )
    ]
    scanners: list[tuple[Any, ...]] = []
    numbers: dict[tuple[tuple[Any, ...], str], int] = {}
    for traits, site in sorted(dict.fromkeys(described), key=lambda x: -sum(map(bool, x[0]))):
        fitting = [
            n
            for n, other in enumerate(scanners)
            if all(a == b or not (a and b) for a, b in zip(traits, other, strict=True))
        ]
        at_site = {n for (_, place), n in numbers.items() if place == site}
        same = [n for n in fitting if scanners[n] == traits]
        nearby = [n for n in fitting if n in at_site]
        number = next((x[0] for x in (fitting, nearby, same) if len(x) == 1), len(scanners))
        if number == len(scanners):
            scanners.append(traits)
        scanners[number] = tuple(a or b for a, b in zip(traits, scanners[number], strict=True))
        numbers[traits, site] = number
    return [f"scanner {numbers[description] + 1}" for description in described]


def _letters(value: object) -> str:
    """Normalise a value, since converters differ in case, spaces and leading zeros."""
    text = re.sub(r"[\W_]", "", str(value or "").casefold()).lstrip("0")
    return "" if text in ("na", "none", "unknown", "anonymous", "removed") else text


def _maker(keys: Mapping[str, Any]) -> str:
    """Take the first word, as of "Siemens Healthineers" and "GE MEDICAL SYSTEMS"."""
    name = str(keys.get("Manufacturer") or "").casefold().strip()
    return _letters(re.split(r"[\s_]", re.sub(r"^general.?electric", "ge", name))[0])


def _model(keys: Mapping[str, Any]) -> str:
    return _letters(keys.get("ManufacturersModelName")).removeprefix("magnetom")


def _tesla(value: object) -> list[float]:
    number = re.search(r"\d+(\.\d+)?", str(value).replace(",", "."))
    field = float(number[0]) if number else 0
    return [field / _GAUSS_PER_TESLA if field > _MOST_TESLA else field] if field else []


def _changes(entries: Sequence[Entry], parts: Protocol, of_rates: bool) -> list[str]:
    """Name what the other parts leave open of a change between a person's sessions.

    They tell the scans apart by scanner or voxel size, but not by the sequence's timing. And a
    rate depends on from what to what the protocol changed.
    """
    names = protocol_names(parts)
    people: dict[str, dict[Entry, str]] = {}
    for entry, name in zip(entries, names, strict=True):
        people.setdefault(entry.scan.participant, {})[entry] = name
    levels = dict.fromkeys(entries, "")
    for of_person in people.values():
        later = [entry for entry in of_person if not _is_first(entry)]
        if len(set(of_person.values())) > 1:
            route = dict.fromkeys(
                of_person[entry] for entry in sorted(of_person, key=later.__contains__)
            )
            levels |= dict.fromkeys(of_person if of_rates else (), " to ".join(route))
        elif _has_changed(list(of_person)):
            levels |= dict.fromkeys(of_person if of_rates else later, "changed")
    return list(levels.values())


def _is_first(entry: Entry) -> bool:
    return entry.records["change"].metrics.get("first_session") == session_of(entry.scan)


def _has_changed(entries: Sequence[Entry]) -> bool:
    """Tell from the change stage's warnings whether more is new than the scanner's software."""
    codes = {x["code"] for entry in entries for x in entry.records["change"].findings}
    codes &= UNLIKE_SESSIONS
    if codes != {CHANGED_SCANNER.code}:
        return bool(codes)
    keys = [acquisition(entry.scan) for entry in entries]
    versions, coils = (
        {_letters(sidecar.get(key)) for sidecar in keys} - {""}
        for key in ("SoftwareVersions", "ReceiveCoilName")
    )
    return len(versions) < 2 or len(coils) > 1
