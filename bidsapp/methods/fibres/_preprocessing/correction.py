"""Undo motion, eddy currents and susceptibility in one interpolation, and mend dark slices."""

from dataclasses import dataclass, field

import numpy as np

from bidsapp.checks import Finding
from bidsapp.checks.fibres import MOTION_UNCORRECTED
from bidsapp.compute.arrays import Array, Mask
from bidsapp.compute.threads import parallel_map
from bidsapp.methods._progress import Progress
from bidsapp.methods.fibres._distortion.acquisition import Acquisition
from bidsapp.methods.fibres._distortion.sources import estimate_distortion
from bidsapp.methods.fibres._distortion.susceptibility import Susceptibility
from bidsapp.methods.fibres._preprocessing.motion import (
    can_be_registered,
    displacements_mm,
    estimate_motion,
    turned,
)
from bidsapp.methods.fibres._preprocessing.warp import Warps
from bidsapp.methods.fibres._signal.dropouts import replace_dark_slices
from bidsapp.methods.fibres._table.gradients import Gradients
from bidsapp.volume.grid import Grid, Volume


@dataclass(eq=False)
class Correction:
    """What was done to a series, on its grid in RAS order.

    `table` is in the scanner's frame, and `poses` (N, 4, 4) are the head's. `replaced` (N, slices)
    marks the dark ones of the slices that were judged.
    """

    table: Gradients
    poses: Array
    motion_mm: Array | None = None
    eddy_mm: Array | None = None
    replaced: Mask | None = None
    judged_slices: int = 0
    susceptibility: Susceptibility = field(default_factory=Susceptibility)
    findings: list[Finding] = field(default_factory=list)

    @property
    def gradients(self) -> Gradients:
        """The table as the head felt it."""
        return turned(self.table, self.poses)


def correct_series(
    volumes: Array,
    grid: Grid,
    mask: Mask,
    gradients: Gradients,
    acquisition: Acquisition,
    t1w: Volume | None,
    with_motion: bool,
    progress: Progress,
) -> Correction:
    """`volumes` (N, X, Y, Z) change in place. The `acquisition`'s axes are those of `grid`."""
    axis = acquisition.phase_axis
    warps, is_whole = Warps.none(grid, axis, len(volumes)), can_be_registered(mask, grid)
    done = Correction(gradients, warps.poses)
    if with_motion:
        progress("correcting motion", 0.1)
        if is_whole:
            warps = estimate_motion(volumes, grid, mask, gradients, axis)
        else:
            done.findings.append(MOTION_UNCORRECTED.found())
        if acquisition.slice_axis is not None:
            done.replaced, done.judged_slices = replace_dark_slices(
                volumes, warps, mask, turned(gradients, warps.poses), acquisition.slice_axis
            )
        if is_whole:
            if done.replaced is not None and done.replaced.any():
                warps = estimate_motion(volumes, grid, mask, gradients, axis)
            done.motion_mm, eddy_mm = displacements_mm(warps, mask)
            done.poses, done.eddy_mm = warps.poses, None if axis is None else eddy_mm

    progress("estimating the distortion", 0.25)
    done.susceptibility = estimate_distortion(
        volumes, warps, mask, done.gradients, acquisition, t1w
    )
    done.findings += done.susceptibility.findings
    warps = warps.with_field(done.susceptibility.shift_mm)

    def resample(n: int) -> None:
        # The spline overshoots beside sharp edges, and no magnitude is negative.
        np.maximum(warps.corrected(volumes[n], n), 0, out=volumes[n])

    parallel_map(resample, [n for n in range(len(volumes)) if not warps.is_still(n)])
    return done
