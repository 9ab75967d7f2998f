"""What the diffusion models give."""

from dataclasses import dataclass

from bidsapp.checks import Finding
from bidsapp.compute.arrays import Array, Mask


@dataclass(frozen=True, eq=False, kw_only=True)
class FibreResult:
    """Maps are on the input's grid and 0 outside `mask`. Directions are in world RAS.

    Attributes
    ----------
    voxel_to_world : (4, 4) ndarray
    mask, b0, fa : (X, Y, Z) ndarray
        `b0` is the mean unweighted image, also outside the mask.
    md : (X, Y, Z) ndarray
        Mean diffusivity in mm²/s.
    principal : (X, Y, Z, 3) ndarray
        The tensor's unit first eigenvector.
    peaks : (X, Y, Z, 2, 3) ndarray
        The stronger first, as long as their amplitude, and zeros for none. The tensor's one
        peak has the length FA.
    model : {"csd", "tensor"}
    order, shell : int or None
        The harmonic order of the deconvolution, and its b-value in s/mm².
    shells : dict
        The number of volumes that were used, at each b-value.
    motion_mm : (N,) ndarray or None
        How far the brain had moved in each volume, as a root mean square.
    gradients_plausible : bool or None
        Whether the directions fit the image, after any repair. None if the image cannot tell.
    checks : dict
        The measurements behind the findings.
    tensor_bvals : tuple of float
        The lowest and the highest weighting that the tensor was fitted to.
    left_out, relabelled : tuple of int
        The volumes that were not used, and those that served as unweighted against the table.
    gain : (N,) ndarray or None
        What each volume was divided by, and NaN for those left out.
    gain_changes : tuple of {"steps", "drift"}
        What that corrected.
    """

    voxel_to_world: Array
    mask: Mask
    b0: Array
    fa: Array
    md: Array
    principal: Array
    peaks: Array
    model: str
    order: int | None
    shell: int | None
    shells: dict[int, int]
    motion_mm: Array | None
    gradients_plausible: bool | None
    checks: dict[str, float]
    findings: tuple[Finding, ...]
    tensor_bvals: tuple[float, ...] = ()
    left_out: tuple[int, ...] = ()
    relabelled: tuple[int, ...] = ()
    gain: Array | None = None
    gain_changes: tuple[str, ...] = ()
