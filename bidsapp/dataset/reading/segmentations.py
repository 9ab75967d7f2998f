"""A brain mask and tissue maps that a user or another program has made."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.checks.tissue import GIVEN_FILES_DIFFER
from bidsapp.compute.arrays import Array
from bidsapp.dataset.finding.derived import TISSUES, kind_of, names_table
from bidsapp.dataset.reading.mri.nifti import read_volume
from bidsapp.dataset.reading.tables.user_tables import table_rows
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods import Finding
from bidsapp.methods.tissue import GivenSegmentation
from bidsapp.volume.grid import Volume

# Without a table, the numbers are those of BIDS.
_WORDS = {
    "GM": ("gm", "graymatter", "greymatter"),
    "WM": ("wm", "whitematter"),
    "CSF": ("csf", "cerebrospinalfluid"),
}
# FreeSurfer's corpus callosum and optic chiasm
_UNPAIRED_WM = (251, 252, 253, 254, 255, 85)
_OF_ASEG = {
    "GM": (
        *(*aseg.CORTEX, *aseg.CEREBELLAR_CORTEX, *aseg.HIPPOCAMPUS, *aseg.AMYGDALA),
        *(*aseg.THALAMUS, *aseg.CAUDATE, *aseg.PUTAMEN, *aseg.PALLIDUM, *aseg.ACCUMBENS),
    ),
    "WM": (
        *(*aseg.CEREBRAL_WM, *aseg.CEREBELLAR_WM, *aseg.VENTRAL_DC),
        *(aseg.BRAINSTEM, aseg.WM_HYPOINTENSITY, *_UNPAIRED_WM),
    ),
    "CSF": (*aseg.VENTRICLES, *aseg.CHOROID_PLEXUS, aseg.CSF),
}
# Rounding and interpolation leave fractions this far beyond 0 and 1.
_SLACK = 0.05
# Of GM and WM. Hard labels of the same segmentation differ from its fractions only by ties.
_MOST_DIFFERING_SHARE = 0.001


@dataclass(frozen=True, eq=False)
class Repairs:
    """A given brain mask and segmentation, each on any grid in the scan's world."""

    mask: Volume | None = None
    tissues: GivenSegmentation | None = None


def read_repairs(files: Sequence[Scan]) -> tuple[Repairs, list[Finding]]:
    """Read the files that were handed in for a scan.

    Fractions come before labels of tissues, and those before an aseg, which adds its regions.
    """
    by_kind, findings = {kind_of(file): file for file in files}, []
    mask = _read(by_kind["mask"]) if "mask" in by_kind else None
    labelled = _from_labels(by_kind["tissues"]) if "tissues" in by_kind else None
    regional = _from_aseg(by_kind["aseg"]) if "aseg" in by_kind else None
    shares = _from_fractions({name: by_kind[name] for name in TISSUES if name in by_kind})
    if shares and labelled and _differ(shares, labelled.on(shares.grid)):
        findings.append(GIVEN_FILES_DIFFER.finding(name=by_kind["tissues"].relative.name))
    tissues = shares or labelled or regional
    if tissues and regional and tissues is not regional:
        tissues = replace(tissues, regions=regional.on(tissues.grid).regions)
    return Repairs(mask and Volume(mask.data >= 0.5, mask.grid), tissues), findings


def _read(file: Scan) -> Volume:
    volume = read_volume(file).volume
    if not (data := np.nan_to_num(volume.data)).any():
        raise _refusal(file, "is empty. Correct it, or take it away")
    return Volume(data, volume.grid)


