"""Files under git-annex or DataLad: links to content that is read-only, and may not be here."""

from collections.abc import Iterable
from pathlib import Path

from bidsapp.errors import ExitCode, UserError


def is_unfetched(path: Path) -> bool:
    """Tell whether the path is a link whose content is not here."""
    return path.is_symlink() and not path.exists()


def is_tracked(path: Path) -> bool:
    """Tell whether a file exists, be it only as a link without its content."""
    return path.is_file() or is_unfetched(path)


def require_fetched(paths: Iterable[Path]) -> None:
    """Refuse links without their content, and say how to fetch it."""
    if absent := [path for path in paths if is_unfetched(path)]:
        first = absent[0]
        more, wanted = (
            (f", as are {len(absent) - 1} more", first.parent) if absent[1:] else ("", first)
        )
        raise UserError(
            f"{first} is a link whose content is not here{more}. Fetch it: datalad get {wanted}",
            ExitCode.UNREADABLE_INPUT,
        )
