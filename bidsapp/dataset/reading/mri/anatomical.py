"""Read an anatomical scan as one image: its echoes combined, and its head in one piece."""

from dataclasses import replace

import numpy as np

from bidsapp.checks.mri_files import WRAP_AROUND
from bidsapp.checks.tissue import ECHOES_COMBINED
from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.mri.nifti import LoadedImage, read_volume
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.volume.grid import Volume
from bidsapp.volume.wrap_around import find_rolls, roll


def read_echoes(scan: Scan) -> LoadedImage:
    """Read a scan's one file, or the root mean square of its echoes (van der Kouwe et al. 2008)."""
    first, *others = scan.files
    loaded = read_volume(first)
    if not others:
        return loaded
    grid, findings = loaded.volume.grid, list(loaded.findings)
    squares = np.square(loaded.volume.data, out=loaded.volume.data)
    for echo in others:
        further = read_volume(echo)
        if not further.volume.grid.coincides_with(grid):
            raise UserError(
                f"{echo.relative} lies on another grid than {first.relative.name}, so they are no "
                "echoes of one acquisition. Give each acquisition its own acq or run.",
                ExitCode.BAD_DATA,
            )
        squares += np.square(further.volume.data)
        findings += further.findings
    names = ", ".join(echo.relative.name for echo in scan.files)
    by_code = {finding.code: finding for finding in reversed(findings)}
    combined = Volume(np.sqrt(squares / np.float32(len(scan.files))), grid)
    notes = (ECHOES_COMBINED.finding(names=names), *reversed(by_code.values()))
    return replace(loaded, volume=combined, findings=notes)


def read_companion(scan: Scan) -> LoadedImage:
    """Read an image whose grid no output keeps, so that any wrap-around can be undone."""
    loaded = read_volume(scan, brightest_echo=scan.suffix == "PDT2")
    return _rolled(loaded, find_rolls(loaded.volume))


def _rolled(loaded: LoadedImage, voxels: Array) -> LoadedImage:
    """Roll the image by so many voxels along each axis, and note it."""
    if not voxels.any():
        return loaded
    volume = roll(loaded.volume, voxels)
    frame = replace(loaded.frame, voxel_to_world=volume.grid.voxel_to_world)
    note = WRAP_AROUND.finding(float(np.abs(voxels * volume.grid.spacing_mm).max()))
    return LoadedImage(volume, frame, (*loaded.findings, note))
