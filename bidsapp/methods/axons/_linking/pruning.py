"""Close gaps in a skeleton, and remove what is not axon: spurs, small loops and specks."""

import numpy as np
from scipy.spatial import KDTree

from bidsapp.compute.arrays import Array
from bidsapp.methods.axons._linking.graph import Graph, link_neighbours
from bidsapp.methods.axons._settings import AxonSettings

# A bridge may turn this far from the way that an end points.
_BRIDGE_COSINE = float(np.cos(np.radians(50)))
# An end points away from the voxel so many steps behind it.
_HEADING_STEPS = 7
# Noise barely passes the threshold, so a trace this long must reach twice that on average.
# Longer ones are less likely to be chance, and need less.
_CHANCE_UM = 2.5
_WAYS = np.array(
    [(1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0.5**0.5, 0.5**0.5), (0, 0.5**0.5, -(0.5**0.5))]
)
# A loop shorter than about twice this is a hole in a bead.
_LOOP_UM = 5.0


def clean_skeleton(
    voxels: Array, contrast: Array, spacing_um: Array, settings: AxonSettings
) -> Graph:
    """Make a graph of a thresholded skeleton, bridge its gaps and keep what is axon.

    `contrast` (N,) is each voxel's height over the local mean, in noise deviations.
    """
    order = np.lexsort(voxels.T[::-1])
    voxels, contrast = voxels[order], contrast[order]
    graph = Graph.of(voxels, link_neighbours(voxels))
    for _ in range(2):
        graph = without_spurs(_without_loops(graph, spacing_um), spacing_um, settings.spur_um)
    graph = bridged(graph, spacing_um, settings.gap_um)
    component = graph.component_of_chain()
    length_um = np.bincount(component, _chain_lengths_um(graph, spacing_um))
    strength = np.bincount(component, graph.per_chain(contrast[graph.steps[:, 0]])) / np.bincount(
        component, np.diff(graph.starts)
    )
    needed = settings.noise_floor * (1 + np.sqrt(_CHANCE_UM / length_um))
    is_axon = (spans_um(graph, component, spacing_um) >= settings.shortest_um) & (
        strength >= needed
    )
    return graph.keeping(is_axon[component])


def spans_um(graph: Graph, component: Array, spacing_um: Array) -> Array:
    """Measure how far each component reaches.

    The skeleton of a speck can be long, but only in circles.
    """
    widest_um = np.zeros(component.max(initial=-1) + 1)
    voxels = graph.voxels.astype(np.float32)
    for way in _WAYS if len(component) else ():
        along = (voxels @ (way * spacing_um).astype(np.float32))[graph.steps]
        low, high = np.full(len(widest_um), np.inf), np.full(len(widest_um), -np.inf)
        for pick, result in ((np.minimum, low), (np.maximum, high)):
            pick.at(result, component, pick.reduceat(along.ravel(), 2 * graph.starts[:-1]))
        widest_um = np.maximum(widest_um, high - low)
    return widest_um


def _chain_lengths_um(graph: Graph, spacing_um: Array) -> Array:
    return graph.per_chain(graph.step_lengths_um(spacing_um))


def without_spurs(graph: Graph, spacing_um: Array, spur_um: float) -> Graph:
    """Remove the side branches that are shorter than `spur_um`."""
    degrees, lengths_um = graph.degrees[graph.ends], _chain_lengths_um(graph, spacing_um)
    is_spur = (degrees.min(axis=1) == 1) & (degrees.max(axis=1) > 2) & (lengths_um < spur_um)
    return graph.keeping(~is_spur)


def _without_loops(graph: Graph, spacing_um: Array) -> Graph:
    ends, lengths_um = np.sort(graph.ends, axis=1), _chain_lengths_um(graph, spacing_um)
    order = np.lexsort((lengths_um, *ends.T))
    is_second = np.zeros(len(ends), bool)
    is_second[order[1:]] = (ends[order[1:]] == ends[order[:-1]]).all(axis=1)
    is_ring = ends[:, 0] == ends[:, 1]
    return graph.keeping(
        ~(is_second & (lengths_um < _LOOP_UM) | is_ring & (lengths_um < 2 * _LOOP_UM))
    )


def bridged(graph: Graph, spacing_um: Array, gap_um: float, may_join: Array | bool = True) -> Graph:
    """Join free ends that face each other, each to its nearest. `may_join` is by chain."""
    behind = graph.inwards(_HEADING_STEPS)
    is_free = (graph.degrees[graph.ends] == 1) & np.reshape(may_join, (-1, 1))
    tips = graph.ends[is_free]
    tips_um = graph.voxels[tips] * spacing_um
    headings = tips_um - graph.voxels[behind[is_free]] * spacing_um
    pairs = KDTree(tips_um).query_pairs(gap_um, output_type="ndarray")
    across = tips_um[pairs[:, 1]] - tips_um[pairs[:, 0]]
    widths_um = np.linalg.norm(across, axis=1)
    for column, sign in ((0, 1), (1, -1)):
        ways = headings[pairs[:, column]]
        facing = sign * (ways * across).sum(axis=1) / np.linalg.norm(ways, axis=1)
        widths_um = np.where(facing > _BRIDGE_COSINE * widths_um, widths_um, np.inf)
    nearest_um = np.full(len(tips), gap_um, float)
    np.minimum.at(nearest_um, pairs, widths_um[:, None])
    bridges = tips[pairs[(nearest_um[pairs] == widths_um[:, None]).all(axis=1)]]
    return Graph.of(graph.voxels, np.concatenate([graph.steps, bridges]))
