"""Run what the arguments ask for, and turn every way of ending into an exit code."""

import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from bidsapp.cli._arguments import make_parser, parse
from bidsapp.cli._boutiques import arguments_of, describe_app
from bidsapp.dataset.text import json_text
from bidsapp.errors import ExitCode, UserError
from bidsapp.stages.options import Options


class _TerminatedError(BaseException):
    """SIGTERM. Like Ctrl-C, it passes the handlers that contain a scan's failure."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run Kopfwerk as the `kopfwerk` command does.

    Parameters
    ----------
    arguments : sequence of str, optional
        The words after the command's name. By default, those of this process.

    Returns
    -------
    int
        The exit code, which is 0 for success.
    """
    try:
        with _ending_cleanly():
            return int(_run(sys.argv[1:] if arguments is None else arguments))
    except UserError as error:
        print(f"kopfwerk: {error}", file=sys.stderr)
        return int(error.exit_code)
    except (KeyboardInterrupt, _TerminatedError) as stop:
        print("kopfwerk: interrupted. The same command resumes the run.", file=sys.stderr)
        is_key = isinstance(stop, KeyboardInterrupt)
        return int(ExitCode.INTERRUPTED if is_key else ExitCode.TEMPORARY_FAILURE)
    except SystemExit as finished:  # --help and --version
        return int(finished.code or 0)


def _run(arguments: Sequence[str]) -> ExitCode:
    parser = make_parser()
    given = parse(parser, arguments)
    if invocation := given.pop("invocation"):
        given = parse(parser, arguments_of(invocation, parser))
        del given["invocation"]
    if given.pop("describe"):
        print(json_text(describe_app(parser)), end="")
        return ExitCode.SUCCESS
    from bidsapp.run.launch import launch, launch_demo  # --help does without them

    if demo_dir := given.pop("demo"):
        given.update(bids_dir=demo_dir / "bids", output_dir=demo_dir / "derivatives")
        return launch_demo(Options(**given))
    return launch(Options(**given))


@contextmanager
def _ending_cleanly() -> Iterator[None]:
    """Turn SIGTERM into an exception.

    Schedulers send SIGTERM, which a container's first process would otherwise ignore.
    """

    def terminate(*_: Any) -> NoReturn:
        raise _TerminatedError

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier or signal.SIG_DFL)
