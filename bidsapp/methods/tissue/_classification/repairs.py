"""A brain mask or a segmentation that the user hands in, in the place of our own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods.tissue._classification.extraction import DARKEST_CSF
from bidsapp.methods.tissue._classification.fractions import Fractions
from bidsapp.methods.tissue._intensity.tissue_scale import CSF_GM_BORDER, GM_WM_BORDER, PURE_CSF
from bidsapp.methods.tissue._preparation.input import WorkingGrid, checked_volume
from bidsapp.methods.tissue._result import TissueResult
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.morphology import dilate, opening, shrink_one_voxel
from bidsapp.volume.resample import Sampler

# Tissue that a mask adds is brain if it holds this ball, unlike dura.
_ADDED_RADIUS_MM = 2.0
# Its edge reaches further.
_ADDED_EDGE_MM = 4.0


@dataclass(frozen=True, eq=False, kw_only=True)
class GivenSegmentation:
    """A segmentation that takes the place of Kopfwerk's, on any grid in the scan's world.

    Attributes
    ----------
    gm, wm, csf : (X, Y, Z) ndarray
        Fractions from 0 to 1, or masks. `csf` may be all 0: the rest of the brain mask is CSF.
    voxel_to_world : (4, 4) ndarray
        From their indices to the scan's RAS millimetres.
    regions : (X, Y, Z) ndarray of int, optional
        The aseg numbers of ``TissueResult.region_volumes``, and 0 where Kopfwerk's are to stay.
    """

    gm: Array
    wm: Array
    csf: Array
    voxel_to_world: Array
    regions: Array | None = None

    @property
    def grid(self) -> Grid:
        return Grid(self.gm.shape, np.asarray(self.voxel_to_world, float))

    def on(self, grid: Grid) -> "GivenSegmentation":
        """Resample to another grid."""
        gm, wm, csf = Sampler(grid).channels(np.array([self.gm, self.wm, self.csf]), self.grid, 0.0)
        regions = self.regions
        if regions is not None:
            regions = Sampler(grid).labels(Volume(regions, self.grid))
        return GivenSegmentation(
            gm=gm, wm=wm, csf=csf, voxel_to_world=grid.voxel_to_world, regions=regions
        )


def check_segmentation(given: GivenSegmentation) -> None:
    """Raise a `ValueError` unless the arrays share a grid and hold fractions and aseg numbers."""
    shape = checked_volume(given.gm, given.voxel_to_world, "segmentation.gm").grid.shape
    for name in ("wm", "csf", "regions"):
        if (array := getattr(given, name)) is not None and array.shape != shape:
            raise ValueError(
                f"segmentation.{name} must have the shape of gm, {shape}, got {array.shape}."
            )
    for name in ("gm", "wm", "csf"):
        low, high = (float(end(getattr(given, name))) for end in (np.min, np.max))
        if not 0 <= low <= high <= 1:
            raise ValueError(
                f"segmentation.{name} must hold fractions from 0 to 1, got {low} to {high}."
            )
    if given.regions is not None and not (known := np.isin(given.regions, [0, *aseg.NAMES])).all():
        raise ValueError(
            f"segmentation.regions holds {given.regions[~known][0]}, which is none of Kopfwerk's "
            "aseg numbers. Set such voxels to 0."
        )


def as_mask(image: Array, voxel_to_world: Array) -> Volume:
    """Check a given brain mask, and threshold it at one half."""
    mask = checked_volume(image, voxel_to_world, "brain_mask")
    return Volume(mask.data >= 0.5, mask.grid)


def masked(given: Volume, scaled: Volume, tissue: Mask, automatic_mask: Mask) -> tuple[Mask, Mask]:
    """Return the extracted tissue and the intracranial mask, as the `given` mask has them."""
    mask, spacing_mm = Sampler(scaled.grid).linear(given) > 0.5, scaled.grid.spacing_mm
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


def relabelled(automatic: Fractions, given: GivenSegmentation, mask: Mask) -> Fractions:
    """Replace our fractions by the `given` ones.

    What those leave of the mask is CSF. Our lesions stay where they are WM.
    """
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


def with_regions(automatic: Array, given: GivenSegmentation) -> Array:
    """Lay the given regions over ours.

    Ours tell the sides of the corpus callosum, and label what the given ones do not.
    """
    if given.regions is None:
        return automatic
    return np.asarray(
        np.where((given.regions > 0) & (automatic > 0), given.regions, automatic), automatic.dtype
    )


def compare_with_reference(result: TissueResult, reference: GivenSegmentation) -> dict[str, float]:
    """Measure Cohen's kappa for each tissue, and the mean for GM and WM, by the metrics' names.

    A reference without the CSF around the brain has a low kappa for CSF alone.
    """
    theirs = reference.on(Grid(result.gm.shape, result.voxel_to_world))
    by_tissue = kappas((result.gm, result.wm, result.csf), (theirs.gm, theirs.wm, theirs.csf))
    named = {f"kappa_{name}": value for name, value in by_tissue.items()}
    return named | {"kappa": (by_tissue["gm"] + by_tissue["wm"]) / 2}


def kappas(ours: Sequence[Array], theirs: Sequence[Array]) -> dict[str, float]:
    """Measure Cohen's kappa of each tissue's hard label, over the voxels that either calls brain.

    Both are the fractions of GM, WM and CSF.
    """
    first, second = (
        np.where(sum(parts) > 0.5, np.argmax(parts, axis=0) + 1, 0) for parts in (ours, theirs)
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
    """Measure how much WM a repair cuts off, and how well given tissues agree with ours.

    `apparent_wm` is what looks like the brain's WM, whatever was handed in.
    """
    cut = apparent_wm & (final.label <= CSF_GM_BORDER)
    checks = {"cut_wm_ml": float(cut.sum()) * working.grid.voxel_ml}
    if final is not automatic:
        theirs = (final.gm, final.wm, automatic_mask - final.gm - final.wm)
        agreement = kappas(
            (automatic.gm, automatic.wm, automatic_mask - automatic.gm - automatic.wm), theirs
        )
        checks["given_kappa"] = (agreement["gm"] + agreement["wm"]) / 2
    return checks


def looks_like_wm(scaled: Array, tissue: Mask, atlas_labels: Array) -> Mask:
    """Mark the extracted tissue that is as bright as WM, where the atlas allows any."""
    in_brain = aseg.is_in(atlas_labels, (*aseg.CEREBRAL_WM, *aseg.CORTEX, *aseg.CEREBELLAR_WM))
    return np.asarray(tissue & (scaled > GM_WM_BORDER) & in_brain)
