"""The cortex's accuracy measures, shared by the benchmarks and the tests on real scans."""

from collections.abc import Mapping

import nibabel as nib
import numpy as np
from nibabel.freesurfer.io import read_morph_data
from scipy.spatial import cKDTree

from benchmarks.measures import dice
from benchmarks.running import DATA
from bidsapp.volume.arrays import Array
from bidsapp.volume.grid import transform_points

_AOMIC = DATA / "reference" / "sub-aomic"
# In aparc+aseg, the regions of a hemisphere count from here.
_FIRST_LABEL = {"L": 1000, "R": 2000}


def freesurfer_thickness() -> dict[tuple[str, str], float]:
    """sub-aomic's mean thickness by hemisphere and region."""
    table: dict[tuple[str, str], float] = {}
    for hemi in "LR":
        lines = (_AOMIC / f"{hemi.lower()}h.aparc.stats").read_text().splitlines()
        rows = [line.split() for line in lines if not line.startswith("#")]
        table |= {(hemi, row[0]): float(row[4]) for row in rows}
    return table


def freesurfer_surface(hemi: str) -> tuple[Array, Array]:
    """The vertices and triangles of sub-aomic's midthickness."""
    vertices, faces = nib.GiftiImage.from_filename(
        _AOMIC / f"hemi-{hemi}_midthickness.surf.gii"
    ).darrays
    return vertices.data, faces.data


def freesurfer_map(hemi: str, name: str) -> Array:
    return np.asarray(read_morph_data(_AOMIC / f"{hemi.lower()}h.{name}"), float)


def distance_from_freesurfer_mm(hemi: str, vertices: Array) -> float:
    return float(cKDTree(vertices).query(freesurfer_surface(hemi)[0])[0].mean())


def label_dice(participant: str, hemi: str, vertices: Array, labels: Array) -> list[float]:
    """Each voxel of FreeSurfer's cortex takes the label of our nearest midthickness vertex."""
    image = nib.Nifti1Image.from_filename(DATA / f"reference/sub-{participant}/aparc+aseg.nii.gz")
    aparc = np.asarray(image.dataobj).astype(int) - _FIRST_LABEL[hemi]
    cortex = (aparc > 0) & (aparc < 1000)
    ours = labels[cKDTree(vertices).query(transform_points(image.affine, np.argwhere(cortex)))[1]]
    return [dice(ours == number, aparc[cortex] == number) for number in np.unique(aparc[cortex])]


def paired(
    first: Mapping[tuple[str, str], float], second: Mapping[tuple[str, str], float]
) -> Array:
    """Two regional tables as rows (2, N). Both must list the same regions."""
    if first.keys() != second.keys():
        raise ValueError(f"These regions are in one table only: {first.keys() ^ second.keys()}")
    return np.array([(first[key], second[key]) for key in first]).T
