"""The spectrum stage: beside ducc0, beside the thesis, and its cost."""

import json
import time
from pathlib import Path

import numba
import numpy as np
from scipy.ndimage import uniform_filter1d

from benchmarks import spectrum_measures as measures
from benchmarks.cortex_measures import read_surface
from benchmarks.running import (
    DATA,
    PEER_SCRIPTS,
    THREADS,
    Row,
    at_least,
    at_most,
    derivative,
    run_kopfwerk,
    run_timed,
)
from bidsapp.compute.arrays import Array
from bidsapp.methods.spectrum import forward_transform, inverse_transform
from bidsapp.methods.spectrum._sampling import grid_rays
from bidsapp.surface.rays import SphereLookup

_STEMS = ("sub-aomic", "sub-ecog", "sub-pair_ses-1", "sub-pair_ses-2")
# The hump, and the 99.7 % degree.
_THESIS = {"radius": ("8-20", "107"), "convexity": ("4-30", "107"), "curvature": ("6-60", "154")}
# Below this degree, the radius holds the hemisphere's outline.
_FIRST_FOLD_DEGREE = 7


def heads(output: Path, peers: Path) -> list[Row]:
    run_kopfwerk(DATA / "heads", output, "aomic", stage="cortex")
    run_kopfwerk(DATA / "heads", output, "ecog", "pair", stage="spectrum")
    cost = run_kopfwerk(DATA / "heads", output, "aomic", stage="spectrum")
    error = _error_against_ducc(output, peers)
    spectrum, cortex = (_stage_seconds(output, stage) for stage in ("spectrum", "cortex"))
    return [
        Row("Coefficients against ducc0's, relative", f"{error:.0e}", "≤ 1e-08", error <= 1e-8),
        at_most(
            "aomic: power after a rotation, to degree 64, %",
            measures.rotation_change_percent(output, "sub-aomic"),
            1,
        ),
        at_most(
            "aomic: power at bandwidth 1024, to degree 128, %",
            measures.bandwidth_change_percent(output, "sub-aomic"),
            1.5,
        ),
        at_least("pair: r of the log spectra", measures.rescan_correlation(output), 0.97),
        *_beside_the_thesis(output),
        at_most("aomic: seconds for a million rays", _ray_seconds(output), 2),
        Row(
            "aomic: seconds in the stage",
            f"{spectrum:.1f}",
            f"≤ {cortex:.1f} / 5",
            spectrum <= cortex / 5,
        ),
        at_most("aomic: peak memory for the spectrum, GB", cost.peak_gb, 2),
    ]


def _stage_seconds(output: Path, stage: str) -> float:
    record = output / f"sub-aomic/logs/sub-aomic_desc-{stage}_record.json"
    return float(json.loads(record.read_text())["seconds"])


def _error_against_ducc(output: Path, peers: Path) -> float:
    """On aomic's radius. Beyond the bandwidth the two alias differently, so that is left out."""
    stored = np.load(derivative(output, "sub-aomic", "hemi-L_harmonics.npz"))["radius"]
    samples, files = (
        inverse_transform(stored),
        [output.with_name(f"{n}.npy") for n in ("in", "out")],
    )
    np.save(files[0], samples)
    run_timed([peers, PEER_SCRIPTS / "harmonics.py", *files])
    theirs = np.load(files[1])
    differences = np.linalg.norm(forward_transform(samples) - theirs, axis=1)
    return float((differences / np.linalg.norm(theirs, axis=1)).max())


def _beside_the_thesis(output: Path) -> list[Row]:
    metrics = [
        json.loads(derivative(output, stem, "desc-spectrum_metrics.json").read_text())
        for stem in _STEMS
    ]
    rows = []
    for name, (hump, relevant) in _THESIS.items():
        humps = [
            _hump(
                np.mean(
                    [measures.read_spectrum(output, stem, hemi)[name] for hemi in "LR"], axis=0
                ),
                _FIRST_FOLD_DEGREE if name == "radius" else 1,
            )
            for stem in _STEMS
        ]
        degrees = [
            f"{of_scan[f'left_{name}_relevant_degree']}/{of_scan[f'right_{name}_relevant_degree']}"
            for of_scan in metrics
        ]
        rows.append(Row(f"Hump of the {name} (peer: the thesis)", ", ".join(humps), peer=hump))
        rows.append(
            Row(
                f"99.7 % degree of the {name} (peer: the thesis)", ", ".join(degrees), peer=relevant
            )
        )
    return rows


def _hump(power: Array, first: int) -> str:
    """The span of degrees in which the running mean of three exceeds a quarter of its peak."""
    smooth = uniform_filter1d(power[first:], 3)
    high = first + np.flatnonzero(smooth > smooth.max() / 4)
    return f"{high[0]}-{high[-1]}"


def _ray_seconds(output: Path) -> float:
    """With the search structure. The kernels are loaded by now."""
    sphere = read_surface(output, "sub-aomic", "L", "sphere")
    numba.set_num_threads(min(THREADS, numba.get_num_threads()))
    started = time.perf_counter()
    SphereLookup(sphere).cast(grid_rays(512))
    return time.perf_counter() - started
