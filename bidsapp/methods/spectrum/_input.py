"""Refuse the meshes whose spectrum would mean nothing."""

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.methods._errors import UnusableImageError
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.soundness import topological_fault
from bidsapp.surface.spheres import edge_distortion, flipped_faces
from bidsapp.surface.vectors import row_lengths

_MOST_OUT_OF_ROUND = 0.02
_MOST_FLIPPED = 0.01
# Twice what the sphere of a pial surface needs.
_MOST_DISTORTION = 0.6


def checked_surface(vertices: Array, faces: Array, maps: dict[str, Array]) -> Mesh:
    """Check the surface and its maps, and turn its triangles outwards."""
    if fault := topological_fault(vertices, faces):
        raise UnusableImageError(
            f"The surface {fault}. A spectrum needs one closed surface without handles."
        )
    for name, values in maps.items():
        if values.shape != (len(vertices),):
            raise UnusableImageError(
                f"The {name} has {values.size:,} values, but the surface has {len(vertices):,} "
                "vertices. Both must come from one reconstruction."
            )
        if not np.isfinite(values).all():
            raise UnusableImageError(f"The {name} holds values that are not finite.")
    mesh = Mesh(vertices, faces)
    return mesh if mesh.volume() > 0 else Mesh(vertices, faces[:, ::-1])


def checked_sphere(surface: Mesh, points: Array) -> Mesh:
    """Put the surface's triangles on `points`, centre that sphere, and check that it matches."""
    advice = "It must be the sphere of this very surface."
    if points.shape != surface.vertices.shape or not np.isfinite(points).all():
        raise UnusableImageError(
            f"The sphere has {int(np.isfinite(points).all(axis=-1).sum()):,} usable vertices, but "
            f"the surface has {len(surface.vertices):,}. {advice}"
        )
    points = points.astype(np.float64)
    terms = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(terms, row_lengths(points) ** 2)[0][:3]
    sphere = surface.moved_to(points - centre)
    radii = row_lengths(sphere.vertices)
    if not np.ptp(radii) < _MOST_OUT_OF_ROUND * radii.mean():
        raise UnusableImageError(
            f"The sphere is not round: its radius runs from {radii.min():.3g} to "
            f"{radii.max():.3g}. {advice}"
        )
    flipped, distortion = flipped_share(sphere), edge_distortion(surface, sphere)
    if flipped > _MOST_FLIPPED or distortion > _MOST_DISTORTION:
        raise UnusableImageError(
            f"The sphere does not match the surface: {flipped:.1%} of its triangles are flipped, "
            f"and its edges are {distortion:.0%} off. {advice}"
        )
    return sphere


def flipped_share(sphere: Mesh) -> float:
    """Measure the share of the triangles that are flipped.

    A mirrored sphere has the same spectrum, so the rarer orientation counts as flipped.
    """
    share = float(flipped_faces(sphere).mean())
    return min(share, 1 - share)
