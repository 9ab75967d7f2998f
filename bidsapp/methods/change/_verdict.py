"""Say when a comparison is doubtful, from the images alone."""

from collections.abc import Iterator, Sequence

import numpy as np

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
from bidsapp.methods.change._result import ChangeResult
from bidsapp.methods.change._visit import Visit


def judge_visits(visits: Sequence[Visit], names: Sequence[str]) -> Iterator[Finding]:
    digests = [visit.digest for visit in visits]
    if copies := [
        name for name, digest in zip(names, digests, strict=True) if digests.count(digest) > 1
    ]:
        yield SAME_SCAN.found(names=" and ".join(copies))
    contrasts = [visit.contrast for visit in visits]
    low, high = int(np.argmin(contrasts)), int(np.argmax(contrasts))
    if contrasts[high] > (1 + CHANGED_CONTRAST.high) * contrasts[low]:
        yield CHANGED_CONTRAST.found(
            weakest=contrasts[low], weak=names[low], strongest=contrasts[high], strong=names[high]
        )


def judge_change(
    change: ChangeResult, names: Sequence[str], *, holds_skull: bool
) -> Iterator[Finding]:
    skulls = [fit.skull_factor for fit in change.fits if fit.skull_factor]
    if not holds_skull or not skulls:
        reason = (
            "The skull is missing, cut off or unlike between the scans"
            if holds_skull
            else "The skull is free to grow, as in a child or without an age"
        )
        yield NO_SCANNER_SCALE.found(reason=reason)
    else:
        yield from LARGE_SCANNER_SCALE.test(max(skulls) / min(skulls) - 1)
    yield from PARTIAL_OVERLAP.test(change.in_view_share)
    worst = int(np.argmax([fit.residual for fit in change.fits]))
    yield from POOR_MATCH.test(change.fits[worst].residual, name=names[worst])
    yield from FOLDED_CHANGE.test(max(fit.folded_share for fit in change.fits))
