"""One set of tissue maps and labels for the person, from those of all scans alike."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.change._visit import STEPS, Visit
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume, bounding_box
from bidsapp.volume.resample import Sampler
from bidsapp.volume.spline import Spline

# Two scans that disagree tie, and the neighbours' votes decide. They count this much.
_TIE_SIGMA_MM, _TIE_WEIGHT, _TIE_MARGIN_VOXELS = 1.0, 0.9, 3


@dataclass(frozen=True, eq=False)
class MeanAnatomy:
    """`lesions` are those of any scan. `in_view` is where every scan's field of view reaches."""

    grid: Grid
    gm: Array
    wm: Array
    lesions: Mask
    in_view: Mask


def fuse_tissue(
    visits: Sequence[Visit], samplers: Iterable[Sampler], *, sharp: bool
) -> MeanAnatomy:
    """`sharp` interpolates by splines, which keeps the sulci as open as they are in the scans."""
    for n, (visit, sampler) in enumerate(zip(visits, samplers, strict=True)):
        if not n:
            grid = sampler.target
            totals, count = np.zeros((2, *grid.shape), np.float32), np.zeros(grid.shape, np.float32)
            lesions = np.zeros(grid.shape, bool)
        parts = np.stack([visit.gm, visit.wm])
        warped = sampler.channels(parts, visit.grid, 0.0)
        for total, part, linear in zip(totals, parts, warped, strict=True):
            total += (
                Spline(Volume(part, visit.grid)).sampled(sampler, linear > 0) if sharp else linear
            )
        count += sampler.inside(visit.grid)
        lesions |= sampler.linear(Volume(visit.lesions, visit.grid)) > 0.5
    totals /= STEPS * np.maximum(count, 1)
    wm = np.clip(totals[1], 0, 1)
    return MeanAnatomy(grid, np.clip(totals[0], 0, 1 - wm), wm, lesions, count == len(visits))


def fuse_regions(visits: Sequence[Visit], samplers: Iterable[Sampler]) -> Array:
    """The label that most scans give each voxel."""
    ballots = [
        sampler.labels(Volume(visit.regions, visit.grid)).astype(np.uint8)
        for visit, sampler in zip(visits, samplers, strict=True)
    ]
    regions, best = np.zeros_like(ballots[0]), np.zeros(ballots[0].shape, np.float32)
    for number in (0, *aseg.NAMES):
        votes = np.zeros(regions.shape, np.uint16)
        for ballot in ballots:
            votes += ballot == number
        if votes.any():
            box = bounding_box(votes > 0, _TIE_MARGIN_VOXELS)
            score = votes[box] + _TIE_WEIGHT / len(ballots) * gaussian(votes[box], _TIE_SIGMA_MM)
            regions[box][score > best[box]] = number
            np.maximum(best[box], score, out=best[box])
    return regions
