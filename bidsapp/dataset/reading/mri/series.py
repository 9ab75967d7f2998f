"""Read a diffusion series with its gradient table, from one file or from its parts."""

import numpy as np

from bidsapp.checks.fibres import PARTS_JOINED, PARTS_RESAMPLED
from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.mri.gradients import GradientError, GradientTable, read_gradients
from bidsapp.dataset.reading.mri.nifti import LoadedImage, read_header, read_series
from bidsapp.dataset.scan import Scan
from bidsapp.methods import Finding
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.resample import Sampler


def read_table(scan: Scan, b0_threshold: float) -> GradientTable:
    """Read the gradient tables of a series' parts, and join them."""
    tables = []
    for part in scan.files:
        shape, frame = read_header(part, is_series=True)
        if (volumes := (*shape, 1)[3]) == 1 and not scan.parts:
            raise GradientError(f"{scan.relative} is one volume, such as a b=0 or a trace.")
        files = {kind: part.applicable(f".{kind}") for kind in ("bval", "bvec")}
        nearest = {kind: paths[-1] for kind, paths in files.items() if paths}
        tables.append(read_gradients(part, nearest, volumes, frame.voxel_to_world, b0_threshold))
    return GradientTable(
        np.concatenate([table.bvals for table in tables]),
        np.concatenate([table.directions for table in tables]),
        tuple(dict.fromkeys(finding for table in tables for finding in table.findings)),
    )


def read_whole_series(scan: Scan) -> LoadedImage:
    """Read and join a series' parts on the first one's grid.

    Directions are in the world, so they hold for resampled parts.
    """
    if len(scan.files) == 1:
        return read_series(scan.files[0])
    shapes, (frame, *_) = zip(
        *(read_header(part, is_series=True) for part in scan.files), strict=True
    )
    grid, findings, filled = Grid(shapes[0][:3], frame.voxel_to_world), [], 0
    # Part by part, so that the series is never in the memory twice.
    whole = np.empty((*grid.shape, sum((*shape, 1)[3] for shape in shapes)), np.float32, "F")
    for part, shape in zip(scan.files, shapes, strict=True):
        findings += _read_into(whole[..., filled:], part, grid)
        filled += (*shape, 1)[3]
    names = ", ".join(part.relative.name for part in scan.files)
    findings.append(PARTS_JOINED.finding(names=names))
    return LoadedImage(Volume(whole, grid), frame, tuple(dict.fromkeys(findings)))


def _read_into(target: Array, part: Scan, grid: Grid) -> list[Finding]:
    loaded = read_series(part)
    data, part_grid = loaded.volume.data, loaded.volume.grid
    if part_grid.coincides_with(grid):
        target[..., : data.shape[3]] = data
        return list(loaded.findings)
    for n in range(data.shape[3]):
        target[..., n] = Sampler(grid).linear(Volume(data[..., n], part_grid))
    return [PARTS_RESAMPLED.finding(part=part.relative), *loaded.findings]
