"""Share one budget of cores and memory among the workers."""

import math
import threading
from collections import deque
from dataclasses import dataclass

USUAL_MB = 2200  # What a worker needs for a T1w of 1 mm
IDLE_MB = 600  # What it keeps between two stages
_GROUP_MB = 450  # What the group level needs with a model
_GROUP_THREAD_MB = 25  # And for each thread of its permutations


@dataclass
class Grant:
    """What a worker may use. Between stages it has one core, to check inputs and write reports."""

    threads: int = 1
    memory_mb: float = IDLE_MB
    is_computing: bool = False


class Budget:
    """The cores and memory of a run.

    Processes use cores better than threads do, so threads get only the cores left over.
    """

    def __init__(self, cpus: int, memory_mb: float, threads_each: int | None = None) -> None:
        self.cpus, self.memory_mb = cpus, memory_mb
        self.most_threads = min(cpus, threads_each or cpus)
        self.most_workers = max(1, min(cpus, int(memory_mb // USUAL_MB)))
        self._grants: dict[object, Grant] = {}
        self._waiting: deque[object] = deque()
        self._changed = threading.Condition()

    @property
    def group_threads(self) -> int:
        return max(1, min(self.most_threads, int((self.memory_mb - _GROUP_MB) // _GROUP_THREAD_MB)))

    def release(self, worker: object) -> None:
        """Count a new worker, or take back what one had reserved."""
        with self._changed:
            self._grants[worker] = Grant()
            self._changed.notify_all()

    def leave(self, worker: object) -> None:
        with self._changed:
            del self._grants[worker]
            self._changed.notify_all()

    def reserve(self, worker: object, memory_mb: float) -> int:
        """Wait until a stage fits, and return its threads. One that never fits runs alone.

        Stages start in the order of asking, or small ones would keep a large one waiting.
        """
        with self._changed:
            self._grants[worker] = Grant(threads=0)
            self._waiting.append(worker)
            self._changed.notify_all()
            self._changed.wait_for(
                lambda: self._waiting[0] is worker and self._fits(worker, memory_mb)
            )
            self._waiting.popleft()
            alike = max(1, min(len(self._grants), int(self.memory_mb // memory_mb)))
            threads = min(self.most_threads, self._free_cpus(), math.ceil(self.cpus / alike))
            self._grants[worker] = Grant(threads, max(memory_mb, IDLE_MB), is_computing=True)
            self._changed.notify_all()
            return threads

    def _free_cpus(self) -> int:
        return self.cpus - sum(grant.threads for grant in self._grants.values())

    def _fits(self, worker: object, memory_mb: float) -> bool:
        others = [grant for other, grant in self._grants.items() if other is not worker]
        has_room = memory_mb + sum(grant.memory_mb for grant in others) <= self.memory_mb
        return self._free_cpus() > 0 and (
            has_room or not any(grant.is_computing for grant in others)
        )
