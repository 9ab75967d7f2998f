"""The eeg stage: against the analytic spheres and MNE-Python, and on the public heads."""

from pathlib import Path

import mne
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import eeg_measures as measures
from benchmarks.running import DATA, Row, at_least, at_most, derivative, run_kopfwerk, shared_run
from bidsapp.methods.eeg._forward import Conductor
from bidsapp.methods.eeg._spectra import find_modes

_WHOLE_HEADS = ("adi", "aomic", "brainweb", "child", "ecog", "pair", "stroke")
_PAIR = ("sub-pair_ses-1", "sub-pair_ses-2")
_VISITS = (*(f"sub-{person}" for person in _WHOLE_HEADS if person != "pair"), *_PAIR)
_SHOWN = {
    "electrode_spacing_mm": "Spacing, mm",
    "strict_electrode_spacing_mm": "The same for 99.9 % of the energy",
    "skull25_electrode_spacing_mm": "The same with the skull at 1/25",
    "skull80_electrode_spacing_mm": "The same with the skull at 1/80",
    "unfolded_electrode_spacing_mm": "The same without folds",
    "electrodes_needed": "Electrodes needed",
    "strict_electrodes_needed": "The same for 99.9 % of the energy",
    "gyral_power_percent": "Power on the scalp that is as fine as the gyri, %",
    "gyral_gain_percent": "Gain of activity that alternates with the gyri, %",
    "moved_sources_percent": "Sources moved away from the skull, %",
    "scalp_to_cortex_mm": "From the scalp to the cortex, mm",
}
# A small child's: the thinnest layers that the mesh has to resolve
_THIN_RADII_MM = (70.0, 72.0, 75.0)


def on_spheres(_: Path) -> list[Row]:
    layers = measures.spheres()
    head, modes = Conductor(layers), find_modes(layers[-1])
    transfer, rows = head.transfer(50), []
    for depth_mm in (4, 6, 10, 20, 60):
        comparison = measures.against_series(head, transfer, depth_mm)
        rows += [
            at_most(f"Largest error of a topography, {depth_mm} mm deep", max(comparison[0]), 0.05),
            Row(
                "Its size over the series'", f"{min(comparison[1]):.3f} to {max(comparison[1]):.3f}"
            ),
        ]
    thin = Conductor(measures.spheres(_THIN_RADII_MM))
    comparison = measures.against_series(thin, thin.transfer(50), 4, _THIN_RADII_MM)
    rows.append(Row("The same at 4 mm, under 2 mm of skull", f"{max(comparison.differences):.3f}"))
    off = []
    for ratio in (25, 50, 80):
        to_modes = head.transfer(ratio, modes.readings)
        for radius_mm, degrees in measures.SPHERE_DEGREES.items():
            both = measures.sphere_degree(head, modes, to_modes, radius_mm)
            off.append(np.abs(np.subtract(both, degrees[ratio])))
    by_mode, by_wavelength = np.max(off, axis=0)
    worst_mm = max(measures.sphere_position_errors_mm().values())
    return [
        *rows,
        at_most("Spacings on spheres: largest error of the mode's degree", by_mode, 1),
        at_most("The same, from the spacing in mm", by_wavelength, 1),
        at_most("10-05 positions against MNE-Python's, mm", worst_mm, 1),
    ]


def on_heads(work_dir: Path) -> list[Row]:
    """One head is also run stage by stage, for their times."""
    run_kopfwerk(DATA / "heads", work_dir, "aomic", stage="head")
    cortex, eeg = (
        run_kopfwerk(DATA / "heads", work_dir, "aomic", stage=x) for x in ("cortex", "eeg")
    )
    output = shared_run("heads", *(x for x in _WHOLE_HEADS if x != "pair"), stage="eeg")
    for session in "12":
        shared_run("heads", "pair", stage="eeg", session=session)
    return [
        *beside_mne(output),
        at_most(
            "aomic: seconds, at most the cortex stage's", eeg.seconds, round(cortex.seconds, 1)
        ),
        at_most("aomic: peak memory, GB", eeg.peak_gb, 2),
        *results(output),
    ]


def results(output: Path) -> list[Row]:
    right = pd.DataFrame([measures.lie_right(output, visit) for visit in _VISITS])
    metrics = pd.DataFrame([measures.metrics(output, visit) for visit in _VISITS], _VISITS)
    first_mm, second_mm = metrics.electrode_spacing_mm[list(_PAIR)]
    metrics["gyral_power_percent"] = [_gyral_power_percent(output, visit) for visit in _VISITS]
    adults = metrics.drop("sub-child")
    return [
        at_least("Share with C3 and C4 over the central gyri", (right.C3 & right.C4).mean(), 0.85),
        at_least("Share with O1 and O2 over occipital cortex", (right.O1 & right.O2).mean(), 0.85),
        at_most(
            "pair: mean distance of like electrodes, mm",
            measures.rescan_distances_mm(output, *_PAIR).mean(),
            5,
        ),
        at_most(
            "pair: difference of the spacing, %",
            200 * abs(first_mm - second_mm) / (first_mm + second_mm),
            10,
        ),
        *(
            Row(
                f"{title}: adults' median (range); the child",
                f"{adults[key].median():.3g} ({adults[key].min():.3g} to {adults[key].max():.3g}); "
                f"{metrics[key]['sub-child']:.3g}",
            )
            for key, title in _SHOWN.items()
        ),
    ]


def beside_mne(output: Path) -> list[Row]:
    mne.set_log_level("warning")
    with threadpool_limits(1):
        # This compiles both programs' kernels.
        measures.against_mne(output, "sub-aomic", ico=2)
        comparison, ours_s, theirs_s = measures.against_mne(output, "sub-aomic", ico=4)
    ratio = float(np.median(comparison.ratios))
    return [
        at_most(
            "aomic: median difference from MNE-Python's topographies",
            float(np.median(comparison.differences)),
            0.02,
        ),
        Row("Largest difference", f"{comparison.differences.max():.3f}"),
        Row("Median ratio of magnitudes", f"{ratio:.3f}", "0.97 to 1.03", abs(ratio - 1) <= 0.03),
        Row("Processor seconds for one solution", f"{ours_s:.1f}", peer=f"{theirs_s:.1f}"),
        at_least("Times as fast", theirs_s / ours_s, 3),
    ]


def _gyral_power_percent(output: Path, stem: str) -> float:
    """Of the scalp's mean spectrum, at the frequency of the cortex's degree 8 and beyond."""
    scalp, transfer = (
        pd.read_csv(derivative(output, stem, f"{name}_spectrum.tsv"), sep="\t", index_col=0)
        for name in ("desc-scalp", "hemi-L_desc-transfer")
    )
    is_fine = scalp.cycles_per_cm >= transfer.cycles_per_cm[8]
    return float(100 * scalp.power[is_fine].sum() / scalp.power.sum())
