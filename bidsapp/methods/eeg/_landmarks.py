"""The four points from which electrodes are measured, also on a head that lacks its face."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from bidsapp.atlas.landmarks import LANDMARKS_MNI305_MM
from bidsapp.checks import Finding
from bidsapp.checks.eeg import LANDMARK_ESTIMATED, LANDMARK_OFF_SCALP, LANDMARK_REFUSED, REACH_MM
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.eeg._electrodes import heights_over_ring_mm
from bidsapp.methods.eeg._shell import Shell
from bidsapp.surface.vectors import row_lengths, unit_rows
from bidsapp.volume.grid import Volume, rotation_of, transform_points
from bidsapp.volume.resample import sample_points

WORDS = {"NAS": "nasion", "LPA": "left ear's point", "RPA": "right ear's point", "INI": "inion"}

# The scalp is cut where the image ends this near to it.
_EDGE_MM = 1.0
# Air has single zeros. A blanked region holds a cube of them, this wide.
_BLANK_WIDTH_MM = 3.0
# From the scalp to such a cube's middle, at a cut
_AT_BLANK_MM = 4
# The same with a rim of air that a mask has left
_NEAR_BLANK_MM = 8
# No defacing reaches this part of MNI space.
_SPARED_BEHIND_MM = 30.0
_SPARED_ABOVE_MM = 0.0
# If so much of it is near zeros, the whole background was blanked, and they tell little.
_MASKED_SHARE = 0.05
# No skin at the landmarks' height faces further down. A plane that took the face does.
_STEEPEST_SKIN = -0.6
# A plane that takes less of a head is under 2 mm deep. The underside of a brow is smaller too.
_SMALLEST_CUT_MM2 = 1000.0
# An adult's skin is seldom further inside the average head's. Behind a blank, that is a cut.
_DEEPEST_MASKED_MM = 6.0
# The cut goes on as far as the scalp stays this near to its plane.
_LEVEL_MM = 1.0
# The mended scalp ends freely this far below the landmarks.
_MENDED_BELOW_MM = 20.0


@dataclass(frozen=True, eq=False)
class Landmarks:
    """The four landmarks, whose `origins` are "user", "scalp" or "average head".

    The `scalp` is continued smoothly over its vertices that the scan does not show, `is_cut`.
    """

    points_mm: dict[str, Array]
    origins: dict[str, str]
    scalp: Shell
    is_cut: Mask
    findings: list[Finding]

    @property
    def is_above_ring(self) -> Mask:
        """The scalp's vertices that lie above the ring through the landmarks."""
        return heights_over_ring_mm(self.scalp.mesh.vertices, self.points_mm) > 0


def find_landmarks(
    scalp: Shell, scan: Volume, world_to_mni305: Array, given_mm: Mapping[str, Array]
) -> Landmarks:
    """Find the landmarks on the scalp, and mend it where the scan has none.

    `scan` is as stored, with its zeros. What is `given_mm` wins, if it can be that point.
    """
    average_mm = np.array(list(LANDMARKS_MNI305_MM.values()))
    expected_mm = transform_points(np.linalg.inv(world_to_mni305), average_mm)
    to_blank_mm = _distances_to_blank_mm(scalp, scan)
    is_blank = to_blank_mm <= _AT_BLANK_MM
    is_cut = _find_cuts(scalp, scan, to_blank_mm, world_to_mni305)
    points_mm, origins, findings = {}, {}, []
    for name, guess_mm, skin_mm, depth_mm in zip(
        LANDMARKS_MNI305_MM,
        expected_mm,
        scalp.nearest_points(expected_mm),
        scalp.depths_mm(expected_mm),
        strict=True,
    ):
        vertex = scalp.nearest_vertices(skin_mm)
        if depth_mm < -(_DEEPEST_MASKED_MM if is_blank[vertex] else REACH_MM):
            is_level = (scalp.mesh.vertices - skin_mm) @ scalp.normals[vertex] > -_LEVEL_MM
            is_cut |= scalp.mesh.grown(is_blank & is_level, 2)
        is_on_skin = abs(depth_mm) <= REACH_MM and not is_cut[vertex]
        points_mm[name] = skin_mm if is_on_skin else guess_mm
        origins[name] = "scalp" if is_on_skin else "average head"
        if name in given_mm:
            if (off_mm := float(row_lengths(given_mm[name] - guess_mm))) <= LANDMARK_REFUSED.high:
                points_mm[name], origins[name] = given_mm[name], "user"
            else:
                findings.append(LANDMARK_REFUSED.finding(off_mm, landmark=WORDS[name]))
    mended = _mend(scalp, is_cut, points_mm)
    findings += _doubts(mended, points_mm, origins)
    return Landmarks(points_mm, origins, mended, is_cut, findings)


