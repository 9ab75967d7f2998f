"""Read bval and bvec files, as converters and spreadsheets write them."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidsapp.checks.fibres import GRADIENTS_AMBIGUOUS, GRADIENTS_NOT_ROTATED
from bidsapp.compute.arrays import Array
from bidsapp.dataset.names import parse_name
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.text import read_text
from bidsapp.errors import ExitCode
from bidsapp.methods import Finding
from bidsapp.methods.fibres import world_directions

# Tables in ms/µm² stay below this.
_LEAST_B = 20
# No scanner reaches this in s/mm².
_MOST_B = 1e6
_LONGEST_VECTOR = 1e6
# Several times a table of 2,000 volumes with all its decimals.
_MOST_CHARACTERS = 2**20


class GradientError(Exception):
    """The table is missing or does not fit its image. The message names the file."""


@dataclass(frozen=True, eq=False)
class GradientTable:
    """A table as it was read.

    `directions` (N, 3) are in world RAS, and as long as in the file.
    """

    bvals: Array
    directions: Array
    findings: tuple[Finding, ...]


def read_gradients(
    scan: Scan, files: Mapping[str, Path], volumes: int, voxel_to_world: Array, b0_threshold: float
) -> GradientTable:
    """Read and check a series' bval and bvec files.

    `files` holds the paths that were found, under ``bval`` and ``bvec``.
    """
    for kind in ("bval", "bvec"):
        if kind not in files:
            raise GradientError(
                f"{scan.relative} has no {kind} file, beside it or in a folder above."
            )
    bval, bvec = (scan.shown(files[kind]) for kind in ("bval", "bvec"))
    bvals, bvecs = read_bvals(scan, files["bval"], volumes), _numbers(files["bvec"], bvec)
    if (volumes, 3) == bvecs.shape != (3, 3):
        bvecs = bvecs.T
    if bvecs.shape != (3, volumes):
        raise GradientError(
            f"{bvec} has {bvecs.shape[0]} rows of {bvecs.shape[1]} values, but the image needs "
            f"3 rows of {volumes}."
        )
    if bvals.max() <= _LEAST_B and (np.nan_to_num(bvecs).any(axis=0) & (bvals > 0)).sum() >= 6:
        raise GradientError(
            f"The highest b-value in {bval} is {bvals.max():g}, so no volume is weighted. If the "
            "values are in ms/µm², multiply them by 1000: BIDS takes s/mm²."
        )
    bvecs[:, bvals <= b0_threshold] = 0
    if not (np.abs(bvecs) < _LONGEST_VECTOR).all():
        raise GradientError(
            f"{bvec} holds no number for the direction of a weighted volume, or a huge one. If "
            "the volume has no direction, write 0 0 0."
        )
    findings = tuple(_on_inheritance(scan, files))
    return GradientTable(bvals, world_directions(bvecs, voxel_to_world), findings)


def read_bvals(scan: Scan, path: Path, volumes: int) -> Array:
    """Read one b-value in s/mm² for each of the `volumes`."""
    bvals = _numbers(path, shown := scan.shown(path))
    if 1 not in bvals.shape:
        rows, columns = bvals.shape
        raise GradientError(
            f"{shown} has {rows} rows of {columns} values, but the image needs one of {volumes}."
        )
    if bvals.size != volumes:
        raise GradientError(
            f"{shown} has {bvals.size} values, but the image has {volumes} volumes."
        )
    if not (np.isfinite(bvals) & (bvals >= 0)).all():
        raise GradientError(f"{shown} holds a b-value that is negative or no number.")
    if bvals.max() >= _MOST_B:
        raise GradientError(
            f"The highest b-value in {shown} is {bvals.max():g}. If the values are in s/m², divide "
            "them by a million: BIDS takes s/mm²."
        )
    return bvals.ravel()


def judge_inherited(findings: Iterable[Finding], *, is_aligned: bool) -> Iterator[Finding]:
    """Pass the table's findings on, with an inherited table cleared if the image confirms it."""
    for finding in findings:
        if finding.code == GRADIENTS_NOT_ROTATED.code and is_aligned:
            message = f"{finding.message} But it fits the image, to within about 6°."
            yield replace(finding, is_warning=False, message=message)
        else:
            yield finding


def _on_inheritance(scan: Scan, files: Mapping[str, Path]) -> Iterator[Finding]:
    for kind in ("bval", "bvec"):
        used, keys = files[kind], parse_name(files[kind].name).entities.keys()
        for other in scan.applicable(f".{kind}"):
            if other.parent == used.parent and not parse_name(other.name).entities.keys() <= keys:
                first, second = scan.shown(used), scan.shown(other)
                tables = _numbers(used, first), _numbers(other, second)
                if not np.array_equal(*tables, equal_nan=True):
                    raise GradientError(
                        f"Both {first} and {second} apply to {scan.relative}, and they differ. "
                        "BIDS allows one in a folder: keep the right one, under the image's name."
                    )
                yield GRADIENTS_AMBIGUOUS.finding(is_warning=False, used=first, other=second)
    keys = parse_name(files["bvec"].name).entities.keys()
    if {"space", "desc"} & (scan.name.entities.keys() - keys):
        yield GRADIENTS_NOT_ROTATED.finding(table=scan.shown(files["bvec"]))


def _numbers(path: Path, shown: str) -> Array:
    rows, text = [], read_text(path, ExitCode.UNREADABLE_INPUT)
    if len(text) > _MOST_CHARACTERS:
        raise GradientError(f"{shown} has {len(text):,} characters, so it is no gradient table.")
    for number, line in enumerate(text.splitlines(), 1):
        line = line.partition("#")[0].replace('"', "").replace("\N{MINUS SIGN}", "-").strip()
        # A comma inside a number is a decimal one if something else parts the numbers.
        if "." not in line and re.search(r"\d\s*;|\d\s+[-+\d]", line):
            line = re.sub(r"(?<=\d),(?=\d)", ".", line)
        try:
            rows += [[float(word) for word in re.split(r"[\s,;]+", line) if word]]
        except ValueError as error:
            message = f"{shown} holds text that is no number in line {number}: {line[:40]!r}."
            raise GradientError(message) from error
    rows = [row for row in rows if row]
    if len(lengths := sorted({len(row) for row in rows})) != 1:
        fault = f"has rows of {lengths[0]} to {lengths[-1]} values" if rows else "is empty"
        raise GradientError(f"{shown} {fault}.")
    return np.array(rows)
