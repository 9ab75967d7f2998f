"""Read bval and bvec files, as converters and spreadsheets write them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.dataset.scan import Scan
from bidsapp.dataset.text import read_text
from bidsapp.errors import ExitCode
from bidsapp.methods import Finding
from bidsapp.methods.fibres import world_directions
from bidsapp.volume.arrays import Array

# Three printed decimals change a vector's length by less.
_LENGTH_TOLERANCE = 0.01


class GradientError(Exception):
    """The table is missing or does not fit its image. The message names the file."""


@dataclass(frozen=True, eq=False)
class GradientTable:
    """`directions` (N, 3) are in world RAS."""

    bvals: Array
    directions: Array
    findings: tuple[Finding, ...]


def read_gradients(
    scan: Scan, files: Mapping[str, Path], volumes: int, voxel_to_world: Array, b0_threshold: float
) -> GradientTable:
    """`files` holds the paths that were found, under ``bval`` and ``bvec``."""
    for kind in ("bval", "bvec"):
        if kind not in files:
            raise GradientError(
                f"{scan.relative} has no {kind} file, beside it or in a folder above."
            )
    bval, bvec = (scan.shown(files[kind]) for kind in ("bval", "bvec"))
    bvals, bvecs = _numbers(files["bval"], bval), _numbers(files["bvec"], bvec)
    if 1 not in bvals.shape or bvals.size != volumes:
        raise GradientError(f"{bval} has {bvals.size} values, but the image has {volumes} volumes.")
    bvals = bvals.ravel()
    if not (np.isfinite(bvals) & (bvals >= 0)).all():
        raise GradientError(f"{bval} holds a b-value that is negative or no number.")
    if bvecs.shape != (3, volumes):
        bvecs = bvecs.T
    if bvecs.shape != (3, volumes):
        raise GradientError(
            f"{bvec} has {bvecs.shape[1]} rows of {bvecs.shape[0]} values, but the image needs "
            f"3 rows of {volumes}."
        )
    bvecs[:, bvals <= b0_threshold] = 0
    if not np.isfinite(bvecs).all():
        raise GradientError(f"{bvec} holds no number for the direction of a weighted volume.")
    lengths = np.linalg.norm(bvecs, axis=0)
    lengths, findings = lengths[lengths > 0], []
    if (np.abs(lengths - 1) > _LENGTH_TOLERANCE).any():
        message = (
            f"The vectors in {bvec} are {lengths.min():.2f} to {lengths.max():.2f} long, and were "
            "scaled to 1. If their length encodes the b-value, correct the bval file."
        )
        findings.append(Finding("bvec_not_unit", message))
    return GradientTable(bvals, world_directions(bvecs, voxel_to_world), tuple(findings))


def _numbers(path: Path, shown: str) -> Array:
    rows = []
    for number, line in enumerate(read_text(path, ExitCode.UNREADABLE_INPUT).splitlines(), 1):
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
        found = f"has rows of {lengths[0]} to {lengths[-1]} values" if rows else "is empty"
        raise GradientError(f"{shown} {found}.")
    return np.array(rows)
