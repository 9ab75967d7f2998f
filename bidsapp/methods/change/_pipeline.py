"""The order of the steps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from bidsapp.checks.change import LARGE_SCANNER_SCALE
from bidsapp.methods._progress import Progress, silent
from bidsapp.methods.change._anatomy import fuse_regions, fuse_tissue
from bidsapp.methods.change._borders import measure_borders
from bidsapp.methods.change._mean_space import find_mean_space
from bidsapp.methods.change._result import ChangeResult, VisitFit, steady_jacobian
from bidsapp.methods.change._settings import ChangeSettings
from bidsapp.methods.change._verdict import judge_change, judge_visits
from bidsapp.methods.change._visit import Visit
from bidsapp.methods.change._volumes import VolumeLedger
from bidsapp.methods.change._warps import match_visits, samplers_onto


def measure_change(
    visits: Sequence[Visit],
    *,
    age_years: float | None = None,
    names: Sequence[str] | None = None,
    settings: ChangeSettings | None = None,
    progress: Progress | None = None,
) -> ChangeResult:
    """Compare one person's scans by groupwise registration and the boundary shift integral.

    No scan is preferred, and their order changes no number. All are taken to show one person.

    Parameters
    ----------
    visits : sequence of Visit
        Two or more.
    age_years : float, optional
        The person's age at any scan. From 20 on, a change in the skull's size is taken for the
        scanner's and removed, unless it is larger than a scanner drifts.
    names : sequence of str, optional
        What the findings call the scans. The default is "scan 1", "scan 2" and so on.
    settings : ChangeSettings, optional
    progress : callable, optional
        Called before each step with its name and the share of the work that is done.
    """
    if len(visits) < 2:
        raise ValueError(f"visits must hold two or more scans, got {len(visits)}.")
    if names is None:
        names = [f"scan {n + 1}" for n in range(len(visits))]
    elif len(names) != len(visits):
        raise ValueError(f"names must name each of the {len(visits)} visits, got {len(names)}.")
    holds_skull = (settings or ChangeSettings()).holds_skull(age_years)
    change = _compare(visits, holds_skull, progress or silent)
    findings = (*judge_visits(visits, names), *judge_change(change, names, holds_skull=holds_skull))
    return replace(change, findings=findings)


def _compare(visits: Sequence[Visit], holds_skull: bool, progress: Progress) -> ChangeResult:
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
        anatomy = fuse_tissue(visits, samplers_onto(grid, warps), sharp=True)
        regions = fuse_regions(visits, samplers_onto(grid, warps))
        borders = measure_borders(match, anatomy, regions)
        ledger, brain = VolumeLedger(anatomy, regions, borders), anatomy.gm + anatomy.wm > 0.5
        fits = []
        for n in np.argsort(order).tolist():
            skull = skulls[n] if skulls else None
            steady = space.by_skull[n] if space.by_skull and holds_skull else space.rigid[n]
            jacobian = steady_jacobian(warps[n], steady, grid)
            # Without a skull to measure, a growing one is taken to grow as its brain does.
            growth = 1.0 if holds_skull else skull or float(np.linalg.det(space.by_brain[n]))
            fit = VisitFit(
                number=n,
                warp=warps[n],
                steady_to_scan=steady,
                skull_factor=skull,
                volumes=ledger.volumes(n, jacobian, growth),
                residual=match.unexplained(n),
                folded_share=float((jacobian[brain] <= 0).mean()),
            )
            fits.append(fit)
        to_mean = [
            linalg.solve(pose, visit.template_to_world)
            for pose, visit in zip(space.by_brain, visits, strict=True)
        ]
    return ChangeResult(
        anatomy=anatomy,
        regions=regions,
        grey_owner=ledger.grey_owner,
        borders=borders,
        template_to_mean=np.mean(to_mean, axis=0),
        fits=fits,
        in_view_share=float(anatomy.in_view[brain].mean()),
        is_rescaled=holds_skull and bool(skulls),
        findings=(),
    )
