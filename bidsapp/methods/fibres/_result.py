"""What the diffusion models give."""

from dataclasses import dataclass

from bidsapp.checks import Finding
from bidsapp.compute.arrays import Array, Mask
from bidsapp.registration.contrasts import ContrastMatch


@dataclass(frozen=True, eq=False, kw_only=True)
class FibreResult:
    """The maps of a diffusion series, and what was corrected in it.

    Maps are on the input's grid and 0 outside `mask`. Directions are in world RAS.
    N counts the input's volumes, M those that were used, and V the voxels of `mask`.

    Attributes
    ----------
    voxel_to_world : (4, 4) ndarray
    mask, b0, fa : (X, Y, Z) ndarray
        `b0` is the mean unweighted image, also outside the mask.
    md, ad, rd : (X, Y, Z) ndarray
        Mean, axial and radial diffusivity in mm²/s.
    principal : (X, Y, Z, 3) ndarray
        The tensor's unit first eigenvector.
    peaks : (X, Y, Z, 2, 3) ndarray
        The stronger first, as long as their amplitude, and zeros for none. The tensor's one
        peak has the length FA.
    fod : (V, K) ndarray or None
        The fibre orientation distribution in MRtrix3's even spherical harmonics. The rows are in
        the order of ``fa[mask]``, since a whole map would fill the memory.
    tissues : (V, 3) ndarray or None
        With several shells, the shares of WM, GM and CSF in the unweighted signal.
    model : {"csd", "tensor"}
    order, shell : int or None
        The harmonic order of the deconvolution, and its highest b-value in s/mm².
    csd_shells : tuple of int
        All b-values that were deconvolved.
    csd_smoothing : float or None
        The weight of the deconvolution's Laplace-Beltrami penalty.
    tensor_bvals : tuple of float
        The lowest and the highest weighting that the tensor was fitted to.
    shells : dict
        The number of volumes that were used, at each b-value.
    bvals, directions : (M,) and (M, 3) ndarray
        The corrected series' table, after any repair, and turned with the head.
    gradients_plausible : bool or None
        Whether the directions fit the image, after any repair. None if the image cannot tell.
    gradients_aligned : bool
        Whether they fit it to within about 6°.
    left_out, relabelled : tuple of int
        The volumes that were not used, and those that served as unweighted against the table.
    gain : (N,) ndarray
        What each volume was divided by, and NaN for those left out.
    gain_changes : tuple of {"steps", "drift"}
        What that corrected.
    motion_mm, eddy_mm : (N,) ndarray or None
        How far motion and eddy currents had moved the brain in each volume, as a root mean square.
    replaced_slices : tuple of (volume, slice)
        Those that had lost signal, numbered as in the input.
    distortion_source : {"pair", "fieldmap", "t1w", "none"}
    field_images : tuple of str
        The names of the images from which the field was measured.
    shift_mm : (X, Y, Z) ndarray or None
        How far the field had moved each voxel's signal, towards higher indices of the
        phase-encoding axis. Like `b0`, it has values outside the mask.
    distorted_b0 : (X, Y, Z) ndarray or None
        The mean unweighted image before that shift was undone.
    t1w_match : object or None
        If the correction needed the T1w: whether it `is_same_head` or `is_mirrored`, and the
        matrix `fixed_to_moving` (4, 4) from the series' world into its own.
    checks : dict
        The measurements behind the findings.
    findings : tuple of Finding
    """

    voxel_to_world: Array
    mask: Mask
    b0: Array
    fa: Array
    md: Array
    ad: Array
    rd: Array
    principal: Array
    peaks: Array
    fod: Array | None
    tissues: Array | None
    model: str
    order: int | None
    shell: int | None
    csd_shells: tuple[int, ...]
    csd_smoothing: float | None
    tensor_bvals: tuple[float, ...]
    shells: dict[int, int]
    bvals: Array
    directions: Array
    gradients_plausible: bool | None
    gradients_aligned: bool
    left_out: tuple[int, ...]
    relabelled: tuple[int, ...]
    gain: Array
    gain_changes: tuple[str, ...]
    motion_mm: Array | None
    eddy_mm: Array | None
    replaced_slices: tuple[tuple[int, int], ...]
    distortion_source: str
    field_images: tuple[str, ...]
    shift_mm: Array | None
    distorted_b0: Array | None
    t1w_match: ContrastMatch | None
    checks: dict[str, float]
    findings: tuple[Finding, ...]
