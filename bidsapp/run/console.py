"""Tell the user what happens: progress bars on a terminal, plain lines elsewhere and in the log."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress

from rich.console import Console
from rich.logging import RichHandler
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from bidsapp.dataset.privacy import without_paths
from bidsapp.errors import ExitCode, UserError
from bidsapp.stages.options import Options

_log = logging.getLogger("bidsapp")
_PLAIN = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%d %H:%M:%S")
_terminal = Console(stderr=True)
_bars = Progress(
    TextColumn("{task.fields[title]}", markup=False),
    BarColumn(20),
    TimeElapsedColumn(),
    "{task.description}",
    console=_terminal,
    transient=True,
    redirect_stdout=False,
)


class _LogFile(logging.FileHandler):
    def __init__(self, options: Options) -> None:
        self._places = options.places
        path = (
            options.output_dir
            / "logs"
            / f"{time.strftime('%Y%m%d-%H%M%S')}_{os.urandom(3).hex()}.log"
        )
        try:
            path.parent.mkdir(exist_ok=True)
            super().__init__(path, encoding="utf-8", errors="replace")
        except OSError as error:
            message = f"The log {path} cannot be created ({error.strerror})."
            raise UserError(message, ExitCode.CANNOT_CREATE_OUTPUT) from error
        self.setFormatter(_PLAIN)

    def format(self, record: logging.LogRecord) -> str:
        return without_paths(super().format(record), self._places)

    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported by the output that it stops, not by a traceback for each line."""


@contextmanager
def logging_to(options: Options) -> Iterator[None]:
    """Log to standard error, and in full to a file that no other job shares."""
    file = logging.NullHandler() if options.dry_run else _LogFile(options)
    screen: logging.Handler
    if sys.stderr.isatty():
        screen = RichHandler(console=_terminal, show_path=False, log_time_format="%H:%M:%S")
    else:
        screen = logging.StreamHandler(sys.stderr)
        screen.setFormatter(_PLAIN)
    screen.setLevel(logging.DEBUG if options.verbosity else logging.INFO)
    _log.setLevel(logging.DEBUG)
    for handler in (file, screen):
        _log.addHandler(handler)
    try:
        with _bars if sys.stderr.isatty() and not options.dry_run else nullcontext():
            yield
    finally:
        for handler in (file, screen):
            _log.removeHandler(handler)
            with suppress(OSError):
                handler.close()


@contextmanager
def progress_of(title: str) -> Iterator[Callable[[str, float], None]]:
    """Yield a function that takes the next step's name and the share that is done."""
    on_terminal = sys.stderr.isatty()
    task = _bars.add_task("", total=1, title=title, visible=False)

    def advance(step: str, share: float) -> None:
        _bars.update(task, completed=share, description=step, visible=True)
        _log.log(logging.DEBUG if on_terminal else logging.INFO, "%s: %s", title, step)

    try:
        yield advance
    finally:
        _bars.remove_task(task)
