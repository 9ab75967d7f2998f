"""The axons stage on simulated mosaics and published tracings, and beside scikit-image."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import tifffile
import zarr

from benchmarks import axon_measures as measures
from benchmarks.running import (
    DATA,
    PEER_SCRIPTS,
    Row,
    at_least,
    at_most,
    raw_metrics,
    run_kopfwerk,
    run_timed,
)
from bidsapp.compute.arrays import Array
from bidsapp.dataset.writing.simulated import section_files, write_simulated_dataset
from bidsapp.methods.axons import trace_axons
from bidsapp.methods.axons._measures.length import CORNER_COUNT
from bidsapp.phantoms.confocal import SPACING_UM, simulate_arbor
from bidsapp.phantoms.mosaic import PIXEL_UM, simulate_section

_SAME_STEPS = f"""
import sys, tifffile
from bidsapp.methods.axons import trace_axons
trace_axons(tifffile.imread(sys.argv[1]), ({PIXEL_UM},) * 2, expects_dark=True)
"""


def accuracy(work_dir: Path) -> list[Row]:
    rows = [at_most("Straight lines: RMS error, %", measures.line_error_percent(CORNER_COUNT), 1)]
    for name, (weights, expected) in measures.ESTIMATORS.items():
        errors = measures.line_error_percent(weights)
        rows.append(
            Row(
                f"The same by {name}", f"{errors:.2f}", f"{expected}", abs(errors - expected) < 0.06
            )
        )
    return rows + _simulations() + _tracings(work_dir)


def _simulations() -> list[Row]:
    rows, found_um = [], {}
    for density in (0.015, 0.05, 0):
        section = simulate_section(4000, um_per_um2=density, seed=1)
        axons = trace_axons(section.image, (PIXEL_UM,) * 2, expects_dark=True)
        found_um[density] = axons.traces.length_um
        if density:
            name, error = (
                f"Mosaic of {1000 * density:g} mm/mm²",
                found_um[density] / section.length_um - 1,
            )
            counts = len(axons.arbor.branch_points_um), section.branch_points
            rows += [
                at_most(f"{name}: error, %", 100 * abs(error), 3),
                Row(f"{name}: branch points found, and true", "{}, {}".format(*counts)),
            ]
    rows.append(
        at_most("Dust and core alone: % of the first", 100 * found_um[0] / found_um[0.015], 1)
    )
    errors, counts_off = [], []
    for seed in range(2, 8):
        arbor = simulate_arbor(seed=seed)
        axons = measures.trace_confocal(arbor.image, SPACING_UM[1])
        errors.append(axons.arbor.lengths_um.sum() / measures.length_of(arbor.segments_um) - 1)
        counts_off.append(len(axons.arbor.branch_points_um) - (len(arbor.lines_um) - 1))
    return [
        *rows,
        Row("Six simulated arbors: error in 3-D", f"{min(errors):+.1%} to {max(errors):+.1%}"),
        Row("The same: branch points too many, of 12", f"{min(counts_off)} to {max(counts_off)}"),
    ]


def _tracings(work_dir: Path) -> list[Row]:
    labels, rows, errors = (*measures.TUNED, *measures.UNTUNED), [], []
    run_kopfwerk(DATA / "microscopy", work_dir, *labels, "biocytin", stage="axons")
    for label in labels:
        scores = measures.against_tracing(work_dir, label)
        name = label + ", not tuned on" * (label in measures.UNTUNED)
        errors.append((abs(scores["plane"]), abs(scores["depth"])))
        both = "{plane:+.1f}, {depth:+.1f}".format(**scores)
        rows.append(
            Row(f"{name}: error in the plane and in 3-D, %", both, "≤ 10", max(errors[-1]) <= 10)
        )
        for where, end in (("in the plane", ""), ("in 3-D", "_3d")):
            rows += [
                at_least(
                    f"{name}: theirs within 1.5 µm of ours, {where}", scores[f"found{end}"], 0.92
                ),
                at_least(
                    f"{name}: ours within 1.5 µm of theirs, {where}", scores[f"true{end}"], 0.92
                ),
            ]
        for key, words in (("branch_points", "branch points"), ("tips", "tips")):
            ours, theirs = scores[key], scores[f"true_{key}"]
            is_met = bool(abs(ours / theirs - 1) <= 0.2)
            rows.append(Row(f"{name}: {words}", f"{ours}", f"{theirs} ± 20 %", is_met))
        rows.append(Row(f"{name}: warnings", f"{scores['warnings']}"))
    for where, mean in zip(("in the plane", "in 3-D"), np.mean(errors, axis=0), strict=True):
        rows.append(at_most(f"Five stacks: mean error {where}, %", mean, 5))
    metrics = raw_metrics(work_dir, "sub-biocytin_sample-1", "axons")
    ratio = metrics["length_3d_um"] / metrics["length_um"]
    return [
        *rows,
        Row("biocytin: 3-D over in-plane", f"{ratio:.2f}", "1 to 1.6", 1 <= ratio <= 1.6),
    ]


def speed(work_dir: Path) -> list[Row]:
    section, bids, output = simulate_section(10_000), work_dir / "bids", work_dir / "output"
    files = section_files("sub-warm/micr/sub-warm_sample-1_BF", simulate_section(800))
    for label in ("small", "large"):
        files |= section_files(f"sub-{label}/micr/sub-{label}_sample-1_BF", section)
    files["sub-zarr/micr/sub-zarr_sample-1_BF.json"] = files[
        "sub-large/micr/sub-large_sample-1_BF.json"
    ]
    write_simulated_dataset(bids, files)
    large = bids / "sub-large/micr/sub-large_sample-1_BF.tif"
    strips = (np.tile(row, 2).tobytes() for _ in range(5) for row in section.image)
    tifffile.imwrite(
        large, strips, shape=(50_000, 20_000), dtype=np.uint8, bigtiff=True, rowsperstrip=1
    )
    _write_zarr(bids / "sub-zarr/micr/sub-zarr_sample-1_BF.ome.zarr", section.image)
    true_um = section.length_um
    del files, section
    run_kopfwerk(bids, output, "warm", stage="axons")
    small, big, chunked = (
        run_kopfwerk(bids, output, label, stage="axons") for label in ("small", "large", "zarr")
    )
    large.unlink()
    shutil.rmtree(bids / "sub-zarr")
    image = bids / "sub-small/micr/sub-small_sample-1_BF.tif"
    peer = run_timed([sys.executable, PEER_SCRIPTS / "axon_chain.py", image]).seconds
    ours = run_timed([sys.executable, "-c", _SAME_STEPS, image]).seconds
    found_um = json.loads(next(output.glob("sub-small/micr/*_metrics.json")).read_text())[
        "length_um"
    ]
    return [
        at_most("10⁸ pixels: error of the length, %", 100 * abs(found_um / true_um - 1), 3),
        Row(
            "10⁸ pixels: seconds to start, read and trace",
            f"{ours:.1f}",
            "≤ peer / 4",
            ours <= peer / 4,
            f"{peer:.1f}",
        ),
        Row("10⁸ pixels: the same with PinWheel, files and report", f"{small.seconds:.1f}"),
        at_most("10⁹ pixels: times as long", big.seconds / small.seconds, 11),
        at_most("10⁹ pixels: peak memory, GB", big.peak_gb, 2),
        at_most("The same from OME-Zarr", chunked.peak_gb, 2),
    ]


def _write_zarr(path: Path, image: Array) -> None:
    """Ten copies of the image, as in the large TIFF."""
    scales = {
        "axes": [{"name": name, "type": "space"} for name in "yx"],
        "datasets": [{"path": "0"}],
    }
    group = zarr.create_group(path, attributes={"ome": {"version": "0.5", "multiscales": [scales]}})
    edge = len(image)
    array = group.create_array("0", shape=(5 * edge, 2 * edge), chunks=(1000, 1000), dtype="uint8")
    for row, column in np.ndindex(5, 2):
        array[row * edge : (row + 1) * edge, column * edge : (column + 1) * edge] = image