def _from_fractions(files: dict[str, Scan]) -> GivenSegmentation | None:
    """Read the fractions, of which that of CSF may be missing."""
    if not files:
        return None
    if lacking := {"GM", "WM"} - files.keys():
        raise _refusal(
            next(iter(files.values())), f"needs the fraction of {min(lacking)} beside it"
        )
    maps = {name: _read(file) for name, file in files.items()}
    grid = maps["GM"].grid
    for name, fraction in maps.items():
        if fraction.data.shape != grid.shape or not np.allclose(
            fraction.grid.voxel_to_world, grid.voxel_to_world, atol=1e-3
        ):
            raise _refusal(files[name], "must lie on the grid of the fraction of GM")
        if fraction.data.min() < -_SLACK or fraction.data.max() > 1 + _SLACK:
            raise _refusal(
                files[name],
                f"reaches {np.abs(fraction.data).max():.3g}. Give fractions from 0 to 1",
            )
    gm, wm = (maps[name].data.clip(0, 1) for name in ("GM", "WM"))
    csf = maps["CSF"].data.clip(0, 1) if "CSF" in maps else 0 * gm
    return GivenSegmentation(gm=gm, wm=wm, csf=csf, voxel_to_world=grid.voxel_to_world)


def _from_labels(file: Scan) -> GivenSegmentation:
    labels = _whole_numbers(file)
    numbers = dict(zip(TISSUES, ([1], [2], [3]), strict=True))
    if table := names_table(file):
        rows = [row for _, row in table_rows(table.path, ["index"])]
        numbers = {name: [_index(table, x) for x in rows if _names(x, name)] for name in TISSUES}
    known = [0, *(number for of_tissue in numbers.values() for number in of_tissue)]
    if not (numbers["GM"] and numbers["WM"] and np.isin(labels.data, known).all()):
        raise _refusal(
            file,
            "must hold 1 for GM, 2 for WM and 3 for CSF, or have a table with the names GM, WM and "
            "CSF for all its numbers. FreeSurfer's labels need desc-aseg in their name",
        )
    gm, wm, csf = (_share(labels.data, numbers[name]) for name in TISSUES)
    return GivenSegmentation(gm=gm, wm=wm, csf=csf, voxel_to_world=labels.grid.voxel_to_world)


def _from_aseg(file: Scan) -> GivenSegmentation:
    """Read an aseg. Any parcellation in it counts from 1000 on the left and 2000 on the right."""
    labels = _whole_numbers(file)
    numbers = labels.data
    for cortex, thousands in zip(aseg.CORTEX, ((1, 11), (2, 12)), strict=True):
        numbers[np.isin(numbers // 1000, thousands)] = cortex
    if not all((numbers == number).any() for number in (*aseg.CORTEX, *aseg.CEREBRAL_WM)):
        raise _refusal(file, "lacks FreeSurfer's numbers for cortex and WM. Give an aseg")
    gm, wm, csf = (_share(numbers, _OF_ASEG[name]) for name in TISSUES)
    regions = np.where(np.isin(numbers, list(aseg.NAMES)), numbers, 0).astype(np.int16)
    return GivenSegmentation(
        gm=gm, wm=wm, csf=csf, voxel_to_world=labels.grid.voxel_to_world, regions=regions
    )


def _whole_numbers(file: Scan) -> Volume:
    volume = _read(file)
    if np.abs(volume.data - volume.data.round()).max() > _SLACK:
        raise _refusal(file, "holds fractions. Give labels, resampled by nearest neighbour")
    return Volume(volume.data.round().astype(np.int32), volume.grid)


def _share(labels: Array, numbers: Sequence[int]) -> Array:
    return np.isin(labels, numbers).astype(np.float32)


def _names(row: dict[str, str], tissue: str) -> bool:
    said = ("".join(filter(str.isalpha, row.get(key, ""))) for key in ("name", "abbreviation"))
    return any(word.lower() in _WORDS[tissue] for word in said)


def _index(table: Scan, row: dict[str, str]) -> int:
    if not row.get("index", "").isdecimal():
        raise _refusal(table, f"has the index {row.get('index')!r:.20}. Give a whole number")
    return int(row["index"])


def _differ(shares: GivenSegmentation, labelled: GivenSegmentation) -> bool:
    pairs = ((shares.gm, labelled.gm), (shares.wm, labelled.wm))
    # A label has over a third of its voxel, and a tissue with over two thirds has the label.
    count = sum(int((np.abs(share - label) > 0.7).sum()) for share, label in pairs)
    return bool(count > _MOST_DIFFERING_SHARE * (shares.gm + shares.wm).sum())


def _refusal(file: Scan, problem: str) -> UserError:
    return UserError(f"{file.path} {problem}.", ExitCode.BAD_DATA)
