"""A process that computes. If it is killed, the run goes on and says so.

Requests and answers are pickled through its standard input and output. `multiprocessing` would not
do: it runs the user's script again in the child, cannot start one from a worker of the user's own
pool, and gives it no environment of its own, which glibc reads before Python starts.
"""

import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from queue import SimpleQueue
from typing import IO, Any, TypeVar, cast

from bidsapp.errors import ExitCode, UserError
from bidsapp.stages.options import Options

_Result = TypeVar("_Result")
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class WorkerLostError(UserError):
    """The process ended in the middle of a call."""


class Worker:
    """A worker process, which starts on its first call and again after it was lost."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        self._environment = environment
        self._process: subprocess.Popen[bytes] | None = None
        self._is_stopped, self._lock = False, threading.Lock()

    def call(
        self, function: Callable[..., _Result], *arguments: Any, **callbacks: Callable[..., Any]
    ) -> _Result:
        """Run a module's function in the worker, and return its result.

        The function gets the `callbacks` as keyword arguments, and they run in this process.
        """
        process = self._started()
        assert process.stdin
        assert process.stdout
        with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
            _send(process.stdin, (function, arguments, list(callbacks)))
            while True:
                match pickle.load(process.stdout):
                    case "result", result:
                        return cast(_Result, result)
                    case "log", name, level, text:
                        logging.getLogger(name).log(level, "%s", text)
                    case "callback", name, values:
                        _send(process.stdin, callbacks[name](*values))
        self._process = None
        raise _explain(_end(process))

    def stop(self) -> None:
        """Kill it for good. A call that is under way raises `WorkerLostError`."""
        with self._lock:
            self._is_stopped = True
            if process := self._process:
                process.kill()

    def close(self) -> None:
        self.stop()
        if self._process:
            _end(self._process)

    def _started(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._is_stopped:
                raise WorkerLostError("The run was stopped.", ExitCode.TEMPORARY_FAILURE)
            if self._process is None:
                isolation = ["-I"] if sys.flags.isolated else []
                self._process = subprocess.Popen(
                    [sys.executable, *isolation, "-c", _START, *sys.path],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env={**os.environ, **self._environment},
                )
            return self._process


# What a worker is called for. Only there do these import the code, so the scheduler stays light.


def run_task(*arguments: Any, **callbacks: Any) -> ExitCode | None:
    from bidsapp.run import execution

    return execution.run_task(*arguments, **callbacks)


def write_report(options: Options, label: str) -> ExitCode | None:
    from bidsapp.run import reporting

    return reporting.write_report(options, label)


def serve() -> None:
    """Answer calls, on the worker's side."""
    # Ctrl-C reaches every process of the terminal. The parent then stops this one.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = _Parent()
    log = logging.getLogger("bidsapp")
    log.setLevel(logging.DEBUG)
    log.addHandler(parent)
    while True:
        function, arguments, callbacks = parent.messages.get()
        keywords = {name: parent.callback(name) for name in callbacks}
        parent.tell("result", function(*arguments, **keywords))


class _Parent(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.messages: SimpleQueue[Any] = SimpleQueue()
        self._turn = threading.RLock()
        self._pipe = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)  # What a library prints must not get among the answers.
        threading.Thread(target=self._listen, daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        self.tell("log", record.name, record.levelno, self.format(record))

    def tell(self, *message: Any) -> None:
        with self._turn:
            try:
                _send(self._pipe, message)
            except BrokenPipeError:
                os._exit(1)

    def callback(self, name: str) -> Callable[..., Any]:
        def ask(*values: Any) -> Any:
            with self._turn:
                self.tell("callback", name, values)
                return self.messages.get()

        return ask

    def _listen(self) -> None:
        """Queue the parent's messages, and exit with it: an orphan would write beside a new run."""
        try:
            with os.fdopen(os.dup(0), "rb") as pipe:
                while True:
                    self.messages.put(pickle.load(pipe))
        finally:
            os._exit(1)


def _send(pipe: IO[bytes], message: Any) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def _end(process: subprocess.Popen[bytes]) -> int:
    # A worker that fails in Python closes its pipe a moment before it exits.
    with suppress(subprocess.TimeoutExpired):
        process.wait(timeout=5)
    process.kill()
    with suppress(BrokenPipeError), process:
        return process.wait()
    return process.returncode


def _explain(status: int) -> WorkerLostError:
    names = {-number.value: number.name for number in signal.Signals}
    cause, code = names.get(status, f"exit status {status}"), ExitCode.TEMPORARY_FAILURE
    if cause == "SIGKILL":
        advice = "Most likely memory ran out. Give the job more, or state its limit with --mem-mb."
    elif cause in ("SIGTERM", "SIGHUP", "SIGXCPU"):
        advice = "A time limit or a person stopped it. The same command resumes the run."
    else:
        advice, code = "This is a fault in Kopfwerk; please report it.", ExitCode.FAILURE
    return WorkerLostError(f"The worker process was killed ({cause}). {advice}", code)
