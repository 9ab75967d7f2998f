"""The length of digital lines."""

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.methods.axons._linking.graph import Graph

# The weights of straight steps, diagonal steps and corners (Vossepoel and Smeulders 1982).
CORNER_COUNT = (0.980, 1.406, -0.091)
# In pixels. The passes of smoothing grow with its square.
_LONGEST_VOXEL = 40


def step_lengths(graph: Graph, weights: tuple[float, float, float] = CORNER_COUNT) -> Array:
    """In pixels, in the plane. A corner counts for the step after it; a bridge is measured."""
    moves = (
        graph.voxels[graph.steps[:, 1], n] - graph.voxels[graph.steps[:, 0], n] for n in (1, 2)
    )
    squares = sum(move * move for move in moves)
    kinds = np.minimum(squares, 3).astype(np.int8)
    lengths = np.array([0, *weights[:2], 0], np.float32)[kinds]
    lengths[kinds == 3] = np.sqrt(np.asarray(squares)[kinds == 3])
    is_corner = np.zeros(len(kinds), bool)
    is_corner[1:] = kinds[1:] * kinds[:-1] == 2
    is_corner[graph.starts[:-1]] = False
    lengths[is_corner] += np.float32(weights[2])
    return np.asarray(lengths)


def smoothed_positions_um(graph: Graph, spacing_um: Array) -> Array:
    """Positions (N, 3) without the staircase of uneven voxels. Ends and junctions stay."""
    positions = (graph.voxels * spacing_um).astype(np.float32)
    inner = np.flatnonzero(graph.chain_of_step[1:] == graph.chain_of_step[:-1])
    before, node, after = graph.steps[inner, 0], graph.steps[inner, 1], graph.steps[inner + 1, 1]
    for axis, values in enumerate(positions.T):
        # Each pass adds half a step squared to the variance, until it is that of a voxel or so.
        for _ in range(
            round(2 * (np.clip(spacing_um[axis] / spacing_um[-1], 1.5, _LONGEST_VOXEL)) ** 2)
        ):
            values[node] = (values[before] + 2 * values[node] + values[after]) / 4
    return np.asarray(positions)
