"""The head model's settings, and the order in which its surfaces are found.

| Burkhardt 2000                            | Here              | Module         |
|-------------------------------------------|-------------------|----------------|
| The mesh of the intracranial mask         | `outline_cavity`  | `_scene`       |
| The mesh of the head mask                 | `fit_scalp`       | `_scene`       |
| The inner mesh, grown on the PDw          | `fit_inner_skull` | `_inner_skull` |
| The outer mesh, shrunk on the altered T1w | `fit_outer_skull` | `_outer_skull` |

His meshes move from the masks until they meet a threshold, which thin outer tables and dark fascia
mislead. Here each ray has candidate radii instead, and each candidate a cost: a sum of terms, in a
unit in which a full step from tissue to bone gains 1. `_rays.best_radii` chooses among them,
and only then do his forces, in `_rays.settle`, find the chosen edge more exactly.

Arrays have the shape (V,) for the rays, (K,) for the candidates' offsets, or (V, K). Smoothing
is counted in rounds of `Rays.smooth`: n rounds reach about 2 mm times the root of n.
"""

from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from bidsapp.checks import Finding
from bidsapp.checks.head import PDW_WITHOUT_SKULL
from bidsapp.compute.arrays import Array, Mask, as_float32, in_c_order
from bidsapp.compute.threads import by_slabs
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods._parameters import require_choice, require_number
from bidsapp.methods._progress import Progress, silent
from bidsapp.methods.head._images import t1w_contrasts
from bidsapp.methods.head._inner_skull import fit_inner_skull
from bidsapp.methods.head._outer_skull import fit_outer_skull, uneven_share
from bidsapp.methods.head._pdw import Pdw, prepare_pdw, prepare_t2w
from bidsapp.methods.head._rays import Rays
from bidsapp.methods.head._result import HeadResult, judge, require_nested
from bidsapp.methods.head._scene import Scene, find_zones, fit_scalp, outline_cavity
from bidsapp.surface.raster import inside_mask
from bidsapp.volume.grid import Grid, Volume, transform_points, uncrop
from bidsapp.volume.morphology import shrink_one_voxel
from bidsapp.volume.resample import Sampler
from bidsapp.volume.rescale import coarsen, rescale

# Around the brain: scalp, face and the top of the neck.
_MARGIN_MM = 62.0
# Finer scans are averaged to this size, which bounds time and memory.
_FINEST_MM = 0.85
_BRAIN_MARGIN_MM = 0.7


@dataclass(frozen=True, kw_only=True)
class HeadSettings:
    """The parameters of the head model. The defaults suit every ordinary scan.

    Attributes
    ----------
    registration : {"rigid", "scaled"}
        Of the PDw. "scaled" has Burkhardt's nine parameters, for scanners that differ in scale.
    minimum_gap_mm : float
        The least thickness of skull and of scalp, from 0.5 to 6.
    """

    registration: str = "rigid"
    minimum_gap_mm: float = 1.5

    def __post_init__(self) -> None:
        require_choice(self, "registration", ("rigid", "scaled"))
        require_number(self, "minimum_gap_mm", 0.5, 6)


def model_head(
    t1w: Array,
    tissue_labels: Array,
    voxel_to_world: Array,
    *,
    template_to_world: Array,
    pdw: tuple[Array, Array] | None = None,
    aligned_t2w: Array | None = None,
    settings: HeadSettings | None = None,
    progress: Progress | None = None,
) -> HeadResult:
    """Find the inner skull, the outer skull and the scalp.

    Parameters
    ----------
    t1w, tissue_labels : (X, Y, Z) ndarray
        A whole head: ``corrected`` and ``labels`` of `bidsapp.methods.tissue.segment_tissue`.
    voxel_to_world : (4, 4) ndarray
        From indices to RAS millimetres.
    template_to_world : (4, 4) ndarray
        The ``affine`` of that result's ``warp``. It tells the vault from the skull base.
    pdw : tuple, optional
        A proton-density image of the same head and its own voxel-to-world matrix, unaligned.
    aligned_t2w : (X, Y, Z) ndarray, optional
        The ``image`` of that result's T2w. It serves if no PDw is used.
    settings : HeadSettings, optional
    progress : callable, optional
        Called before each step with its name and the share of the work that is done.

    Raises
    ------
    UnusableImageError
        If the labels hold no brain, or the surfaces cannot be nested.

    References
    ----------
    Burkhardt 2000. docs/head.md says where this differs.
    """
    if t1w.ndim != 3 or t1w.shape != tissue_labels.shape:
        shapes = f"{t1w.shape} and {tissue_labels.shape}"
        raise ValueError(f"t1w and tissue_labels must be 3-D and of one shape, got {shapes}.")
    if aligned_t2w is not None and aligned_t2w.shape != t1w.shape:
        raise ValueError(f"aligned_t2w must have the shape {t1w.shape}, got {aligned_t2w.shape}.")
    if not all((tissue_labels == number).any() for number in (1, 2, 3)):
        raise UnusableImageError("The labels must hold GM (1), WM (2) and CSF (3).")
    # Threaded BLAS would make rounding depend on the thread count; the kernels do the work.
    with threadpool_limits(1, user_api="blas"):
        return _model(
            _volume(t1w, voxel_to_world),
            in_c_order(tissue_labels, np.uint8),
            np.linalg.inv(template_to_world),
            pdw and _volume(*pdw),
            aligned_t2w,
            settings or HeadSettings(),
            progress or silent,
        )


