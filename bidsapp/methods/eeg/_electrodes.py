"""The positions of the 10-05 system, as shares of arcs over the scalp, and what lies under them.

Oostenveld R, Praamstra P (2001). The five percent electrode system for high-resolution EEG and
ERP measurements. Clinical Neurophysiology 112:713-719.
"""

# ruff: noqa: SIM905

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bidsapp.compute.arrays import Array
from bidsapp.methods.eeg._shell import Shell
from bidsapp.methods.eeg._sources import CortexMeshes
from bidsapp.surface.vectors import row_lengths, unit_rows

SYSTEMS = ("10-20", "10-10", "10-05")

# From the nasion to the inion, in steps of 5 %
_ROWS = "N NFp Fp AFp AF AFF F FFC FC FCC C CCP CP CPP P PPO PO POO O OI I".split()
# A half row from its ring to the midline, on the left
_HALF_ROW = ("7h", "5", "5h", "3", "3h", "1", "1h")
# The rings from the lowest, on the left
_RINGS = ("9", "9h", "7")
_IN_10_20 = "Fp1 Fpz Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 Oz O2".split()
# Of the whole rows and numbers, the 74 of the usual cap lack these.
_NOT_IN_10_10 = "AF9 AF5 AF1 AF2 AF6 AF10 TP9 TP10 PO5 PO1 PO2 PO6".split()
_WHOLE_ROWS = "Fp AF F FC FT C T CP TP P PO O I".split()
_CZ_TOLERANCE_MM = 0.1
_MOST_CZ_ROUNDS = 20
# They leave under 4 mm between the points of an arc, which shortens it by under 0.1 mm.
_ARC_RAYS = 49
_BEYOND_ANY_HEAD_MM = 200.0

# So many vertices of a region give its mean distance to a few tenths of a millimetre.
_REGION_SAMPLES = 1000


def place_electrodes(scalp: Shell, landmarks_mm: Mapping[str, Array]) -> dict[str, Array]:
    """All 345 positions by name, from the front and then from the left."""
    given_mm = np.array([landmarks_mm[name] for name in ("NAS", "INI", "LPA", "RPA")])
    nasion, inion, left, right = scalp.along_rays(given_mm)
    vertex = _find_cz(scalp, nasion, inion, left, right)
    midline = _divide(scalp, (nasion, vertex, inion), 10)
    across = _divide(scalp, (left, vertex, right), 10)
    # A row for each of the midline's points, and a column for each of those from ear to ear
    net = np.full((len(_ROWS), len(_ROWS), 3), np.nan)
    for ring in range(len(_RINGS)):
        for column in (ring, -1 - ring):
            through = midline[ring], across[column], midline[-1 - ring]
            net[:, column] = _divide(scalp, through, 10)
    for row in range(3, len(_ROWS) - 3):
        net[row, 2:-2] = _divide(scalp, (net[row, 2], midline[row], net[row, -3]), 8)

    def polar_row(row: int) -> dict[str, Array]:
        # Near the nasion and the inion, a ring's first two steps make a row of their own.
        ring, steps = (row, (2, 1)) if row < 3 else (len(_ROWS) - 1 - row, (-3, -2))
        points = [*net[steps, ring], midline[row], *net[steps[::-1], -1 - ring]]
        names = [_ROWS[row] + number for number in ("1", "1h", "z", "2h", "2")]
        return dict(zip(names, points, strict=True))

    electrodes: dict[str, Array] = {}
    for row, letters in enumerate(_ROWS):
        whole = 3 <= row < len(_ROWS) - 3
        electrodes |= dict(zip(_names(letters), net[row], strict=True)) if whole else polar_row(row)
    return electrodes


def system_of(name: str) -> str:
    """The sparsest system that has this position."""
    if name in _IN_10_20:
        return SYSTEMS[0]
    is_whole = name.rstrip("z0123456789") in _WHOLE_ROWS and name not in _NOT_IN_10_10
    return SYSTEMS[1] if is_whole else SYSTEMS[2]


def heights_over_ring_mm(points_mm: Array, landmarks_mm: Mapping[str, Array]) -> Array:
    """Measure the heights over the ring through the landmarks, whose halves each lie in a plane."""
    nasion, inion, left, right = (landmarks_mm[name] for name in ("NAS", "INI", "LPA", "RPA"))
    forwards, offsets_mm = nasion - inion, points_mm - inion
    up_left, up_right = unit_rows(np.cross(forwards, [left - inion, inion - right]))
    is_left = offsets_mm @ np.cross(up_left + up_right, forwards) > 0
    return np.asarray(np.where(is_left, offsets_mm @ up_left, offsets_mm @ up_right))


