"""A brain mask or a segmentation that the user hands in, in the place of our own."""

from dataclasses import dataclass

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods.tissue._classification.fractions import Fractions
from bidsapp.methods.tissue._classification.intracranial import DARKEST_CSF
from bidsapp.methods.tissue._intensity.tissue_scale import CSF_GM_BORDER, GM_WM_BORDER, PURE_CSF
from bidsapp.methods.tissue._preparation.working_grid import WorkingGrid
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.morphology import dilate, opening, shrink_one_voxel
from bidsapp.volume.resample import Sampler

# Tissue that a mask adds is brain if it holds this ball, unlike dura. Its edge reaches further.
_ADDED_RADIUS_MM, _ADDED_EDGE_MM = 2.0, 4.0


@dataclass(frozen=True, eq=False)
class Tissues:
    """Fractions on one grid. `regions` are aseg numbers there, and 0 where ours are to stay."""

    grid: Grid
    gm: Array
    wm: Array
    csf: Array
    regions: Array | None = None

    def on(self, grid: Grid) -> "Tissues":
        gm, wm, csf = Sampler(grid).channels(np.array([self.gm, self.wm, self.csf]), self.grid, 0.0)
        regions = self.regions
        if regions is not None:
            regions = Sampler(grid).labels(Volume(regions, self.grid))
        return Tissues(grid, gm, wm, csf, regions)


@dataclass(frozen=True, eq=False)
class Repairs:
    """Each may lie on a grid of its own, in the scan's world."""

    mask: Volume | None = None
    tissues: Tissues | None = None


def masked(
    repairs: Repairs, scaled: Volume, tissue: Mask, automatic_mask: Mask
) -> tuple[Mask, Mask]:
    """The extracted tissue and the intracranial mask, as the user's mask has them."""
    if repairs.mask is None:
        return tissue, automatic_mask
    mask, spacing_mm = Sampler(scaled.grid).linear(repairs.mask) > 0.5, scaled.grid.spacing_mm
    if (mask & tissue).sum() < tissue.sum() / 2:
        raise UnusableImageError(
            "The given brain mask covers under half of the brain. It must lie on this scan, in the "
            "scanner's coordinates."
        )
    solid = mask & (scaled.data > CSF_GM_BORDER)
    added = opening(solid, _ADDED_RADIUS_MM, spacing_mm) & ~automatic_mask
    return solid & (tissue | dilate(added, _ADDED_EDGE_MM, spacing_mm)), mask


def is_too_tight(given: Mask, automatic: Mask) -> bool:
    """Whether most of our surface lies outside the given mask, unlike after an edit."""
    return bool((~given[automatic & ~shrink_one_voxel(automatic)]).mean() > 0.5)


def is_too_loose(given: Mask, automatic: Mask, scaled: Array) -> bool:
    """Whether most of the given surface lies outside our mask, and in something else than CSF."""
    rim = given & ~shrink_one_voxel(given)
    is_fluid = (scaled[rim] > DARKEST_CSF) & (scaled[rim] < CSF_GM_BORDER)
    return bool((~automatic[rim] & ~is_fluid).mean() > 0.5)


def relabelled(automatic: Fractions, given: Tissues, mask: Mask) -> Fractions:
    """What the `given` tissues leave of the mask is CSF. Our lesions stay where they are WM."""
    gm, wm = given.gm * mask, given.wm * mask
    lesions, filled, as_wm = (
        spots & (wm > 0.5) for spots in (automatic.lesions, automatic.filled, automatic.as_wm)
    )
    return Fractions(
        as_float32(mask * PURE_CSF + gm + 2 * wm),
        gm,
        wm,
        lesions,
        filled,
        as_wm,
        automatic.dark_voxels,
    )


def with_regions(automatic: Array, given: Tissues) -> Array:
    """Ours tell the sides of the corpus callosum, and label what the given ones do not."""
    if given.regions is None:
        return automatic
    return np.asarray(
        np.where((given.regions > 0) & (automatic > 0), given.regions, automatic), automatic.dtype
    )


def kappas(ours: tuple[Array, Array, Array], theirs: Tissues) -> dict[str, float]:
    """Cohen's kappa of each tissue's hard label, over the voxels that either calls brain."""
    first, second = (
        np.where(sum(parts) > 0.5, np.argmax(parts, axis=0) + 1, 0)
        for parts in (ours, (theirs.gm, theirs.wm, theirs.csf))
    )
    inside, by_tissue = (first > 0) | (second > 0), {}
    for number, name in enumerate(("gm", "wm", "csf"), 1):
        a, b = first[inside] == number, second[inside] == number
        chance = a.mean() * b.mean() + (1 - a.mean()) * (1 - b.mean())
        by_tissue[name] = float(((a == b).mean() - chance) / (1 - chance))
    return by_tissue


def measure_repairs(
    automatic: Fractions,
    automatic_mask: Mask,
    final: Fractions,
    apparent_wm: Mask,
    working: WorkingGrid,
) -> dict[str, float]:
    """`apparent_wm` is what looks like the brain's WM, whatever was handed in."""
    cut = apparent_wm & (final.label <= CSF_GM_BORDER)
    checks = {"cut_wm_ml": float(cut.sum()) * working.grid.voxel_ml}
    if final is not automatic:
        theirs = Tissues(working.grid, final.gm, final.wm, automatic_mask - final.gm - final.wm)
        agreement = kappas(
            (automatic.gm, automatic.wm, automatic_mask - automatic.gm - automatic.wm), theirs
        )
        checks["given_kappa"] = (agreement["gm"] + agreement["wm"]) / 2
    return checks


def looks_like_wm(scaled: Array, tissue: Mask, atlas_labels: Array) -> Mask:
    in_brain = aseg.is_in(atlas_labels, (*aseg.CEREBRAL_WM, *aseg.CORTEX, *aseg.CEREBELLAR_WM))
    return np.asarray(tissue & (scaled > GM_WM_BORDER) & in_brain)
