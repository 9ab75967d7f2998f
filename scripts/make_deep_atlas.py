"""Compute bidsapp/atlas/data/deep_*.npz: what the priors of the deep structures are made from."""

import nibabel as nib
import numpy as np

from bidsapp.atlas import aseg
from bidsapp.atlas.deep import (
    ASEG_NUCLEI,
    GRID,
    HARVARD_OXFORD_NUCLEI,
    NUCLEI,
    T1_STEPS,
    TISSUE_STEPS,
    write_deep_parts,
)
from bidsapp.atlas.sources import read_source, read_warp, source_path
from bidsapp.atlas.template import load_template
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.registration.affine import refine_affine
from bidsapp.registration.diffeomorphic import WarpLevel, register_diffeomorphic
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.filters import gaussian, weighted_gaussian
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.morphology import dilate
from bidsapp.volume.orientation import to_ras_order
from bidsapp.volume.resample import Sampler

_MM = GRID.spacing_mm
# The 2009a template's intensity in ventricular CSF, cortical GM and deep WM.
_T1_KNOTS = (66.0, 166.0, 223.0)
# Harvard-Oxford's volumes of each structure, left and right. The first 96 are cortex.
_VOLUMES = {
    aseg.LATERAL_VENTRICLE: (96, 105),
    aseg.THALAMUS: (97, 106),
    aseg.CAUDATE: (98, 107),
    aseg.PUTAMEN: (99, 108),
    aseg.PALLIDUM: (100, 109),
    aseg.HIPPOCAMPUS: (102, 110),
    aseg.AMYGDALA: (103, 111),
    aseg.ACCUMBENS: (104, 112),
    aseg.CORTEX: tuple(range(96)),
}
_LEVELS = (WarpLevel(2.0, 30, 2.5, 1.0), WarpLevel(2.0, 30, 2.0, 0.7))


def main() -> None:
    t1 = _symmetric(as_float32(np.interp(_cropped("2009a_t1"), _T1_KNOTS, (1, 2, 3))))
    write_deep_parts(
        _template_part(t1), _harvard_part(_fitted(_harvard_oxford(), t1)), _aseg_part()
    )


def _template_part(t1: Array) -> dict[str, Array]:
    tissues = (_symmetric(_cropped(f"2009a_{name}")) / 255 for name in ("gm", "wm"))
    gm, wm = (np.round(share * TISSUE_STEPS).astype(np.uint16) for share in tissues)
    return {"t1": np.round(t1 * T1_STEPS).astype(np.uint8), "gm": gm, "wm": wm}


def _harvard_part(harvard: dict[aseg.Pair, Array]) -> dict[str, Array]:
    horn, cistern = _beside_the_hippocampus(harvard[aseg.HIPPOCAMPUS] > 0.5)
    return {
        "nuclei": np.stack([harvard[pair] for pair in HARVARD_OXFORD_NUCLEI]),
        "ventricle": harvard[aseg.LATERAL_VENTRICLE] > 0.5,
        "hardly_cortex": harvard[aseg.CORTEX] < 0.15,
        "seldom_cortex": harvard[aseg.CORTEX] < 0.3,
        "horn": horn,
        "cistern": cistern,
    }


def _aseg_part() -> dict[str, Array]:
    template = load_template()
    labels = read_warp("2009a").to_moving(GRID).labels(template.volume(template.labels))
    nuclei = [_symmetric(gaussian(aseg.is_in(labels, pair), 1.0, _MM)) for pair in ASEG_NUCLEI]
    return {"nuclei": np.stack(nuclei)}


def _symmetric(data: Array) -> Array:
    return as_float32((data + data[::-1]) / 2)


def _cropped(name: str) -> Array:
    return Sampler(GRID).linear(read_source(name))


def _harvard_oxford() -> dict[aseg.Pair, Array]:
    image = nib.Nifti1Image.from_filename(source_path("harvard_oxford"))
    percent, grid = np.asarray(image.dataobj), Grid(image.shape[:3], image.affine)

    def probability(volumes: tuple[int, ...]) -> Array:
        total = percent[..., list(volumes)].sum(axis=-1, dtype=np.float32) / 100
        return _symmetric(Sampler(GRID).linear(to_ras_order(Volume(total, grid))))

    return {pair: probability(volumes) for pair, volumes in _VOLUMES.items()}


def _fitted(harvard: dict[aseg.Pair, Array], t1: Array) -> dict[aseg.Pair, Array]:
    """The atlas comes without a T1w, so one is painted from it and warped onto the template."""
    painted = np.full(GRID.shape, 3, np.float32)
    for pair, probability in harvard.items():
        brightness: Array | int = 1 if pair == aseg.LATERAL_VENTRICLE else 2
        if pair in NUCLEI:
            core = probability > 0.8 * probability.max()
            nearby = weighted_gaussian(t1, core, 4.0, _MM)
            brightness = np.where(nearby > 0, nearby, t1[core].mean())
        painted += probability * (brightness - 3)
    inside = np.sum([share for pair, share in harvard.items() if pair != aseg.CORTEX], axis=0) > 0.5
    # The atlas does not know the cisterns, and would paint them as WM.
    unknown = dilate((t1 < 1.7) & (harvard[aseg.LATERAL_VENTRICLE] < 0.1), 1.0, _MM)
    weight = Volume(dilate(inside, 4.0, _MM) & ~unknown, GRID)
    outer_csf = np.clip(1 - _cropped("2009a_gm") / 255 - _cropped("2009a_wm") / 255, 0, 1)
    painted = np.where(unknown, np.minimum(painted, 3 - 2 * outer_csf), painted)
    fixed, moving = Volume(t1 / 3, GRID), Volume(as_float32(painted) / 3, GRID)
    affine = refine_affine(fixed, weight, moving, np.eye(4), 2.0).fixed_to_moving
    sampler = register_diffeomorphic(fixed, weight, moving, affine, _LEVELS).to_fixed(GRID)
    return {
        pair: _symmetric(sampler.linear(Volume(share, GRID))) for pair, share in harvard.items()
    }


def _beside_the_hippocampus(hippocampus: Mask) -> tuple[Mask, Mask]:
    """The horn lies above and lateral to it, and the ambient cistern medial."""
    sideways_mm, up_mm = np.abs(GRID.coordinate_mm(0)), GRID.coordinate_mm(2)

    def from_its_axis(coordinate_mm: Array) -> Array:
        count = hippocampus.sum(axis=(0, 2), keepdims=True)
        total = (coordinate_mm * hippocampus).sum(axis=(0, 2), keepdims=True)
        return np.where(count > 0, coordinate_mm - total / np.maximum(count, 1), np.nan)

    lateral_mm, above_mm = from_its_axis(sideways_mm), from_its_axis(up_mm)
    away_mm = distance_mm(hippocampus, _MM)
    horn = (away_mm <= 3) & (lateral_mm > 2) & (above_mm > -2)
    cistern = (away_mm <= 6) & (lateral_mm < -7)
    return horn, cistern


if __name__ == "__main__":
    main()
