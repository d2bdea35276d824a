"""Worker processes, each held to its own core.

This module must not import JAX or NumPy: they size their thread pools when they load.
"""

import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing.queues import SimpleQueue
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

CAN_PIN = hasattr(os, "sched_setaffinity")


def available_cores() -> list[int]:
    return sorted(os.sched_getaffinity(0)) if CAN_PIN else list(range(os.cpu_count() or 1))


def _take_core(free_cores: SimpleQueue) -> None:
    os.sched_setaffinity(0, {free_cores.get()})


def _pinned_pool(jobs: int) -> ProcessPoolExecutor:
    # JAX's threads do not survive a fork.
    context = multiprocessing.get_context("spawn")
    free_cores = context.SimpleQueue()
    cores = available_cores()
    for job in range(jobs):
        free_cores.put(cores[job % len(cores)])
    return ProcessPoolExecutor(jobs, context, _take_core, (free_cores,))


def in_new_process(work: Callable[[Task], Result], task: Task) -> Result:
    """On all the cores, and with none of this process's memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, task).result()


def results(work: Callable[[Task], Result], tasks: Sequence[Task], jobs: int) -> Iterator[Result]:
    """Each task's result as it finishes. A single job runs in this process, on all its cores."""
    if jobs == 1:
        yield from map(work, tasks)
        return
    pool = _pinned_pool(jobs)
    try:
        for future in as_completed([pool.submit(work, task) for task in tasks]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)
