"""How a method says that a result is doubtful, or that there can be none."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """Something that the reader of a result should know.

    Attributes
    ----------
    code : str
        A stable name for scripts, such as ``"brain_cut_off"``.
    message : str
        What was found, what it affects and what to do.
    is_warning : bool
        True if the result is doubtful, False for a note.
    """

    code: str
    message: str
    is_warning: bool = True


class UnusableImageError(ValueError):
    """The image cannot give a result. The message says why."""
