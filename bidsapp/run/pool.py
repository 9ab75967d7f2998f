"""Process scans side by side, each in a worker, and close a participant after the last."""

import logging
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from bidsapp.compute.resources import worker_environment
from bidsapp.dataset.records import read_record, remove_leftovers
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.writing.status import write_status
from bidsapp.errors import ExitCode, UserError, summary_code
from bidsapp.planning.plan import without_blocked
from bidsapp.run.bookkeeping import delete_spare_files, note_status
from bidsapp.run.budget import Budget
from bidsapp.run.console import progress_of
from bidsapp.run.worker import Worker, WorkerLostError, run_task, write_report
from bidsapp.stages.declaration import Task
from bidsapp.stages.options import Options

_log = logging.getLogger(__name__)


class Participant:
    """A participant's tasks, and how far they have got.

    `left` counts the scans that have not ended. `done` holds each scan's finished stages.
    """

    def __init__(self, label: str, tasks: Sequence[Task]) -> None:
        self.label, self.tasks = label, tasks
        self.by_scan: dict[Scan, list[Task]] = {}
        for task in (task for task in tasks if not task.stage.is_longitudinal):
            self.by_scan.setdefault(task.scan, []).append(task)
        self.longitudinal = [task for task in tasks if task.stage.is_longitudinal]
        self.left = len(self.by_scan) or 1
        self.done: set[tuple[Scan, str]] = set()
        self.codes: list[ExitCode] = []


class Pool:
    """The workers of a run.

    This process only schedules, with a thread for each worker. `codes` has one for each task.
    """

    def __init__(self, options: Options, settings: Mapping[str, Any], budget: Budget) -> None:
        self.codes: list[ExitCode] = []
        self._options, self._settings = options, settings
        self._budget, self._started = budget, time.time()
        self._lock, self._stopped = threading.Lock(), threading.Event()
        self._open: set[Participant] = set()

    def run(self, participants: Iterator[Participant]) -> None:
        """Run all tasks of these participants.

        They are drawn one by one, so a large dataset starts at once and takes no memory.
        """
        tasks = (
            (participant, of_scan)
            for participant in participants
            for of_scan in participant.by_scan.values() or [[]]
        )
        first = list(islice(tasks, self._budget.most_workers))
        self._tasks = chain(first, tasks)
        workers = [Worker(worker_environment(self._budget.most_threads)) for _ in first]
        for worker in workers:
            self._budget.release(worker)
        try:
            with ThreadPoolExecutor(self._budget.most_workers) as executor:
                try:
                    lanes = [executor.submit(self._keep_busy, worker) for worker in workers]
                    for lane in wait(lanes, return_when=FIRST_EXCEPTION).done:
                        lane.result()
                finally:
                    self._stopped.set()
                    for worker in workers:
                        worker.stop()
        finally:
            for participant in self._open:
                self._write_status(participant, "interrupted", ExitCode.TEMPORARY_FAILURE)

    def _keep_busy(self, worker: Worker) -> None:
        try:
            while drawn := self._next_scan():
                participant, tasks = drawn
                self._run_in_turn(worker, participant, tasks)
                with self._lock:
                    participant.left -= 1
                    is_last = not participant.left
                if is_last:
                    self._run_in_turn(worker, participant, participant.longitudinal)
                    self._close(worker, participant)
        except WorkerLostError:
            if not self._stopped.is_set():
                raise
        finally:
            worker.close()
            self._budget.leave(worker)

    def _next_scan(self) -> tuple[Participant, list[Task]] | None:
        with self._lock:
            drawn = None if self._stopped.is_set() else next(self._tasks, None)
            if drawn and (participant := drawn[0]) not in self._open:
                self._open.add(participant)
                for scan in dict.fromkeys(task.scan for task in participant.tasks):
                    remove_leftovers(self._options.output_dir, scan, before=self._started)
                self._write_status(participant, "running", None)
            return drawn

    def _run_in_turn(self, worker: Worker, participant: Participant, tasks: list[Task]) -> None:
        for planned in tasks:
            if not (task := without_blocked(planned, participant.done)):
                needs = " and ".join(planned.stage.built_on)
                _log.info("%s: skipped, because it needs %s", planned.title, needs)
                continue
            participant.codes.append(code := self._run_with_inputs(worker, participant, task))
            record = read_record(self._options.output_dir, task.scan, task.stage.name)
            if not code and record and record.status == "done":
                participant.done.add((task.scan, task.stage.name))

    def _run_with_inputs(
        self, worker: Worker, participant: Participant, task: Task, with_spare: bool = False
    ) -> ExitCode:
        """Run a task, and first make again the inputs that minimal outputs did not keep."""
        if (code := self._run_task(worker, task, with_spare)) is not None:
            return code
        _log.info("%s: needs files that were not kept", task.title)
        for earlier in (planned for scan in task.members for planned in participant.by_scan[scan]):
            is_needed = earlier.stage.name in task.stage.built_on
            if is_needed and (code := self._run_with_inputs(worker, participant, earlier, True)):
                return code
        if (code := self._run_task(worker, task, with_spare)) is None:
            _log.error("%s failed: another job deleted its inputs. Run it again.", task.title)
        return ExitCode.TEMPORARY_FAILURE if code is None else code

    def _run_task(self, worker: Worker, task: Task, with_spare: bool) -> ExitCode | None:
        title, budget, need = task.title, self._budget, ""

        def reserve(memory_mb: float) -> int:
            nonlocal need
            need = (
                f" The stage needs about {memory_mb:.0f} MB; the budget is {budget.memory_mb:.0f}."
            )
            if memory_mb > budget.memory_mb:
                _log.warning("%s may run out of memory.%s", title, need)
            threads = budget.reserve(worker, memory_mb)
            _log.debug("%s: %d threads, %.0f MB", title, threads, memory_mb)
            return threads

        try:
            with progress_of(title) as progress:
                arguments = task, self._settings.get(task.stage.name), self._options, with_spare
                return worker.call(run_task, *arguments, reserve=reserve, progress=progress)
        except WorkerLostError as error:
            if self._stopped.is_set():
                raise
            _log.error("%s failed: %s%s", title, error, need)
            record = read_record(self._options.output_dir, task.scan, task.stage.name)
            if record and record.status == "running":
                with suppress(UserError):
                    note_status(task, self._options, "failed", f"{error}{need}")
            return error.exit_code
        finally:
            budget.release(worker)

    def _close(self, worker: Worker, participant: Participant) -> None:
        try:
            code = worker.call(write_report, self._options, participant.label)
        except WorkerLostError as error:
            if self._stopped.is_set():
                raise
            _log.error("The report of sub-%s failed: %s", participant.label, error)
            code = error.exit_code
        participant.codes += [code] if code else []
        try:
            delete_spare_files(self._options, participant.tasks)
        except UserError as error:
            _log.error("%s", error)
            participant.codes.append(error.exit_code)
        code = summary_code(participant.codes)
        is_written = self._write_status(participant, "failed" if code else "done", code)
        with self._lock:
            self._open.remove(participant)
            self.codes += participant.codes if is_written or code else [ExitCode.WRITE_ERROR]

    def _write_status(self, participant: Participant, status: str, code: ExitCode | None) -> bool:
        planned = [(str(task.scan.relative), task.stage.name) for task in participant.tasks]
        try:
            write_status(self._options.output_dir, participant.label, status, code, planned)
        except UserError as error:
            _log.error("%s", error)
            return False
        return True
