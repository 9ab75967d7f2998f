"""Whether FreeSurfer's surfaces are those of this scan, and belong together."""

from collections.abc import Iterator, Mapping

import numpy as np

from bidsapp.atlas.fsaverage import SIDES
from bidsapp.checks.spectrum import (
    IMPLAUSIBLE_SURFACE,
    SURFACES_NOT_COMPARED,
    SURFACES_OFF_SCAN,
    SWAPPED_HEMISPHERES,
    UNRELATED_MAP,
)
from bidsapp.dataset.reading.mri.freesurfer import Surfaces
from bidsapp.dataset.reading.mri.nifti import read_volume
from bidsapp.dataset.scan import Scan
from bidsapp.errors import UserError
from bidsapp.methods import Finding
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.smoothing import neighbour_mean
from bidsapp.volume.grid import Volume
from bidsapp.volume.resample import sample_points

# This far under the pial surface lies WM, or the brightest part of the cortex.
_DEPTH_MM = 2.5


def judge_surfaces(scan: Scan, hemispheres: Mapping[str, Surfaces]) -> Iterator[Finding]:
    """Warn of surfaces that do not fit the scan or each other.

    The meshes must be sound, as they are once their spectrum is measured.
    """
    meshes = {hemi: Mesh(side.pial, side.faces) for hemi, side in hemispheres.items()}
    if not meshes["L"].vertices[:, 0].mean() < meshes["R"].vertices[:, 0].mean():
        yield SWAPPED_HEMISPHERES.finding()
    for hemi, side in hemispheres.items():
        yield from _doubts(hemi, meshes[hemi], side)
    try:
        image = read_volume(scan).volume
    except UserError as error:
        yield SURFACES_NOT_COMPARED.finding(error=error)
        return
    if SURFACES_OFF_SCAN.fails(fit := min(fit_to_image(mesh, image) for mesh in meshes.values())):
        cause = "They may be of another head or session, and then so are the spectra."
        if not all(side.is_placed for side in hemispheres.values()):
            cause = (
                "Their files lack the volume geometry (c_ras) that places them, so it is not "
                "known whether they are of this head."
            )
        yield SURFACES_OFF_SCAN.finding(fit, cause=cause)


def fit_to_image(pial: Mesh, t1w: Volume) -> float:
    """The share of the vertices under which the image gets brighter. No bias field changes it."""
    inwards = -np.sign(pial.volume()) * pial.normals()
    deep, outer = (sample_points(t1w, pial.vertices + mm * inwards) for mm in (_DEPTH_MM, 0.0))
    # Outside a stripped brain there may be NaN, which is darker than any tissue.
    return float((np.nan_to_num(deep, nan=-np.inf) > np.nan_to_num(outer, nan=-np.inf)).mean())


def _doubts(hemi: str, pial: Mesh, surfaces: Surfaces) -> Iterator[Finding]:
    side, length_mm = SIDES[hemi].capitalize(), np.ptp(pial.vertices, axis=0).max()
    yield from IMPLAUSIBLE_SURFACE.test(length_mm, parts=[hemi], side=side)
    for name, values in (("sulc", surfaces.convexity), ("curv", surfaces.curvature)):
        centred = values - values.mean(dtype=float)
        around = neighbour_mean(pial, centred)
        if not centred @ around > UNRELATED_MAP.low * np.sqrt(
            (centred @ centred) * (around @ around)
        ):
            yield UNRELATED_MAP.finding(parts=[hemi], side=side, name=name)
