"""A user's own atlas: labels on a standard mesh, or in the template's space."""

import logging
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.freesurfer.io import read_annot

from bidsapp.atlas import SPACE
from bidsapp.atlas.fsaverage import SIDES
from bidsapp.atlas.parcellations import MESHES, Parcellation
from bidsapp.compute.arrays import Array
from bidsapp.dataset.annex import is_tracked, require_fetched
from bidsapp.dataset.names import NIFTI, parse_name
from bidsapp.dataset.reading.mri.atlas_placement import (
    atlas_refusal,
    exchanged_sides,
    on_standard_mesh,
    with_sides_checked,
)
from bidsapp.dataset.reading.mri.nifti import read_volume
from bidsapp.dataset.reading.tables.user_tables import table_rows
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.volume.grid import Volume

_log = logging.getLogger(__name__)

# As in lh.x.annot, x_hemi-L_dseg.label.gii and x.L.32k_fs_LR.label.gii
_SIDE = re.compile(r"(?<![A-Za-z0-9])([lr]h|[LR]|left|right)(?![A-Za-z0-9])")
_SPELLINGS = (("lh", "rh"), ("L", "R"), ("left", "right"))
_OF_ONE_SIDE = (".annot", ".gii")
_ENDING = re.compile(r"(\.d?label)?\.(annot|gii|nii|nii\.gz)$")
_NO_REGION = re.compile(r"(?i)unknown|\?\?\?|medial.?wall|^background")
_MOST_REGIONS = 5000
_NAMING_ENTITIES = ("atlas", "seg", "scale", "desc")
_GRID_ENTITIES = {"tpl", "space", "res"}


@dataclass(frozen=True, eq=False)
class VolumeAtlas:
    """An atlas in the template's space.

    `labels` count from 1 through the `names`, which go by the file's own numbers.
    """

    labels: Volume
    names: Mapping[int, str]


Atlas = Mapping[str, Parcellation] | VolumeAtlas


def atlas_name(path: Path) -> str:
    """Name an atlas in letters and digits: by its entities, or else by its whole file name."""
    entities = parse_name(path.name).entities
    named = [entities.get(key, "") for key in _NAMING_ENTITIES]
    words = "".join(named) if named[0] else _ENDING.sub("", _without_side(path))
    return re.sub("[^A-Za-z0-9]", "", words.replace("hemi-", ""))[:100]


def read_atlas(path: Path) -> Atlas:
    """Read and check an atlas. Either file of a pair of hemispheres stands for both."""
    require_fetched([path])
    if path.name.endswith(".dlabel.nii"):
        return with_sides_checked(path, _read_cifti(path))
    if path.name.endswith(NIFTI):
        return _read_volume(path)
    if path.name.endswith(_OF_ONE_SIDE):
        files = dict(zip(SIDES, _pair(path), strict=True))
        if [_stated_structure(file) for file in files.values()] == ["CortexRight", "CortexLeft"]:
            raise exchanged_sides(path, "each file's AnatomicalStructurePrimary is the other side")
        return with_sides_checked(path, {hemi: _read_side(x, hemi) for hemi, x in files.items()})
    raise atlas_refusal(
        path, "is of no known kind. Give .annot, .label.gii, .dlabel.nii or .nii.gz."
    )


def is_same_atlas(first: Path, other: Path) -> bool:
    """Tell whether two paths are one file or its two hemispheres, as a shell's pattern gives."""
    return len({(path.parent.resolve(), _without_side(path)) for path in (first, other)}) == 1


def names_table(path: Path) -> Path | None:
    """Find the table beside a volume. As in TemplateFlow, its name may lack those of the grid."""
    if is_tracked(table := path.with_name(_ENDING.sub(".tsv", path.name))):
        return table
    image, tables = parse_name(path.name), {}
    for table in sorted(path.parent.glob("*.tsv")) if "atlas" in image.entities else ():
        name = parse_name(table.name)
        lacking = image.entities.keys() - name.entities.keys()
        is_shorter = name.entities.items() <= image.entities.items() and lacking <= _GRID_ENTITIES
        if is_shorter and name.suffix == image.suffix:
            tables[table] = len(lacking)
    return min(tables, key=tables.__getitem__, default=None)


def _without_side(path: Path) -> str:
    return _SIDE.sub("", path.name, count=1) if path.name.endswith(_OF_ONE_SIDE) else path.name


def _pair(path: Path) -> list[Path]:
    if not (side := _SIDE.search(path.name)):
        raise atlas_refusal(
            path, "names no hemisphere. Begin the two files' names with lh. and rh."
        )
    words = next(pair for pair in _SPELLINGS if side[0] in pair)
    pair = [path.with_name(_SIDE.sub(word, path.name, count=1)) for word in words]
    require_fetched(pair)
    if absent := [file for file in pair if not file.is_file()]:
        raise atlas_refusal(path, f"lacks its other hemisphere. Put {absent[0].name} beside it.")
    return pair


def _stated_structure(path: Path) -> str | None:
    with _reading(path):
        meta = nib.GiftiImage.from_filename(path).meta if path.suffix == ".gii" else {}
        return meta.get("AnatomicalStructurePrimary")


