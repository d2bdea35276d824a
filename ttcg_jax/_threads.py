"""Running compiled programs on every core. They release the interpreter while they run."""

import contextlib
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

T = TypeVar("T")

_CPU_QUOTA = "/sys/fs/cgroup/cpu.max"
# Windows cannot interrupt a wait that has no end.
_SECONDS_A_WAIT = 0.2


def cores() -> int:
    """Those that this process may use."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        with open(_CPU_QUOTA) as file:
            quota, period = map(int, file.read().split())
    except (OSError, ValueError):  # there is no container, or it has no limit
        return allowed or 1
    return min(allowed or 1, -(-quota // period))


def run_all(tasks: Sequence[Callable[[threading.Event], T]], threads: int) -> list[T]:
    """The tasks' results. On an error or Ctrl-C, each must end soon once its event is set."""
    is_called_off = threading.Event()
    if threads == 1:
        return [task(is_called_off) for task in tasks]
    # JAX keeps its settings for each thread. These matter to a program that is compiled already.
    settings: dict[Any, Any] = {
        jax.enable_x64: jax.enable_x64.value,
        jax.default_device: jax.default_device.value,
        jax.debug_nans: jax.debug_nans.value,
        jax.transfer_guard: "allow",
    }

    def run(task: Callable[[threading.Event], T]) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in settings.items():
                stack.enter_context(setting(value))
            return task(is_called_off)

    with ThreadPoolExecutor(threads, "ttcg") as pool:
        try:
            futures = waiting = [pool.submit(run, task) for task in tasks]
            while waiting:
                done, waiting = wait(waiting, _SECONDS_A_WAIT, FIRST_EXCEPTION)  # type: ignore[assignment]
                for future in done:
                    future.result()
            return [future.result() for future in futures]
        finally:
            is_called_off.set()