def _volume(image: Array, voxel_to_world: Array) -> Volume:
    data = by_slabs(lambda values: np.where(np.isfinite(values), values, 0), as_float32(image))
    data -= np.quantile(data[::3, ::3, ::3], 0.001)
    return Volume(data, Grid(image.shape, voxel_to_world))


def _model(
    source: Volume,
    tissue: Array,
    world_to_template: Array,
    pdw: Volume | None,
    t2w: Array | None,
    settings: HeadSettings,
    announce: Progress,
) -> HeadResult:
    announce("finding the head", 0.0)
    brain = (tissue == 1) | (tissue == 2)
    brain_mm = source.grid.points_mm(brain & ~shrink_one_voxel(brain))
    box = source.grid.box_around(brain_mm, _MARGIN_MM)
    t1w = coarsen(source.cropped(box), _FINEST_MM)
    labels = rescale(tissue[box], t1w.grid.shape, "nearest")
    cavity = labels > 0
    contrasts = t1w_contrasts(t1w, cavity, labels == 3)
    checks = {"largest_voxel_mm": float(source.grid.spacing_mm.max())}

    used, findings = None, list[Finding]()
    if pdw is not None:
        announce("registering the PDw", 0.25)
        scaled = settings.registration == "scaled"
        used, measured, findings = prepare_pdw(
            coarsen(pdw, _FINEST_MM), t1w, labels, contrasts, scaled=scaled
        )
        checks |= measured

    announce("fitting the surfaces", 0.7)
    rays = Rays(t1w.grid.points_mm(cavity).mean(axis=0))
    cavity_mm = outline_cavity(rays, Volume(cavity, t1w.grid))
    zones = find_zones(transform_points(world_to_template, rays.points_mm(cavity_mm)))
    scalp_mm = fit_scalp(rays, contrasts, cavity_mm, zones.bare)
    unseen = ~t1w.grid.contains(rays.points_mm(scalp_mm))

    def shown_by(image: Pdw | None) -> Mask:
        shown = image.covers(rays, cavity_mm) if image else np.zeros(cavity_mm.size, bool)
        return np.asarray(
            shown & (np.average(shown, weights=zones.vault > 0.5) >= PDW_WITHOUT_SKULL.low)
        )

    from_pdw = shown_by(used)
    if used and not from_pdw.any():
        findings.append(PDW_WITHOUT_SKULL.finding())
        used = None
    second = used
    if not used and t2w is not None:
        aligned = Volume(rescale(np.nan_to_num(t2w[box]), t1w.grid.shape), t1w.grid)
        second = prepare_t2w(aligned, labels, contrasts)
    shown = from_pdw if used else shown_by(second)
    from_t2w, contrast = shown & ~from_pdw, second.contrast if second else None
    scene = Scene(rays, contrasts, contrast, shown, cavity_mm, scalp_mm, zones)
    inner_mm = rays.enclose(fit_inner_skull(scene), brain_mm, _BRAIN_MARGIN_MM)
    outer_mm = fit_outer_skull(scene, inner_mm)
    outer_mm, skull_enforced = rays.keep_outside(outer_mm, inner_mm, settings.minimum_gap_mm)
    scalp_mm, scalp_enforced = rays.keep_outside(scalp_mm, outer_mm, settings.minimum_gap_mm)
    inner, outer, scalp = meshes = [rays.mesh(radii) for radii in (inner_mm, outer_mm, scalp_mm)]
    require_nested(meshes, rays.centre_mm)

    announce("labelling", 0.9)
    crop = source.grid.cropped(box)
    # Nose, ears and neck are beyond the smooth surface, and are scalp all the same.
    low = Grid(crop.shape, world_to_template @ crop.voxel_to_world).coordinate_mm(2) < 0
    face = low & (rescale(contrasts.head, crop.shape) > 0.5)
    filled = 3 * (inside_mask(scalp, crop) | face).astype(np.uint8)
    filled[inside_mask(outer, crop)], filled[inside_mask(inner, crop)] = 2, 1
    thickness_mm, validated = (outer_mm - inner_mm) / rays.slant(inner_mm), zones.vault > 0.5
    areas = inner.vertex_areas() * validated

    def over_vault(values: Array | Mask) -> float:
        return float(np.average(values, weights=areas))

    summary = {
        "intracranial_ml": inner.volume() / 1000,
        "skull_ml": (outer.volume() - inner.volume()) / 1000,
        "skull_thickness_mm": over_vault(thickness_mm),
        "scalp_thickness_mm": over_vault((scalp_mm - outer_mm) / rays.slant(outer_mm)),
        "pdw_percent": 100 * over_vault(from_pdw),
        "t2w_percent": 100 * over_vault(from_t2w),
        "skull_enforced_percent": 100 * over_vault(skull_enforced),
        "scalp_enforced_percent": 100 * over_vault(scalp_enforced),
    }
    checks["unseen_percent"] = 100 * over_vault(unseen)
    checks["uneven_percent"] = 100 * uneven_share(scene, outer_mm)
    return HeadResult(
        faces=inner.faces,
        inner_skull=inner.vertices,
        outer_skull=outer.vertices,
        scalp=scalp.vertices,
        skull_thickness_mm=thickness_mm,
        from_pdw=from_pdw,
        from_t2w=from_t2w,
        validated=validated,
        skull_enforced=skull_enforced,
        scalp_enforced=scalp_enforced,
        labels=uncrop(filled, box, source.grid.shape),
        aligned_pdw=Sampler(source.grid, used.t1w_to_pdw).linear(used.corrected) if used else None,
        t1w_to_pdw=used.t1w_to_pdw if used else None,
        summary=summary,
        checks=checks,
        findings=(*findings, *judge(summary, checks)),
    )