def _read_side(path: Path, hemi: str) -> Parcellation:
    with _reading(path):
        if path.suffix == ".annot":
            # The plain reading gives a colour that the table lacks to a neighbouring entry.
            codes, table, names = read_annot(path, orig_ids=True)
            first = {code: number for number, code in reversed(list(enumerate(table[:, 4])))}
            labels = np.array([first.get(code, -1) for code in codes.tolist()])
            texts = (name.decode(errors="replace") for name in names)
            return _parcellation(path, hemi, labels, dict(enumerate(texts)))
        image = nib.GiftiImage.from_filename(path)
        labels, table = image.darrays[0].data, image.labeltable.get_labels_as_dict()
        return _parcellation(path, hemi, labels, table)


def _read_cifti(path: Path) -> dict[str, Parcellation]:
    """Read a file's first map, without the structures below the cortex."""
    with _reading(path):
        # nibabel's own way refuses the unused voxel sizes of files that Workbench has written.
        with path.open("rb") as file:
            header: Any = nib.Nifti2Header.from_fileobj(file, check=False)
            values, sides = header.data_from_fileobj(file)[0, 0, 0, 0, 0], {}
        maps, models = (header.extensions[0].get_content().get_axis(axis) for axis in (0, 1))
        names = {number: name for number, (name, _) in maps.label[0].items()}
        for hemi, side in SIDES.items():
            structure = f"CIFTI_STRUCTURE_CORTEX_{side.upper()}"
            labels, in_structure = np.zeros(models.nvertices[structure]), models.name == structure
            labels[models.vertex[in_structure]] = values[in_structure]
            sides[hemi] = _parcellation(path, hemi, labels, names)
        return sides


def _parcellation(path: Path, hemi: str, labels: Array, names: Mapping[int, str]) -> Parcellation:
    if labels.ndim != 1 or len(labels) not in MESHES:
        known = ", ".join(f"{name} ({count:,})" for count, name in MESHES.items())
        raise atlas_refusal(path, f"has {len(labels):,} vertices. It must be on one of {known}.")
    walls = [number for number, name in names.items() if _NO_REGION.search(name or "")]
    # Only an annotation may begin its table with a region. Its numbers then count from 1.
    shift = int(path.suffix == ".annot" and 0 not in walls)
    wall = np.isin(labels, walls) | (labels < 0)
    labels = np.where(wall, 0, labels + shift)
    regions = {n: names.get(n - shift) or f"region{n}" for n in _numbers(path, labels)}
    placed = on_standard_mesh(path, hemi, labels.astype(np.int32), wall)
    return Parcellation(placed, _distinct(regions), {})


def _read_volume(path: Path) -> VolumeAtlas:
    entities = parse_name(path.name).entities
    if (space := entities.get("space", entities.get("tpl", SPACE))) != SPACE:
        raise atlas_refusal(path, f"is in the space {space}, by its name. Warp it to {SPACE}.")
    volume = read_volume(Scan(path.parent, PurePosixPath(path.name))).volume
    values = np.nan_to_num(volume.data).clip(0)
    numbers, names = _numbers(path, values), _listed_names(path)
    labels = np.searchsorted([0, *numbers], values).astype(np.int16)
    regions = {number: names.get(number) or f"region{number}" for number in numbers}
    return VolumeAtlas(Volume(labels, volume.grid), _distinct(regions))


def _listed_names(path: Path) -> dict[int, str]:
    if not (table := names_table(path)):
        _log.info("No table of names lies beside %s, so its regions are numbered.", path.name)
        return {}
    names = {}
    for place, row in table_rows(table, ["index"]):
        if not (number := re.fullmatch(r"(\d+)([.,]0*)?", row.get("index", ""))):
            message = f"{place} has the index {row.get('index', '')!r}. Give a whole number."
            raise UserError(message, ExitCode.BAD_DATA)
        names[int(number[1])] = row.get("name") or row.get("label", "")
    return names


def _numbers(path: Path, labels: Array) -> list[int]:
    numbers = np.unique(labels[labels != 0])
    if (numbers != numbers.round()).any():
        raise atlas_refusal(path, "holds fractions. Give labels, resampled by nearest neighbour.")
    if not 0 < len(numbers) <= _MOST_REGIONS:
        raise atlas_refusal(
            path, f"has {len(numbers):,} regions. It needs from 1 to {_MOST_REGIONS:,}."
        )
    return [int(number) for number in numbers]


def _distinct(names: Mapping[int, str]) -> dict[int, str]:
    """Add the number to names that repeat, since the statistics know a region by its name."""
    counts = Counter(names.values())
    return {n: name if counts[name] == 1 else f"{name} {n}" for n, name in names.items()}


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except UserError:
        raise
    except Exception as error:  # nibabel's parsers raise errors of many kinds, and bare ones.
        message = f"The atlas {path} cannot be read as labels ({error!s:.200}). Save it again."
        raise UserError(message, ExitCode.UNREADABLE_INPUT) from error
