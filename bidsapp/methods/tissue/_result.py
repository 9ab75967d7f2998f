"""What the tissue segmentation returns."""

from dataclasses import dataclass

from bidsapp.checks import Finding
from bidsapp.compute.arrays import Array, Mask


@dataclass(frozen=True, eq=False, kw_only=True)
class TemplateWarp:
    """The transform between the MNI152NLin2009cAsym template and the scan, in RAS millimetres.

    A template point x lies at ``affine @ (x + displacement_mm(x))`` in the scan. A scan point p
    lies at ``y + inverse_displacement_mm(y)`` in the template, where ``y = inv(affine) @ p``.
    Both fields have the shape (3, X, Y, Z), on the grid that `voxel_to_world` places.
    """

    affine: Array
    displacement_mm: Array
    inverse_displacement_mm: Array
    voxel_to_world: Array


@dataclass(frozen=True, kw_only=True)
class RegionVolume:
    """A structure, by FreeSurfer's number and name, with the GM and WM inside it."""

    index: int
    name: str
    volume_ml: float
    gm_ml: float
    wm_ml: float


@dataclass(frozen=True, kw_only=True)
class Lesion:
    """A connected hyperintensity.

    `zone` is "infratentorial", or else what it touches: "periventricular", "juxtacortical" or,
    for neither, "deep". Its centre is in the scan's RAS millimetres, and `template_mm` is that
    point in MNI space, by the affine alone.
    """

    volume_ml: float
    zone: str
    side: str
    centre_mm: tuple[float, ...]
    template_mm: tuple[float, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class AlignedImage:
    """A FLAIR or a T2w on the T1w's grid: bias-corrected, and 0 where it does not reach.

    `t1w_to_own` maps between the two scans' RAS millimetres. An image that failed a check is not
    `is_used`, and serves only to show why.
    """

    image: Array
    t1w_to_own: Array
    is_used: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class TissueResult:
    """A segmented scan. Every image has the shape and axis order of the input.

    Attributes
    ----------
    voxel_to_world : (4, 4) ndarray
        Places every image. It is the input's, unless a wrap-around was undone.
    rolled_voxels : tuple of int
        By how much each axis was rolled to undo it, as by `numpy.roll`. The grid moved the other
        way, so the larger piece of the head keeps its place in the world.
    working_mm : tuple of float
        The voxel size along each axis at which tissue was classified.
    corrected : ndarray
        The input divided by the bias field, in the input's units and not denoised.
    brain_mask : ndarray of bool
        GM, WM and CSF.
    gm, wm, csf : ndarray
        Fractions that sum to 1 in the mask. Hyperintensities count as WM.
    wmh : ndarray
        The part of `wm` that is hyperintensity.
    labels : ndarray
        The largest fraction: 1 GM, 2 WM, 3 CSF.
    regions : ndarray
        FreeSurfer's aseg numbers.
    gm_ml, wm_ml, csf_ml, wmh_ml, tiv_ml : float
        Sums of the fractions. The total intracranial volume is GM + WM + CSF. Without a
        FLAIR, `wmh_ml` is far too small.
    wm_hypointensities_ml : float
        The dark spots in the white matter, from the T1w alone.
    checks : dict
        The measurements behind `findings`. The keys may change between versions.
    doubtful_regions : tuple of int
        The aseg numbers of the structures that `findings` names.
    cut : ndarray of bool or None
        With the finding ``brain_cut_off``: the tissue at the image's edge or at a blanked region.
    rating_inputs : dict
        The arguments of `bidsapp.methods.quality.rate_quality` for this scan: the image as it was
        segmented, and fractions in which a FLAIR's lesions are no WM. They may share memory with
        the input.
    companions : dict
        By "FLAIR" and "T2w", those that were given and could be registered.
    lesions : tuple of Lesion
        From the largest down. Empty without a FLAIR.
    lesion_zones_ml : dict
        `wmh_ml`, split into the four zones voxel by voxel. Empty without a FLAIR.
    t1w_over_t2w : ndarray or None
        Over its median in the cortex. It is 0 outside the mask and where the T2w has no signal.
    normalised : ndarray or None
        With the setting `label_map`: the brain, denoised, with CSF at 1/3, GM at 2/3 and WM at 1.
    contrast : str
        That of `corrected`.
    """

    voxel_to_world: Array
    rolled_voxels: tuple[int, ...]
    working_mm: tuple[float, ...]
    corrected: Array
    brain_mask: Mask
    gm: Array
    wm: Array
    csf: Array
    wmh: Array
    labels: Array
    regions: Array
    gm_ml: float
    wm_ml: float
    csf_ml: float
    wmh_ml: float
    tiv_ml: float
    wm_hypointensities_ml: float
    region_volumes: tuple[RegionVolume, ...]
    warp: TemplateWarp
    skull_stripped: bool
    findings: tuple[Finding, ...]
    checks: dict[str, float]
    doubtful_regions: tuple[int, ...]
    cut: Mask | None
    rating_inputs: dict[str, Array]
    companions: dict[str, AlignedImage]
    lesions: tuple[Lesion, ...]
    lesion_zones_ml: dict[str, float]
    t1w_over_t2w: Array | None
    normalised: Array | None
    contrast: str

    @property
    def contrasts(self) -> tuple[str, ...]:
        """The images that were used, such as ``("T1w", "FLAIR")``."""
        return (
            self.contrast,
            *(name for name, aligned in self.companions.items() if aligned.is_used),
        )
