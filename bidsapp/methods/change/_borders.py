"""What the warps leave: tissue that a scan has gained at a border, read from its brightness.

A sulcus that is narrower than a voxel does not widen in the image. It darkens, which no warp
explains. So the residual is summed across each border, over the contrast of its two tissues.
"""

from dataclasses import dataclass

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, as_float32
from bidsapp.methods.change._anatomy import MeanAnatomy
from bidsapp.methods.change._warps import GroupMatch
from bidsapp.volume.filters import gaussian

# As wide as a scanner's blur, and independent of any one scan's noise.
_SIGMA_MM = 0.8
# From this smoothed fraction on, a tissue's border is taken to pass through a voxel.
_TRACE = 0.15
# Their brightness lies between that of GM and WM, so within them only the warp counts.
_MIXED = (*aseg.BASAL_NUCLEI, aseg.BRAINSTEM, *aseg.CHOROID_PLEXUS, aseg.WM_HYPOINTENSITY)


@dataclass(frozen=True, eq=False)
class Border:
    """`voxels` are flat indices. `gains` (scans, voxels) is the fraction that the brighter tissue
    has there beyond the person's mean, and the darker one lacks."""

    voxels: Array
    gains: Array


@dataclass(frozen=True, eq=False)
class Borders:
    csf_gm: Border
    gm_wm: Border
    csf_wm: Border


def measure_borders(match: GroupMatch, anatomy: MeanAnatomy, regions: Array) -> Borders:
    gm, wm = (
        gaussian(fraction, _SIGMA_MM, anatomy.grid.spacing_mm)
        for fraction in (anatomy.gm, anatomy.wm)
    )
    csf = np.maximum(1 - gm - wm, 0)
    by_wm = np.minimum(wm / _TRACE, 1)
    in_reach = np.minimum((1 - wm) / _TRACE, 1) * np.minimum((1 - csf) / _TRACE, 1) * match.weight
    plain = ~aseg.is_in(regions, _MIXED)
    wet = csf / np.maximum(csf + gm, 1e-6)
    levels = match.levels

    def border(share: Array, contrast: float) -> Border:
        voxels = np.flatnonzero(share * in_reach > 0)
        factor = (share * in_reach).flat[voxels] / contrast
        return Border(
            voxels,
            as_float32(np.array([residual.flat[voxels] * factor for residual in match.residuals])),
        )

    return Borders(
        csf_gm=border((1 - by_wm) * plain, levels.gm - levels.csf),
        gm_wm=border(by_wm * (1 - wet) * plain, levels.wm - levels.gm),
        csf_wm=border(by_wm * wet, levels.wm - levels.csf),
    )
