"""The comparison's settings, the order of its steps, and its warnings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from bidsapp.checks import Finding
from bidsapp.checks.change import (
    CHANGED_CONTRAST,
    FOLDED_CHANGE,
    LARGE_SCANNER_SCALE,
    NO_SCANNER_SCALE,
    PARTIAL_OVERLAP,
    POOR_MATCH,
    SAME_SCAN,
)
from bidsapp.methods._parameters import require_choice, require_flag
from bidsapp.methods._progress import Progress, silent
from bidsapp.methods.change._mean_space import find_mean_space
from bidsapp.methods.change._result import ChangeResult, VisitFit, steady_jacobian
from bidsapp.methods.change._visit import Visit, fuse_regions, fuse_tissue
from bidsapp.methods.change._volumes import VolumeLedger, measure_borders
from bidsapp.methods.change._warps import match_visits, samplers_onto

_GROWN_YEARS = 20


@dataclass(frozen=True, kw_only=True)
class ChangeSettings:
    """The parameters of the comparison. The defaults suit every ordinary study.

    Attributes
    ----------
    scanner_scale : {"auto", "skull", "none"}
        "skull" takes a change in the skull's size for the scanner's. "auto" does so unless the
        participant's age is under 20.
    leave_out_poor : bool
        Whether the stage leaves out a scan that is much poorer than the participant's best.
        `measure_change` compares all that it is given.
    """

    scanner_scale: str = "auto"
    leave_out_poor: bool = True

    def __post_init__(self) -> None:
        require_choice(self, "scanner_scale", ("auto", "skull", "none"))
        require_flag(self, "leave_out_poor")

    def holds_skull(self, age_years: float | None) -> bool:
        """Say whether the skull of a person of this age is taken to keep its size."""
        if self.scanner_scale == "auto":
            # Without an age, a child's growth could not be told from the scanner's drift.
            return age_years is not None and age_years >= _GROWN_YEARS
        return self.scanner_scale == "skull"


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


def judge_visits(visits: Sequence[Visit], names: Sequence[str]) -> Iterator[Finding]:
    """Warn of scans that are copies of each other, or differ in contrast."""
    digests = [visit.digest for visit in visits]
    if copies := [
        name for name, digest in zip(names, digests, strict=True) if digests.count(digest) > 1
    ]:
        yield SAME_SCAN.finding(names=" and ".join(copies))
    contrasts = [visit.contrast for visit in visits]
    low, high = int(np.argmin(contrasts)), int(np.argmax(contrasts))
    if contrasts[high] > (1 + CHANGED_CONTRAST.high) * contrasts[low]:
        yield CHANGED_CONTRAST.finding(
            weakest=contrasts[low], weak=names[low], strongest=contrasts[high], strong=names[high]
        )


def judge_change(
    change: ChangeResult, names: Sequence[str], *, holds_skull: bool
) -> Iterator[Finding]:
    """Warn of the scanner's scale, a partial overlap, a large residual and a folded warp."""
    skulls = [fit.skull_factor for fit in change.fits if fit.skull_factor]
    if not holds_skull or not skulls:
        reason = (
            "The skull is missing, cut off or unlike between the scans"
            if holds_skull
            else "The skull is free to grow, as in a child or without an age"
        )
        yield NO_SCANNER_SCALE.finding(reason=reason)
    else:
        yield from LARGE_SCANNER_SCALE.test(max(skulls) / min(skulls) - 1)
    yield from PARTIAL_OVERLAP.test(change.in_view_share)
    worst = int(np.argmax([fit.residual for fit in change.fits]))
    yield from POOR_MATCH.test(change.fits[worst].residual, name=names[worst])
    yield from FOLDED_CHANGE.test(max(fit.folded_share for fit in change.fits))
