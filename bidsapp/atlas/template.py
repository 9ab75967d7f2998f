"""The template, with tissue priors and labels brought into its space."""

from dataclasses import dataclass
from functools import cache, cached_property

import nibabel as nib
import numpy as np

from bidsapp.atlas import aseg
from bidsapp.atlas.sources import read_source, read_warp, source_path
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.compute.threads import by_slabs, parallel_dict
from bidsapp.volume.grid import Box, Grid, Volume, bounding_box, translation
from bidsapp.volume.morphology import fill_holes, shrink_one_voxel
from bidsapp.volume.rescale import coarsen

# The template's intensity in ventricular CSF, cortical GM and deep WM.
_T1_KNOTS = (26.0, 67.0, 88.0)
_MARGIN_VOXELS = 10


@dataclass(frozen=True, eq=False)
class Template:
    """The template's maps on `grid`, which is the part `box` of the published grid `full_grid`.

    `t1` is on the tissue scale (CSF and background 1, GM 2, WM 3). `gm` and `wm` are
    probabilities, and `labels` holds the numbers of `bidsapp.atlas.aseg`.
    """

    grid: Grid
    full_grid: Grid
    box: Box
    t1: Array
    mask: Mask
    gm: Array
    wm: Array
    labels: Array

    def volume(self, data: Array) -> Volume:
        return Volume(data, self.grid)

    @cached_property
    def outline_mm(self) -> Array:
        """World points (N, 3) on the surface of the brain mask."""
        return self.grid.points_mm(self.mask & ~shrink_one_voxel(self.mask))


@cache
def load_template() -> Template:
    brain, full_grid, box = _read_brain()
    from_2009a = read_warp("2009a").to_fixed(brain.grid)
    maps = {
        "labels": lambda: read_warp("aseg").to_fixed(brain.grid).labels(read_aseg()),
        "gm": lambda: from_2009a.linear(read_source("2009a_gm")) / 255,
        "wm": lambda: from_2009a.linear(read_source("2009a_wm")) / 255,
        "t1": lambda: on_tissue_scale(brain.data),
        "mask": lambda: fill_holes(brain.data > 0),
    }
    return Template(grid=brain.grid, full_grid=full_grid, box=box, **parallel_dict(maps))


def load_t1() -> Volume:
    """Load the `t1` of `load_template` alone, in a fraction of the memory."""
    brain = _read_brain()[0]
    return Volume(by_slabs(on_tissue_scale, brain.data), brain.grid)


def _read_brain() -> tuple[Volume, Grid, Box]:
    whole = read_source("2009c_t1")
    box = bounding_box(whole.data > 0, _MARGIN_VOXELS)
    return whole.cropped(box), whole.grid, box


def coarse_grid(voxel_mm: float) -> Grid:
    """Lay cubes over the published grid from its far corner. At 2 mm that is TemplateFlow's."""
    image = nib.Nifti1Image.from_filename(source_path("2009c_t1"))
    shape = np.ceil(np.array(image.shape) / voxel_mm).astype(int)
    first = np.array(image.shape) - 0.5 - (shape - 0.5) * voxel_mm
    scale = np.diag([voxel_mm, voxel_mm, voxel_mm, 1])
    return Grid(tuple(shape.tolist()), image.affine @ translation(first) @ scale)


def coarse_gm(voxel_mm: float) -> Volume:
    """Load the GM probability on a `coarse_grid`, in a fraction of the memory."""
    grid = coarse_grid(voxel_mm)
    source = coarsen(read_source("2009a_gm"), voxel_mm)
    return Volume(read_warp("2009a").to_fixed(grid).linear(source) / 255, grid)


def on_tissue_scale(t1: Array) -> Array:
    """Map the 2009c template's stored intensities to CSF 1, GM 2 and WM 3."""
    return as_float32(np.interp(t1, (*_T1_KNOTS, 2 * _T1_KNOTS[2] - _T1_KNOTS[1]), (1, 2, 3, 4)))


def read_aseg() -> Volume:
    """Read the label atlas in its own space, that of FSL's MNI152."""
    source = read_source("aseg")
    return Volume(aseg.simplify(source.data, source.grid.coordinate_mm(0) < 0), source.grid)
