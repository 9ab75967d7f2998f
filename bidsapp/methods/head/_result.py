"""What the head model returns, and the checks of it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.checks import Finding
from bidsapp.checks.head import CHECKS, FROM_T2W, GAP_ENFORCED, PARTIAL_PDW, T1W_ONLY
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods._errors import UnusableImageError
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.soundness import topological_fault
from bidsapp.surface.spheres import flipped_faces
from bidsapp.surface.vectors import row_lengths


@dataclass(frozen=True, eq=False, kw_only=True)
class HeadResult:
    """Three nested surfaces, which share `faces` (F, 3). Like vertices lie on one ray.

    Attributes
    ----------
    inner_skull, outer_skull, scalp : (V, 3) ndarray
        In the T1w's RAS millimetres.
    skull_thickness_mm : (V,) ndarray
    from_pdw : (V,) ndarray of bool
        Where the PDw showed the inner skull. Elsewhere it rests on the T1w, and is less certain.
    from_t2w : (V,) ndarray of bool
        Where a T2w showed it in the PDw's place.
    validated : (V,) ndarray of bool
        The vault. At the skull base and the face, the surfaces are mostly assumed.
    skull_enforced, scalp_enforced : (V,) ndarray of bool
        Where that layer was thinner than the minimum gap, and was widened.
    labels : (X, Y, Z) ndarray
        On the T1w's grid: 1 intracranial, 2 bone, 3 scalp.
    aligned_pdw : (X, Y, Z) ndarray or None
        Bias-corrected, on the T1w's grid, and 0 where it does not reach. None if none was used.
    t1w_to_pdw : (4, 4) ndarray or None
        Between the two scans' RAS millimetres.
    summary : dict
        Volumes, and means and shares over the vault.
    checks : dict
        Further measurements behind `findings`. The keys may change between versions.
    """

    faces: Array
    inner_skull: Array
    outer_skull: Array
    scalp: Array
    skull_thickness_mm: Array
    from_pdw: Mask
    from_t2w: Mask
    validated: Mask
    skull_enforced: Mask
    scalp_enforced: Mask
    labels: Array
    aligned_pdw: Array | None
    t1w_to_pdw: Array | None
    summary: dict[str, float]
    checks: dict[str, float]
    findings: tuple[Finding, ...]


def require_nested(meshes: Sequence[Mesh], centre_mm: Array) -> None:
    """Refuse meshes that are not closed and nested, which a solver would not notice.

    They lie on one set of rays, from the innermost. If each triangle faces away from the centre,
    such meshes cross only where their radii do.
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
        yield FROM_T2W.finding(share)
    elif (covered := summary["pdw_percent"]) == 0:
        yield T1W_ONLY.finding()
    else:
        yield from PARTIAL_PDW.test(covered)
    skull, scalp = summary["skull_enforced_percent"], summary["scalp_enforced_percent"]
    yield from GAP_ENFORCED.test(max(skull, scalp), skull=skull, scalp=scalp)
    yield from CHECKS.judge({**summary, **checks})
