"""Measures of axon traces against straight lines and published tracings."""

import json
from pathlib import Path

import numpy as np
import tifffile
from scipy.spatial import KDTree

from benchmarks.running import DATA
from bidsapp.compute.arrays import Array
from bidsapp.methods.axons import AxonResult, trace_axons
from bidsapp.methods.axons._linking.graph import Graph, link_neighbours
from bidsapp.methods.axons._measures.length import step_lengths

# Broser's six estimators: their weights, and the error that the method sheet recomputed.
ESTIMATORS = {
    "step count": ((1.0, 1.0, 0.0), 15.8),
    "scaled count": ((1.1107, 1.1107, 0.0), 11.3),
    "chain code": ((1.0, 2**0.5, 0.0), 6.6),
    "Kulpa": ((0.948, 1.343, 0.0), 2.6),
    "corner count": ((1.0, 2**0.5, -0.089), 1.8),
    "optimised corner count": ((0.980, 1.406, -0.091), 0.77),
}
FLY_UM = np.array([0.3296, 0.3296, 1.0])
# The defaults were chosen on the first, and not on the others.
TUNED, UNTUNED = ("fly1", "fly4", "fly7"), ("fly2", "fly6")
# Their tracings leave out a second neuron or the proximal axon, so only what is near them counts.
PARTLY_TRACED, NEAR_UM = ("fly2", "fly7"), 3.0


def line_error_percent(weights: tuple[float, float, float], steps: int = 1000) -> float:
    """Broser's RDEV over digital straight lines."""
    slopes, columns = (np.arange(100) + 0.5) / 100, np.arange(steps + 1)
    errors = []
    for slope in slopes:
        voxels = np.column_stack([0 * columns, np.floor(slope * columns + 0.5), columns]).astype(
            int
        )
        length = step_lengths(Graph.of(voxels, link_neighbours(voxels)), weights).sum()
        errors.append(length / steps - np.hypot(1, slope))
    return 100 * float(np.sqrt(np.average(np.square(errors), weights=(1 + slopes**2) ** -1.5)))


def read_swc(path: Path) -> Array:
    """The segments (E, 2, 3) between each point and its parent."""
    table = np.loadtxt(path, ndmin=2)
    children = table[table[:, 6] > 0]
    parents = table[np.searchsorted(table[:, 0], children[:, 6])]
    return np.stack([parents[:, 2:5], children[:, 2:5]], axis=1)


def length_of(segments: Array) -> float:
    return float(np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1).sum())


def share_near(segments_um: Array, others_um: Array, within_um: float = 1.5) -> float:
    """The share of the first segments' length that lies near the others."""
    lengths = np.linalg.norm(segments_um[:, 1] - segments_um[:, 0], axis=1)
    return float(np.average(_near(segments_um, others_um, within_um).mean(axis=0), weights=lengths))


def _near(segments_um: Array, others_um: Array, within_um: float) -> Array:
    """For 30 points along each segment."""
    shares = ((np.arange(30) + 0.5) / 30)[:, None, None]
    points, other = (
        ends[:, 0] + shares * (ends[:, 1] - ends[:, 0]) for ends in (segments_um, others_um)
    )
    return np.asarray(KDTree(other.reshape(-1, points.shape[-1])).query(points)[0] <= within_um)


def fly_stack(label: str) -> Array:
    return tifffile.imread(DATA / f"microscopy/sub-{label}/micr/sub-{label}_sample-1_CONF.tif")


def trace_confocal(stack: Array, pixel_um: float = FLY_UM[0]) -> AxonResult:
    return trace_axons(stack, (pixel_um,) * 2, plane_step_um=FLY_UM[2], is_sectioned=True)


def segments_of(axons: AxonResult) -> Array:
    traces = axons.traces_3d or axons.traces
    return np.asarray(traces.points_um[traces.steps])


def against_tracing(output_dir: Path, label: str) -> dict[str, float]:
    """As `against_segments`, from the stage's files."""
    stem = output_dir / f"sub-{label}/micr/sub-{label}_sample-1_desc"
    metrics = json.loads(Path(f"{stem}-axons_metrics.json").read_text())
    scores = against_segments(read_swc(Path(f"{stem}-axons3d_traces.swc")), label)
    if label not in PARTLY_TRACED:
        scores |= {key: metrics[key] for key in ("branch_points", "tips")}
    return scores | {"warnings": len(metrics["warnings"])}


def against_segments(deep: Array, label: str) -> dict[str, float]:
    """Signed errors in per cent, the shares of length that lie near the other side's, and our
    counts beside theirs."""
    # The tracings count from the first pixel's middle.
    true = (
        read_swc(DATA / f"reference/sub-{label}/tracing.swc") + np.array([0.5, 0.5, 0])
    ) * FLY_UM
    points, degrees = _nodes(deep)
    if label in PARTLY_TRACED:
        # Near in 3-D, since another neuron may pass above the traced one.
        deep = deep[_near(deep, true, NEAR_UM).mean(axis=0) > 0.5]
        degrees = degrees[_near(np.stack([points] * 2, axis=1), true, NEAR_UM)[0]]
    true_degrees = _nodes(true)[1]
    return {
        "plane": 100 * (length_of(deep[..., :2]) / length_of(true[..., :2]) - 1),
        "depth": 100 * (length_of(deep) / length_of(true) - 1),
        "found": share_near(true[..., :2], deep[..., :2]),
        "true": share_near(deep[..., :2], true[..., :2]),
        "found_3d": share_near(true, deep),
        "true_3d": share_near(deep, true),
        "branch_points": np.maximum(degrees - 2, 0).sum(),
        "tips": (degrees == 1).sum(),
        "true_branch_points": np.maximum(true_degrees - 2, 0).sum(),
        "true_tips": (true_degrees == 1).sum() - 1,  # without the root
    }


def _nodes(segments: Array) -> tuple[Array, Array]:
    """The points, and how many segments meet in each."""
    segments = segments[(segments[:, 0] != segments[:, 1]).any(axis=1)]
    return np.unique(segments.reshape(-1, 3), axis=0, return_counts=True)
