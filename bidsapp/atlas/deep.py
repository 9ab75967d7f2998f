"""The centre of the brain in the symmetric 2009a template, with priors of its structures.

`scripts/make_deep_atlas.py` makes the stored files. The terms of Harvard-Oxford and of FreeSurfer
each claim an adaptation, so the two are stored apart and are combined only in memory. Left and
right are mirror images, so the atlas adds no asymmetry to a scan.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, translation
from bidsapp.volume.morphology import dilate

NUCLEI = (
    *(aseg.THALAMUS, aseg.CAUDATE, aseg.PUTAMEN, aseg.PALLIDUM),
    *(aseg.HIPPOCAMPUS, aseg.AMYGDALA, aseg.ACCUMBENS, aseg.VENTRAL_DC),
)
# The rows of `DeepAtlas.priors` that follow the nuclei.
CORTEX, WM, CSF = range(len(NUCLEI), len(NUCLEI) + 3)

# The rows of the stored probabilities
HARVARD_OXFORD_NUCLEI = tuple(pair for pair in NUCLEI if pair != aseg.VENTRAL_DC)
ASEG_NUCLEI = (aseg.THALAMUS, aseg.PALLIDUM, aseg.AMYGDALA, aseg.VENTRAL_DC)

GRID = Grid((97, 113, 81), translation(np.array([-48.0, -72.0, -42.0])))
T1_STEPS = np.float32(64)
TISSUE_STEPS = np.float32(510)
_PRIOR_STEPS = np.float32(255)

_FOLDER = Path(__file__).parent / "data"
_PARTS = ("template", "harvard_oxford", "freesurfer")
_MM = GRID.spacing_mm
_LEFT = slice(GRID.shape[0] // 2 + 1)
_COMPARED_MM = 8.0


@dataclass(frozen=True, eq=False)
class DeepAtlas:
    """The template and priors of the deep structures, on `grid`, whose first axis is world x.

    `t1` is on the tissue scale, and is compared with a scan inside `compared`. `priors` has the
    shape (C, X, Y, Z), sums to 1, and holds both sides of a structure in one row. CSF inside
    `horn` is the temporal horn's, and CSF inside `cistern` lies outside the brain.
    """

    grid: Grid
    t1: Array
    compared: Mask
    priors: Array
    horn: Mask
    cistern: Mask


@cache
def load_deep_atlas() -> DeepAtlas:
    template, harvard, freesurfer = map(_read_part, _PARTS)
    nuclei = _combined(
        dict(zip(HARVARD_OXFORD_NUCLEI, harvard["nuclei"], strict=True)),
        dict(zip(ASEG_NUCLEI, freesurfer["nuclei"], strict=True)),
    )
    total = nuclei.sum(axis=0)
    # The atlas's heads were aligned by affines. Squaring takes out the blur that a warp removes.
    squared = np.concatenate([nuclei, np.clip(1 - total, 0, 1)[None]]) ** 2
    squared /= squared.sum(axis=0)
    priors = np.concatenate([squared[:-1], squared[-1] * _other_tissues(nuclei, template, harvard)])
    return DeepAtlas(
        grid=GRID,
        t1=_mirrored(template["t1"] / T1_STEPS),
        compared=dilate(_mirrored((total > 0.5) | harvard["ventricle"]), _COMPARED_MM, _MM),
        priors=_mirrored(np.round(priors * _PRIOR_STEPS) / _PRIOR_STEPS),
        horn=_mirrored(harvard["horn"]),
        cistern=_mirrored(harvard["cistern"]),
    )


def write_deep_parts(
    template: Mapping[str, Array], harvard: Mapping[str, Array], freesurfer: Mapping[str, Array]
) -> None:
    """Store the left half of each array on `GRID`, with the midline's plane."""
    for name, arrays in zip(_PARTS, (template, harvard, freesurfer), strict=True):
        halves = {key: whole[..., _LEFT, :, :] for key, whole in arrays.items()}
        np.savez_compressed(_FOLDER / f"deep_{name}.npz", allow_pickle=False, **halves)


def _read_part(name: str) -> dict[str, Array]:
    with np.load(_FOLDER / f"deep_{name}.npz") as stored:
        return dict(stored)


def _mirrored(left: Array) -> Array:
    return np.concatenate([left, left[..., -2::-1, :, :]], axis=-3)


def _combined(harvard: dict[aseg.Pair, Array], freesurfer: dict[aseg.Pair, Array]) -> Array:
    chosen = harvard | {
        # Two opinions are better than one where a T1w hardly shows the border.
        **{pair: (harvard[pair] + freesurfer[pair]) / 2 for pair in (aseg.THALAMUS, aseg.PALLIDUM)},
        # Nothing but the prior parts it from the cortex, so both atlases must agree.
        aseg.AMYGDALA: np.minimum(harvard[aseg.AMYGDALA], freesurfer[aseg.AMYGDALA]),
    }
    unclaimed = np.maximum(1 - sum(chosen.values()), 0)
    # Harvard-Oxford lacks it.
    chosen[aseg.VENTRAL_DC] = np.clip(freesurfer[aseg.VENTRAL_DC], 0, unclaimed)
    return np.stack([chosen[pair] for pair in NUCLEI])


def _other_tissues(
    nuclei: Array, template: Mapping[str, Array], harvard: Mapping[str, Array]
) -> Array:
    """Compute the shares of cortex, WM and CSF in whatever is no nucleus."""
    cores = dict(zip(NUCLEI, nuclei > 0.5, strict=True))
    to_hippocampus_mm, to_amygdala_mm = (
        distance_mm(cores.pop(pair), _MM) for pair in (aseg.HIPPOCAMPUS, aseg.AMYGDALA)
    )
    # The template's GM holds the nuclei too, and their rims must not pass for cortex.
    rim = (distance_mm(np.any(list(cores.values()), axis=0), _MM) <= 3) & harvard["hardly_cortex"]
    rim |= (to_hippocampus_mm <= np.minimum(to_amygdala_mm, 4)) & harvard["seldom_cortex"]
    gm, wm, beyond_rim = (
        gaussian(_mirrored(left), 1.0, _MM)[_LEFT]
        for left in (template["gm"] / TISSUE_STEPS, template["wm"] / TISSUE_STEPS, ~rim)
    )
    shares = np.stack([gm * beyond_rim, wm, np.clip(1 - gm - wm, 0, 1)]) + 0.001
    return np.asarray(shares / shares.sum(axis=0))
