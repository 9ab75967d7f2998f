"""What the head model returns."""

from dataclasses import dataclass

from bidsapp.checks import Finding
from bidsapp.compute.arrays import Array, Mask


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
    validated: Mask
    skull_enforced: Mask
    scalp_enforced: Mask
    labels: Array
    aligned_pdw: Array | None
    t1w_to_pdw: Array | None
    summary: dict[str, float]
    checks: dict[str, float]
    findings: tuple[Finding, ...]
    from_t2w: Mask | None = None
