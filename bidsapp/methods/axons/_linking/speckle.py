"""Tell speckle from axons among the centre lines.

The noise is measured where an image is quiet, so it does not cover speckle that lies in patches.
There, specks are strung into false traces. An axon differs from such a string in that it keeps up
its height. An area opening along the lines (Vincent 1993) gives that steady height, and the peaks
that it cuts off are specks. Where they crowd, a line must be steadily about as high as they are.

Beads on axons are peaks too, but the faint lines between them run on straight.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from bidsapp.compute.arrays import Array, Mask, serial_kernel
from bidsapp.methods.axons._linking.graph import Graph, find_root
from bidsapp.methods.axons._linking.pruning import without_spurs
from bidsapp.methods.axons._tracing.scales import DEPTH_BLUR

# A height is steady if the lines keep it up for this length.
_STEADY_UM = 12.0
# A speck is this many times higher than that.
_PEAK = 3.0
# Specks crowd where this many lie within `_CROWD_UM`.
_CROWD = 5
_CROWD_UM = 13.0
# Only so many neighbours are looked at.
_MOST_NEIGHBOURS = 64
# A line must keep up this share of the height that `_CROWD` specks nearby reach. Strings of specks
# keep up about half as much.
_NEEDED = 0.8
# A speck at a patch's edge has fewer neighbours, so it takes the most that so many nearest ask for.
_NEAREST = 4
# Straightness is judged on two stretches of this length, one after the other.
_STRETCH_UM = 2.0
# In a straight line, they turn by less than this.
_STRAIGHT_COSINE = float(np.cos(np.radians(30)))
# Shorter side branches do not interrupt a line.
_SPUR_UM = 2.0
# Crowds are judged together in three by three squares of this edge.
_SQUARE_UM = 40.0
# They are judged only if they have so many specks.
_FEWEST = 8
# A few specks that no axon outshines are rather the beads of a broken axon.
_FEWEST_BRIGHT = 30
# In speckle, at most this share of a crowd's lines is high or straight. Simulated speckle has 0.01
# to 0.2.
_IN_SPECKLE = 0.2
# Among beaded axons, at least this share is. Dense ones have about 0.5.
_IN_AXONS = 0.36
# The beads of a winding axon can have as low a share, but not this many neighbours on average.
_DENSE = 10
# So a sparser crowd is speckle only under this share, and where axons outshine it.
_IN_SPARSE_SPECKLE = 0.15
# They must do so over this length.
_BRIGHTEST_UM = 30.0
# A line with more lead than this is too bright to tell anything about the specks around it.
_ALIKE = 2.0
# The neighbours of so many specks take 50 MB.
_AT_ONCE = 50_000


@dataclass(frozen=True, eq=False)
class Speckle:
    """What speckle means for each voxel of the centre lines.

    Attributes
    ----------
    lead : (N,) ndarray
        The steady height over what the speckle around it asks for. Infinite outside speckle.
    is_doubtful : (N,) ndarray
        It lies in a crowd that may be either speckle or beaded axons.
    is_faint : (N,) ndarray
        It lies outside the speckle, and would be lost inside.
    extent : float
        The share of the image that the speckle fills.
    """

    lead: Array
    is_doubtful: Mask
    is_faint: Mask
    extent: float

    def shares(self, is_traced: Mask) -> dict[str, float]:
        """Give the share of all lines that was left out, the share of the traces that is doubtful,
        and the share of all axons that the speckle hides if they are as dense in it as outside."""
        traced, left_out = is_traced.sum(), (self.lead[~is_traced] < 1).sum()
        hidden = self.is_faint[is_traced].sum() * self.extent / (1 - self.extent)
        return {
            "speckle_share": float(left_out / max(left_out + traced, 1)),
            "doubtful_share": float(self.is_doubtful[is_traced].sum() / max(traced, 1)),
            "hidden_share": float(hidden / (hidden + traced) if traced else self.extent),
        }


def find_speckle(voxels: Array, edges: Array, heights: Array, spacing_um: Array) -> Speckle | None:
    """Judge the centre lines through `voxels` (N, 3) by their `heights` above the background.

    Returns None if no specks crowd, or all that do are beads.
    """
    seen_um = spacing_um / (DEPTH_BLUR, 1, 1)
    order = np.argsort(-np.minimum(heights[edges[:, 0]], heights[edges[:, 1]]), kind="stable")
    steady, is_peak = _area_opening(voxels, edges, order, heights, seen_um, _STEADY_UM)
    specks = np.flatnonzero(is_peak & (heights > _PEAK * steady))
    needed = _needed_heights(voxels[specks] * spacing_um, heights[specks])
    specks_um, needed = voxels[specks[needed > 0]] * spacing_um, needed[needed > 0]
    if len(needed) < _FEWEST:
        return None
    nearest = KDTree(specks_um).query(voxels * spacing_um, distance_upper_bound=_CROWD_UM)[1]
    is_near = nearest < len(needed)
    lead = np.full(len(voxels), np.inf, np.float32)
    lead[is_near] = steady[is_near] / needed[nearest[is_near]]
    is_line = (lead >= 1) | _is_straight(Graph.of(voxels, edges[is_near[edges].all(1)]), seen_um)
    is_alike = lead < _ALIKE
    in_lines, in_all = (
        np.bincount(nearest[kept], minlength=len(needed)) for kept in (is_alike & is_line, is_alike)
    )
    brightest = np.quantile(steady, max(1 - _BRIGHTEST_UM / seen_um[1] / len(steady), 0))
    is_speckle, is_unsettled = _judge_crowds(
        specks_um, in_lines, in_all, brightest > _ALIKE * needed
    )
    if not (is_speckle | is_unsettled).any():
        return None
    usual = np.median(needed[is_speckle]) if is_speckle.any() else 0
    is_doubtful = np.append(is_unsettled, False)[nearest] & (lead < 1)
    lead[~np.append(is_speckle, False)[nearest]] = np.inf
    extent = _filled_share(specks_um[is_speckle], voxels.max(axis=0) * spacing_um)
    return Speckle(lead, is_doubtful, np.isinf(lead) & (steady < usual), extent)


def _judge_crowds(
    specks_um: Array, in_lines: Array, in_all: Array, is_outshone: Mask
) -> tuple[Mask, Mask]:
    """Tell which specks are speckle, and which may be either that or beads.

    `in_all` counts the voxels of centre lines at each speck, and `in_lines` those of them that are
    high or straight. `is_outshone` says that the image has axons far brighter than the speck.
    """
    neighbours = KDTree(specks_um).query_ball_point(specks_um, _CROWD_UM, return_length=True)
    in_lines, in_all, neighbours, count = _sums_around(
        specks_um, in_lines, in_all, neighbours, np.ones(len(specks_um))
    )
    shares = in_lines / np.maximum(in_all, 1)
    is_suspect = (shares < _IN_AXONS) & (count >= np.where(is_outshone, _FEWEST, _FEWEST_BRIGHT))
    most = np.where(neighbours >= _DENSE * count, _IN_SPECKLE, _IN_SPARSE_SPECKLE * is_outshone)
    is_speckle = is_suspect & (shares < most)
    return is_speckle, is_suspect & ~is_speckle


def _filled_share(specks_um: Array, size_um: Array) -> float:
    """Tell in which share of the image's cubes there are specks. One cube is taken to be free."""
    filled = len(np.unique(specks_um // _CROWD_UM, axis=0))
    return float(filled / (np.prod(size_um // _CROWD_UM + 1) + 1))


def _needed_heights(specks_um: Array, heights: Array) -> Array:
    """Give the height that a line needs at each speck, and 0 where they do not crowd."""
    tree, heights = KDTree(specks_um), np.append(heights, np.float32(0))
    needed, nearest = np.zeros_like(heights), np.empty((len(specks_um), _NEAREST), int)
    for start in range(0, len(specks_um), _AT_ONCE):
        some = slice(start, min(start + _AT_ONCE, len(specks_um)))
        near = tree.query(specks_um[some], _MOST_NEIGHBOURS, distance_upper_bound=_CROWD_UM)[1]
        needed[some] = _NEEDED * np.sort(heights[near], axis=1)[:, -_CROWD]
        nearest[some] = near[:, :_NEAREST]
    return np.asarray(needed[nearest].max(axis=1) * (needed[:-1] > 0))


def _is_straight(graph: Graph, seen_um: Array) -> Mask:
    graph = without_spurs(graph, seen_um, _SPUR_UM)
    count = max(2, round(_STRETCH_UM / seen_um[1]))
    firsts = np.flatnonzero(graph.chain_of_step[2 * count :] == graph.chain_of_step[: -2 * count])
    before, middle, after = (graph.steps[firsts + n * count, 0] for n in range(3))
    back, ahead = ((graph.voxels[end] - graph.voxels[middle]) * seen_um for end in (before, after))
    sizes = np.linalg.norm(back, axis=1) * np.linalg.norm(ahead, axis=1)
    is_straight = np.zeros(len(graph.voxels), bool)
    is_straight[middle] = -(back * ahead).sum(axis=1) > _STRAIGHT_COSINE * sizes
    return is_straight


def _sums_around(points_um: Array, *values: Array) -> list[Array]:
    """Sum each of the `values` over the points in the squares about each point, seen from above."""
    squares = tuple((points_um[:, 1:] // _SQUARE_UM).astype(int).T)
    sums = np.zeros((*(np.max(squares, axis=1) + 1), len(values)))
    np.add.at(sums, squares, np.column_stack(values))
    return list(ndimage.correlate(sums, np.ones((3, 3, 1)), mode="constant")[squares].T)


@serial_kernel
def _area_opening(
    voxels: Array, edges: Array, order: Array, heights: Array, seen_um: Array, least_um: float
) -> tuple[Array, Mask]:
    """Find the greatest height at which each voxel is part of lines that are `least_um` long, or 0.

    Also marks the highest voxel of each part that is cut down to one height. `order` lists the
    `edges` from high to low.
    """
    parents, lengths_um = np.arange(len(voxels)), np.zeros(len(voxels), np.float32)
    steady = np.full(len(voxels), -1, np.float32)
    for edge in order:
        start, end = edges[edge, 0], edges[edge, 1]
        high, low = find_root(parents, start), find_root(parents, end)
        if high == low:
            continue
        if heights[high] < heights[low]:
            high, low = low, high
        squares = 0.0
        for axis in range(3):
            squares += ((voxels[start, axis] - voxels[end, axis]) * seen_um[axis]) ** 2
        joined_um = lengths_um[high] + lengths_um[low] + np.sqrt(squares)
        if joined_um < least_um and steady[high] < 0 and steady[low] < 0:
            parents[low], lengths_um[high] = high, joined_um
            continue
        for part in (high, low):
            if steady[part] < 0:
                steady[part] = min(heights[start], heights[end])
    for voxel in range(len(voxels)):
        steady[voxel] = max(steady[find_root(parents, voxel)], 0)
    return steady, parents == np.arange(len(voxels))
