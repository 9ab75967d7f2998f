"""Private: failures that users can act on, with the exit codes of the BIDS App specification."""

from collections.abc import Iterable
from enum import IntEnum


class ExitCode(IntEnum):
    SUCCESS = 0
    FAILURE = 1
    INVALID_DATASET = 16
    UNKNOWN_LEVEL = 17
    NOTHING_SELECTED = 18
    TWO_INVOCATIONS = 19
    USAGE = 64
    BAD_DATA = 65
    UNREADABLE_INPUT = 66
    CANNOT_CREATE_OUTPUT = 73
    WRITE_ERROR = 74
    TEMPORARY_FAILURE = 75
    INTERRUPTED = 130


class UserError(Exception):
    """The message names the file or argument, what was found and what to do."""

    def __init__(self, message: str, exit_code: ExitCode) -> None:
        super().__init__(message)
        self.exit_code = exit_code


def summary_code(codes: Iterable[ExitCode]) -> ExitCode:
    """If all failures have one cause, the code names it."""
    failures = set(codes) - {ExitCode.SUCCESS}
    return ExitCode.FAILURE if len(failures) > 1 else max(failures, default=ExitCode.SUCCESS)
