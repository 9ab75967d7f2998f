import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidsapp.run.budget import Budget


def started(budget):
    workers = [object() for _ in range(budget.most_workers)]
    for worker in workers:
        budget.release(worker)
    return workers


@pytest.mark.parametrize(
    ("cpus", "memory_mb", "limit", "threads"),
    [
        (4, 64_000, None, [1] * 4),
        (8, 7000, None, [3, 3, 2]),
        (8, 7000, 2, [2] * 3),
        (4, 900, 9, [4]),
    ],
)
def test_cores_go_to_workers_first(cpus, memory_mb, limit, threads):
    budget = Budget(cpus, memory_mb, limit)
    assert [budget.reserve(worker, 2000) for worker in started(budget)] == threads


def test_the_last_worker_gets_all_cores():
    budget = Budget(2, 8000)
    first, second = started(budget)
    budget.leave(first)
    assert budget.reserve(second, 2000) == 2


@given(
    st.integers(1, 8),
    st.integers(1000, 20_000),
    st.lists(st.integers(700, 9000), min_size=1, max_size=20),
)
def test_every_stage_runs_and_only_a_lone_one_exceeds_the_budget(cpus, memory_mb, needs_mb):
    budget, lock, running, seen = Budget(cpus, memory_mb), threading.Lock(), {}, []
    tasks = iter(needs_mb)

    def work(worker):
        for need_mb in tasks:
            threads = budget.reserve(worker, need_mb)
            with lock:
                running[worker] = threads, need_mb
                seen.append(list(running.values()))
            time.sleep(0.001)
            with lock:
                del running[worker]
            budget.release(worker)
        budget.leave(worker)

    with ThreadPoolExecutor(cpus) as executor:
        list(executor.map(work, started(budget), timeout=20))
    assert len(seen) == len(needs_mb)
    for stages in seen:
        threads, reserved_mb = map(sum, zip(*stages, strict=True))
        assert len(stages) <= threads <= cpus
        assert reserved_mb <= memory_mb or len(stages) == 1
