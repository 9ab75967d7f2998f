"""From a segmented brain to the cortex of both hemispheres."""

import numpy as np
from threadpoolctl import threadpool_limits

from bidsapp.atlas import aseg
from bidsapp.atlas.fsaverage import SIDES, load_average
from bidsapp.compute.arrays import Array, as_float32
from bidsapp.compute.threads import parallel_map
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods._progress import Progress, silent
from bidsapp.methods.cortex._hemisphere import reconstruct_hemisphere
from bidsapp.methods.cortex._partition import isolate_hemisphere
from bidsapp.methods.cortex._result import CortexResult, Hemisphere
from bidsapp.methods.cortex._settings import CortexSettings
from bidsapp.methods.cortex._verdict import judge, judge_regions
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.orientation import to_ras_order


def reconstruct_cortex(
    gm: Array,
    wm: Array,
    regions: Array,
    voxel_to_world: Array,
    *,
    template_to_world: Array,
    t1w: Array | None = None,
    settings: CortexSettings | None = None,
    progress: Progress | None = None,
) -> CortexResult:
    """Reconstruct, label and measure the cortex of a segmented brain.

    Parameters
    ----------
    gm, wm : (X, Y, Z) ndarray
        Tissue fractions, as `bidsapp.methods.tissue.segment_tissue` returns them.
    regions : (X, Y, Z) ndarray
        Its aseg numbers.
    voxel_to_world : (4, 4) ndarray
        From indices to RAS millimetres.
    template_to_world : (4, 4) ndarray
        From MNI space to the scan: the ``affine`` of its ``warp``. It starts the registration.
    t1w : (X, Y, Z) ndarray, optional
        The bias-corrected scan. With it, the measures include ``"gw_contrast_percent"``.
    settings : CortexSettings, optional
    progress : callable, optional
        Called before each step with its name and the share of the work that is done.

    Returns
    -------
    CortexResult

    Raises
    ------
    UnusableImageError
        If neither hemisphere can be reconstructed.

    References
    ----------
    Dahnke 2018. docs/cortex.md says where this differs.
    """
    if regions.ndim != 3 or not gm.shape == wm.shape == regions.shape:
        shapes = f"{gm.shape}, {wm.shape} and {regions.shape}"
        raise ValueError(f"gm, wm and regions must be 3-D and of one shape, got {shapes}.")
    if regions.min() < 0 or regions.max() > max(aseg.NAMES):
        raise ValueError(
            f"regions must hold aseg numbers up to {max(aseg.NAMES)}, got {regions.max()}."
        )
    if t1w is not None and t1w.shape != regions.shape:
        raise ValueError(f"t1w must have the shape of regions, {regions.shape}, got {t1w.shape}.")
    grid = Grid(regions.shape, voxel_to_world)
    scan = None if t1w is None else Volume(as_float32(t1w), grid)
    gm, wm = (as_float32(to_ras_order(Volume(fraction, grid)).data) for fraction in (gm, wm))
    numbers = to_ras_order(Volume(regions.astype(np.int16), grid))

    def reconstruct(hemi: str) -> Hemisphere | str:
        side = list(SIDES).index(hemi)
        try:
            return reconstruct_hemisphere(
                isolate_hemisphere(gm, wm, numbers, side),
                scan,
                load_average(hemi),
                np.linalg.inv(template_to_world),
                settings or CortexSettings(),
                progress if progress and side == 0 else silent,
            )
        except UnusableImageError as error:
            return f"The {SIDES[hemi]} hemisphere could not be reconstructed: {error}"

    # Threaded BLAS would make rounding depend on the thread count; the kernels do the work.
    with threadpool_limits(1, user_api="blas"):
        outcomes = dict(zip(SIDES, parallel_map(reconstruct, list(SIDES)), strict=True))
    hemispheres = {
        name: outcome for name, outcome in outcomes.items() if isinstance(outcome, Hemisphere)
    }
    failures = [reason for reason in outcomes.values() if isinstance(reason, str)]
    if not hemispheres:
        raise UnusableImageError(" ".join(failures))
    of_regions, doubtful = judge_regions(hemispheres)
    return CortexResult(
        hemispheres=hemispheres,
        findings=(*judge(hemispheres, failures, grid.spacing_mm), *of_regions),
        doubtful_regions=doubtful,
    )
