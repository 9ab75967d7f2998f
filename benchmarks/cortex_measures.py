"""The cortex's accuracy measures, shared by the benchmarks and the tests."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.freesurfer.io import read_morph_data
from scipy.spatial import cKDTree

from benchmarks.measures import dice
from benchmarks.running import DATA, derivative
from bidsapp.compute.arrays import Array
from bidsapp.methods.cortex import measure_thickness
from bidsapp.phantoms.cortex import CortexPhantom
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import transform_points

Table = dict[tuple[str, str], float]

# The peers mark no medial wall, so their vertices that are thinner than this stand for it.
WALL_MM = 1.0
_AOMIC = DATA / "reference" / "sub-aomic"
# In aparc+aseg, the regions of a hemisphere count from here.
_FIRST_LABEL = {"L": 1000, "R": 2000}


def phantom_rmse_mm(cases: Sequence[CortexPhantom], method: str) -> float:
    """Over all points of the true midthickness."""
    errors = []
    for case in cases:
        maps = measure_thickness(case.label.data, case.label.grid.voxel_to_world, method=method)
        errors.append(maps.thickness_at(case.middle_mm) - case.thickness_mm)
    return float(np.sqrt(np.mean(np.square(errors))))


def read_gifti(path: Path) -> list[Array]:
    return [array.data for array in nib.GiftiImage.from_filename(path).darrays]


def read_surface(output: Path, stem: str, hemi: str, name: str) -> Mesh:
    return Mesh(*read_gifti(derivative(output, stem, f"hemi-{hemi}_{name}.surf.gii")))


def read_map(output: Path, stem: str, hemi: str, name: str) -> Array:
    return read_gifti(derivative(output, stem, f"hemi-{hemi}_{name}.gii"))[0]


def regional_thickness(output: Path, stem: str, column: str = "thickness_mm") -> Table:
    with derivative(output, stem, "atlas-DK_morph.tsv").open() as table:
        rows = csv.DictReader(table, delimiter="\t")
        return {
            (row["hemi"], row["name"]): float(row[column].replace("n/a", "nan")) for row in rows
        }


def freesurfer_thickness() -> Table:
    """sub-aomic's mean thickness by hemisphere and region."""
    table: Table = {}
    for hemi in "LR":
        lines = (_AOMIC / f"{hemi.lower()}h.aparc.stats").read_text().splitlines()
        rows = [line.split() for line in lines if not line.startswith("#")]
        table |= {(hemi, row[0]): float(row[4]) for row in rows}
    return table


def freesurfer_surface(hemi: str) -> list[Array]:
    """The vertices and triangles of sub-aomic's midthickness."""
    return read_gifti(_AOMIC / f"hemi-{hemi}_midthickness.surf.gii")


def freesurfer_map(hemi: str, name: str) -> Array:
    return np.asarray(read_morph_data(_AOMIC / f"{hemi.lower()}h.{name}"), float)


def freesurfer_mean_mm() -> float:
    thickness = np.concatenate([freesurfer_map(hemi, "thickness") for hemi in "LR"])
    return float(thickness[thickness > 0].mean())


def excess_over_freesurfer_mm(output: Path, name: str = "thickness") -> float:
    """Between the means over the vertices of sub-aomic's cortex."""
    ours = np.concatenate([read_map(output, "sub-aomic", hemi, f"{name}.shape") for hemi in "LR"])
    return float(ours[ours > 0].mean()) - freesurfer_mean_mm()


def distance_from_freesurfer_mm(hemi: str, vertices: Array) -> float:
    return float(cKDTree(vertices).query(freesurfer_surface(hemi)[0])[0].mean())


def label_dice(output: Path, participant: str) -> float:
    """Each voxel of FreeSurfer's cortex takes the label of our nearest midthickness vertex."""
    stem, scores = f"sub-{participant}", []
    image = nib.Nifti1Image.from_filename(DATA / "reference" / stem / "aparc+aseg.nii.gz")
    for hemi, first in _FIRST_LABEL.items():
        aparc = np.asarray(image.dataobj).astype(int) - first
        cortex = (aparc > 0) & (aparc < 1000)
        tree = cKDTree(read_surface(output, stem, hemi, "midthickness").vertices)
        nearest = tree.query(transform_points(image.affine, np.argwhere(cortex)))[1]
        ours, theirs = read_map(output, stem, hemi, "atlas-DK_dseg.label")[nearest], aparc[cortex]
        scores += [dice(ours == number, theirs == number) for number in np.unique(theirs)]
    return float(np.mean(scores))


def rescan_difference_mm(output: Path) -> float:
    first, second = paired(*(regional_thickness(output, f"sub-pair_ses-{n}") for n in (1, 2)))
    return float(np.abs(first - second).mean())


def mirror_difference_mm(table: Table, mirrored: Table) -> float:
    """The mean over the regions, each against the same cortex on the mirror image's other side."""
    turned_back = {("R" if hemi == "L" else "L", name): mm for (hemi, name), mm in mirrored.items()}
    first, second = paired(table, turned_back)
    return float(np.abs(first - second).mean())


def paired(
    first: Mapping[tuple[str, str], float], second: Mapping[tuple[str, str], float]
) -> Array:
    """Two regional tables as rows (2, N). Both must list the same regions."""
    if first.keys() != second.keys():
        raise ValueError(f"These regions are in one table only: {first.keys() ^ second.keys()}")
    return np.array([(first[key], second[key]) for key in first]).T