def _names(letters: str) -> list[str]:
    def name(number: str, is_right: bool) -> str:
        value = int(number.rstrip("h"))
        # From number 7 outwards, central is temporal.
        row = letters.replace("C", "T") if value >= 7 else letters
        return f"{row}{value + is_right}{'h' * number.endswith('h')}"

    numbers = (*_RINGS, *_HALF_ROW)
    left, right = ([name(number, side) for number in numbers] for side in (False, True))
    return [*left, f"{letters}z", *right[::-1]]


def _find_cz(scalp: Shell, nasion: Array, inion: Array, left: Array, right: Array) -> Array:
    upwards = np.cross(right - left, nasion - inion)
    vertex = scalp.along_rays((scalp.centre_mm + upwards)[None])[0]
    for _ in range(_MOST_CZ_ROUNDS):
        earlier = vertex
        for first, last in ((nasion, inion), (left, right)):
            front, back = _trace(scalp, (first, vertex, last))
            vertex = _evenly(np.vstack([front, back]), 2)[1]
        if row_lengths(vertex - earlier) < _CZ_TOLERANCE_MM:
            break
    return np.asarray(vertex)


def _divide(scalp: Shell, through: tuple[Array, Array, Array], steps: int) -> Array:
    """An arc's points, with so many equal steps to either side of its middle one."""
    front, back = _trace(scalp, through)
    return np.vstack([_evenly(front, steps), _evenly(back, steps)[1:]])


def _trace(scalp: Shell, through: tuple[Array, Array, Array]) -> Array:
    """The scalp's section with the plane of three of its points: (2, N, 3), for its two parts."""
    first, middle, last = through
    hub_mm = (first + last) / 2
    ends = unit_rows(np.array([first, middle, last]) - hub_mm)
    shares = np.linspace(0, 1, _ARC_RAYS)[None, :, None]
    rays = unit_rows((1 - shares) * ends[:2, None] + shares * ends[1:, None]).reshape(-1, 3)
    inside_mm = np.broadcast_to(hub_mm, rays.shape)
    arcs = scalp.crossing(inside_mm, hub_mm + _BEYOND_ANY_HEAD_MM * rays).reshape(2, -1, 3)
    arcs[:, 0], arcs[:, -1] = (first, middle), (middle, last)
    return arcs


def _evenly(line_mm: Array, steps: int) -> Array:
    way_mm = np.append(0, np.cumsum(row_lengths(np.diff(line_mm, axis=0))))
    marks_mm = np.linspace(0, way_mm[-1], steps + 1)
    return np.column_stack([np.interp(marks_mm, way_mm, axis) for axis in line_mm.T])


@dataclass(frozen=True, eq=False)
class Beneath:
    """The layers along the line from each electrode to the nearest pial vertex, `cortex_mm`.

    `skull_mm` is where the line meets the inner skull.
    """

    cortex_mm: Array
    hemispheres: Array
    labels: Array
    distances_mm: Array
    scalp_thickness_mm: Array
    skull_thickness_mm: Array
    skull_mm: Array


def look_beneath(
    electrodes_mm: Array, cortex: Mapping[str, CortexMeshes], skull: Sequence[Shell]
) -> Beneath:
    """Find the cortex nearest to each electrode. `skull` are its inner and outer surface."""
    sides = np.concatenate([np.full(side.labels.size, hemi) for hemi, side in cortex.items()])
    labels = np.concatenate([side.labels for side in cortex.values()])
    pial_mm = np.concatenate([side.pial.vertices for side in cortex.values()])
    outside_wall = np.flatnonzero(labels > 0)
    distances_mm, closest = KDTree(pial_mm[outside_wall], balanced_tree=False).query(electrodes_mm)
    nearest = outside_wall[closest]
    inner_mm, outer_mm = (shell.crossing(pial_mm[nearest], electrodes_mm) for shell in skull)
    return Beneath(
        cortex_mm=pial_mm[nearest],
        hemispheres=sides[nearest],
        labels=labels[nearest],
        distances_mm=distances_mm,
        scalp_thickness_mm=row_lengths(electrodes_mm - outer_mm),
        skull_thickness_mm=row_lengths(outer_mm - inner_mm),
        skull_mm=inner_mm,
    )


def region_distances_mm(electrodes_mm: Array, side: CortexMeshes) -> dict[int, Array]:
    """For each region, the mean distance from its pial surface to each electrode."""
    areas_mm2, distances_mm = side.pial.vertex_areas(), {}
    for label in np.unique(side.labels[side.labels > 0]):
        vertices = np.flatnonzero(side.labels == label)
        vertices = vertices[:: -(-vertices.size // _REGION_SAMPLES)]
        away_mm = cdist(side.pial.vertices[vertices], electrodes_mm)
        distances_mm[int(label)] = np.average(away_mm, axis=0, weights=areas_mm2[vertices])
    return distances_mm
