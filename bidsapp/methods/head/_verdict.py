"""Check the nesting, and turn the measurements of a head model into warnings."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from bidsapp.checks import Finding
from bidsapp.checks.head import CHECKS, FROM_T2W, GAP_ENFORCED, PARTIAL_PDW, T1W_ONLY
from bidsapp.compute.arrays import Array
from bidsapp.methods._errors import UnusableImageError
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.soundness import topological_fault
from bidsapp.surface.spheres import flipped_faces
from bidsapp.surface.vectors import row_lengths


def require_nested(meshes: Sequence[Mesh], centre_mm: Array) -> None:
    """For meshes on one set of rays, from the innermost. A solver would not notice a fault.

    If each triangle faces away from the centre, such meshes cross only where their radii do.
    """
    centred = [mesh.moved_to(mesh.vertices - centre_mm) for mesh in meshes]
    radii_mm = [row_lengths(mesh.vertices) for mesh in centred]
    if (
        any(
            topological_fault(mesh.vertices, mesh.faces) or flipped_faces(mesh).any()
            for mesh in centred
        )
        or not (np.diff(radii_mm, axis=0) > 0).all()
    ):
        raise UnusableImageError(
            "The skull and scalp surfaces could not be made closed and nested."
        )


def judge(summary: Mapping[str, float], checks: Mapping[str, float]) -> Iterator[Finding]:
    if share := summary.get("t2w_percent"):
        yield FROM_T2W.found(share)
    elif (covered := summary["pdw_percent"]) == 0:
        yield T1W_ONLY.found()
    else:
        yield from PARTIAL_PDW.test(covered)
    skull, scalp = summary["skull_enforced_percent"], summary["scalp_enforced_percent"]
    yield from GAP_ENFORCED.test(max(skull, scalp), skull=skull, scalp=scalp)
    yield from CHECKS.judge({**summary, **checks})
