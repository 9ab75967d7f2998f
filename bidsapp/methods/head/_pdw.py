"""The second image, which shows the inner skull: a PDw, or a T2w in its place."""

from dataclasses import dataclass

import numpy as np

from bidsapp.checks import Finding
from bidsapp.checks.head import (
    COARSE_PDW,
    PDW_LIKE_T2W,
    PDW_MIRRORED,
    PDW_MISMATCH,
    PDW_WRONG_CONTRAST,
)
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.head._images import Contrasts, bone_level, correct_pdw, pdw_contrast
from bidsapp.methods.head._rays import Rays
from bidsapp.registration.contrasts import match_companion
from bidsapp.volume.grid import Volume, transform_points
from bidsapp.volume.morphology import erode
from bidsapp.volume.resample import Sampler, sample_points

# The images are compared this far around the brain. The jaw and the neck move against it.
_REGISTERED_MM = 18.0
# CSF is measured this far from the bone, which would darken it.
_DEEP_MM = 6.0
# From the brain mask's edge: the way that the PDw must cover.
_NEEDED_MM = (-3.0, 8.0)
# From there too: where brain and scalp lie.
_BRAIN_MM = (-5.0, -4.0, -3.0)
_SCALP_MM = tuple(range(5, 16))
# Of white matter's signal. Scalp has more than this even where the coil's profile is weak.
_LEAST_SIGNAL = 0.1

# CSF has at least twice the signal of WM, so this weight lifts it to 1 however dark the T1w has it.
_WEIGHT_OF_WM = 0.5
# About a PDw's CSF. Brighter voxels would draw the edge towards themselves.
_BRIGHTEST = 1.2


@dataclass(frozen=True, eq=False)
class Pdw:
    """A registered second image.

    `corrected` lies on its own grid, with WM at `wm_level`, and `contrast` on the T1w's.
    """

    corrected: Volume
    wm_level: float
    t1w_to_pdw: Array
    contrast: Volume

    def covers(self, rays: Rays, cavity_mm: Array) -> Mask:
        """The rays on which it shows brain and scalp. Padding and stripping would pass for bone."""

        def places_mm(offsets_mm: tuple[float, ...]) -> Array:
            radii_mm = cavity_mm[:, None] + np.array(offsets_mm)
            return transform_points(self.t1w_to_pdw, rays.points_mm(radii_mm))

        covered = self.corrected.grid.contains(places_mm(_NEEDED_MM)).all(axis=1)
        for offsets_mm in (_BRAIN_MM, _SCALP_MM):
            values = sample_points(self.corrected, places_mm(offsets_mm).reshape(-1, 3))
            covered &= (
                values.reshape(len(cavity_mm), -1).max(axis=1) > _LEAST_SIGNAL * self.wm_level
            )
        return np.asarray(covered)


def prepare_pdw(
    pdw: Volume, t1w: Volume, labels: Array, contrasts: Contrasts, *, scaled: bool
) -> tuple[Pdw | None, dict[str, float], list[Finding]]:
    """Register the PDw, and check that it is one and shows this head.

    Returns it if it can be used, the measurements that decide this, and what they mean.
    """
    mismatch = PDW_MISMATCH.finding()
    if np.quantile(pdw.data[::2, ::2, ::2], 0.98) <= 0:
        return None, {"pdw_sharpness": 0.0}, [mismatch]
    corrected, beyond_mm = correct_pdw(pdw), contrasts.beyond_mm
    region, cavity = beyond_mm < _REGISTERED_MM, beyond_mm == 0
    match = match_companion(
        t1w, region, cavity, corrected, least_peak_ratio=PDW_MISMATCH.low, scaled=scaled
    )
    checks = match.measures("pdw")
    if refusal := match.refusal(PDW_MISMATCH, PDW_MIRRORED):
        return None, checks, [refusal]

    sampler = Sampler(t1w.grid, match.fixed_to_moving)
    aligned, seen = Volume(sampler.linear(corrected), t1w.grid), sampler.inside(corrected.grid)
    seen &= ~cavity | (aligned.data > 0)
    deep = seen & erode(cavity, _DEEP_MM, t1w.grid.spacing_mm)
    csf, wm = (aligned.data[deep & (labels == number)] for number in (3, 2))
    if not (csf.size and wm.size):
        return None, checks, [mismatch]
    checks["pdw_csf_over_wm"] = ratio = float(np.median(csf) / np.median(wm))
    findings = _judge(ratio, float(pdw.grid.spacing_mm.max()))
    if PDW_WRONG_CONTRAST.fails(ratio):
        return None, checks, findings
    contrast = pdw_contrast(aligned, seen, beyond_mm)
    return Pdw(corrected, float(np.median(wm)), match.fixed_to_moving, contrast), checks, findings


def _judge(csf_over_wm: float, voxel_mm: float) -> list[Finding]:
    refusal = PDW_WRONG_CONTRAST.test(csf_over_wm)
    return refusal or [*PDW_LIKE_T2W.test(csf_over_wm), *COARSE_PDW.test(voxel_mm)]


def prepare_t2w(t2w: Volume, labels: Array, contrasts: Contrasts) -> Pdw | None:
    """Make a PDw's contrast of a T2w, which lies on the grid of `labels` and is 0 where it ends.

    Alone, it shows dura and venous sinuses as dark as bone. The T1w shows those and lacks the CSF,
    so a sum of the two has all that lies inside the skull at about 1, as a PDw has.
    """
    values, bone = (
        t2w.data[(labels == 2) & (t2w.data > 0)],
        bone_level(t2w.data, contrasts.beyond_mm),
    )
    if not values.size or (wm := float(np.median(values))) <= bone:
        return None
    scaled = np.maximum(t2w.data - bone, 0) / (wm - bone)
    both = np.minimum(contrasts.soft.data + _WEIGHT_OF_WM * scaled, _BRIGHTEST)
    return Pdw(t2w, wm, np.eye(4), Volume(both, t2w.grid))