def _distances_to_blank_mm(scalp: Shell, scan: Volume) -> Array:
    """Measure along the normals how far a blanked region is, or infinity if none is near."""
    corners_mm = _BLANK_WIDTH_MM / 2 * np.array([(0, 0, 0), *product((-1, 1), repeat=3)])
    steps_mm = np.arange(_NEAR_BLANK_MM, 0, -1)
    centres_mm = scalp.mesh.vertices + steps_mm[:, None, None] * scalp.normals
    cubes_mm = centres_mm[:, :, None] + corners_mm
    has_signal = Volume(np.abs(scan.data) > 0, scan.grid)
    signal = sample_points(has_signal, cubes_mm.reshape(-1, 3)).reshape(cubes_mm.shape[:3])
    return np.asarray(np.where(signal.any(axis=2), np.inf, steps_mm[:, None]).min(axis=0))


def _find_cuts(scalp: Shell, scan: Volume, to_blank_mm: Array, world_to_mni305: Array) -> Mask:
    _, forwards_mm, upwards_mm = transform_points(world_to_mni305, scalp.mesh.vertices).T
    is_spared = (forwards_mm < _SPARED_BEHIND_MM) & (upwards_mm > _SPARED_ABOVE_MM)
    is_near = to_blank_mm <= _NEAR_BLANK_MM
    if is_near[is_spared].sum() > _MASKED_SHARE * is_spared.sum():
        is_blanked = is_near & (scalp.normals @ rotation_of(world_to_mni305)[2] < _STEEPEST_SKIN)
    else:
        is_blanked = to_blank_mm <= _AT_BLANK_MM
    is_beyond = ~scan.grid.contains(scalp.mesh.vertices + _EDGE_MM * scalp.normals)
    is_cut = is_blanked | is_beyond
    patches = connected_components(scalp.mesh.neighbour_matrix()[is_cut][:, is_cut], False)[1]
    areas_mm2 = np.bincount(patches, scalp.mesh.vertex_areas()[is_cut])
    is_cut[is_cut.copy()] = areas_mm2[patches] >= _SMALLEST_CUT_MM2
    # The scalp is smooth, so it rounds off a cut's edge before it reaches it.
    return scalp.mesh.grown(is_cut, 2)


def _mend(scalp: Shell, is_cut: Mask, landmarks_mm: Mapping[str, Array]) -> Shell:
    """Fill the cuts with the radii that bend least and pass through the landmarks in them."""
    radii_mm, is_free = scalp.radii_mm.copy(), is_cut.copy()
    rays = unit_rows(scalp.mesh.vertices - scalp.centre_mm)
    for point_mm in landmarks_mm.values():
        corners = scalp.hits(point_mm[None]).corners[0]
        if is_cut[corners].any():
            radii_mm[corners], is_free[corners] = row_lengths(point_mm - scalp.centre_mm), False
    # On a ball, since the cut itself has moved the vertices up
    ball_mm = scalp.centre_mm + rays * np.median(radii_mm[~is_cut])
    is_high = heights_over_ring_mm(ball_mm, landmarks_mm) > -_MENDED_BELOW_MM
    if (free := is_free[is_high]).any():
        links = scalp.mesh.neighbour_matrix()[is_high][:, is_high]
        bending = sparse.diags_array(links.sum(axis=1)) - links
        stiffness = (bending.T @ bending).tocsr()[free]
        pull = stiffness[:, ~free] @ radii_mm[is_high & ~is_free]
        radii_mm[is_high & is_free] = spsolve(stiffness[:, free], -pull)
    return scalp.with_radii(np.maximum(radii_mm, scalp.radii_mm))


def _doubts(
    scalp: Shell, points_mm: Mapping[str, Array], origins: Mapping[str, str]
) -> list[Finding]:
    findings = []
    if estimated := [WORDS[name] for name, origin in origins.items() if origin == "average head"]:
        findings.append(LANDMARK_ESTIMATED.finding(places=", the ".join(estimated)))
    for name in (name for name, origin in origins.items() if origin == "user"):
        off_mm = abs(scalp.depths_mm(points_mm[name][None])[0])
        findings += LANDMARK_OFF_SCALP.test(off_mm, landmark=WORDS[name])
    return findings
