"""The order of the steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from bidsapp.checks.change import LARGE_SCANNER_SCALE
from bidsapp.compute.arrays import Array
from bidsapp.methods._progress import Progress, silent
from bidsapp.methods.change._anatomy import Anatomy, fuse_regions, fuse_tissue
from bidsapp.methods.change._borders import Borders, measure_borders
from bidsapp.methods.change._mean_space import find_mean_space
from bidsapp.methods.change._visit import Visit
from bidsapp.methods.change._volumes import Ledger, Volumes
from bidsapp.methods.change._warps import Warps, match_visits
from bidsapp.registration.deformation import jacobian_determinant
from bidsapp.volume.grid import Volume, transform_points
from bidsapp.volume.resample import Sampler, sample_points


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """How the person's mean brain lies in one scan.

    Attributes
    ----------
    steady_to_scan : (4, 4) ndarray
        From the mean space into the scan: its pose and the scanner's scale, but no change.
    skull_factor : float or None
        The volume that the skull encloses in this scan, over its mean.
    misfit : float
        What the warp leaves unexplained, over the contrast between CSF and WM.
    """

    number: int
    warps: Warps
    steady_to_scan: Array
    skull_factor: float | None
    volumes: Volumes
    misfit: float
    folded_share: float

    def carried_mm(self, points_mm: Array) -> Array:
        """Where points of the mean brain (N, 3) have moved to, without the pose and the scale."""
        field_mm, grid = self.warps.fields_mm[self.number], self.warps.field_grid
        shift_mm = np.column_stack([sample_points(Volume(x, grid), points_mm) for x in field_mm])
        to_steady = np.linalg.inv(self.steady_to_scan) @ self.warps.affines[self.number]
        return transform_points(to_steady, points_mm + shift_mm)


@dataclass(frozen=True, eq=False, kw_only=True)
class Change:
    """`fits` are in the order of the scans that were given. `borders` go by each fit's `number`.

    `in_view_share` is the part of the brain that every scan shows. `grey_owner` holds, for each
    voxel, the nearest grey structure. With `is_rescaled`, the skull's change was taken out.
    """

    anatomy: Anatomy
    regions: Array
    grey_owner: Array
    borders: Borders
    template_to_mean: Array
    fits: list[Fit]
    in_view_share: float
    is_rescaled: bool

    def jacobian(self, fit: Fit) -> Array:
        """The scan's volume per volume of the mean brain, without the scanner's scale."""
        return _jacobian(fit.warps.sampler(fit.number, self.anatomy.grid), fit.steady_to_scan)


def measure_change(
    visits: Sequence[Visit], *, holds_skull: bool = True, progress: Progress = silent
) -> Change:
    """Compare two or more scans of one person.

    With `holds_skull`, a change in the skull's size is the scanner's, and is taken out, unless
    it is larger than a scanner drifts.
    """
    # Every step treats the scans alike. In an order of their own, they also round alike.
    order = sorted(range(len(visits)), key=lambda n: visits[n].digest)
    visits = [visits[n] for n in order]
    with threadpool_limits(1, user_api="blas"):
        progress("finding the mean position", 0.0)
        space = find_mean_space(visits)
        skulls = [float(np.linalg.det(pose)) for pose in space.by_skull or ()]
        if skulls and LARGE_SCANNER_SCALE.fails(max(skulls) / min(skulls) - 1):
            holds_skull = False
        progress("warping the sessions", 0.2)
        match = match_visits(visits, space)
        progress("measuring volumes", 0.8)
        warps, grid = match.warps, space.grid
        anatomy = fuse_tissue(visits, warps.samplers(grid), sharp=True)
        regions = fuse_regions(visits, warps.samplers(grid))
        borders = measure_borders(match, anatomy, regions)
        ledger, brain = Ledger(anatomy, regions, borders), anatomy.gm + anatomy.wm > 0.5
        fits = []
        for n in np.argsort(order).tolist():
            skull = skulls[n] if skulls else None
            steady = space.by_skull[n] if space.by_skull and holds_skull else space.rigid[n]
            jacobian = _jacobian(warps.sampler(n, grid), steady)
            # Without a skull to measure, a growing one is taken to grow as its brain does.
            growth = 1.0 if holds_skull else skull or float(np.linalg.det(space.by_brain[n]))
            fit = Fit(
                number=n,
                warps=warps,
                steady_to_scan=steady,
                skull_factor=skull,
                volumes=ledger.volumes(n, jacobian, growth),
                misfit=match.unexplained(n),
                folded_share=float((jacobian[brain] <= 0).mean()),
            )
            fits.append(fit)
        to_mean = [
            linalg.solve(pose, visit.template_to_world)
            for pose, visit in zip(space.by_brain, visits, strict=True)
        ]
    return Change(
        anatomy=anatomy,
        regions=regions,
        grey_owner=ledger.grey_owner,
        borders=borders,
        template_to_mean=np.mean(to_mean, axis=0),
        fits=fits,
        in_view_share=float(anatomy.in_view[brain].mean()),
        is_rescaled=holds_skull and bool(skulls),
    )


def _jacobian(sampler: Sampler, steady_to_scan: Array) -> Array:
    assert sampler.displacement_mm is not None
    scale = np.float32(np.linalg.det(sampler.affine) / np.linalg.det(steady_to_scan))
    return jacobian_determinant(sampler.displacement_mm, sampler.target.spacing_mm) * scale
