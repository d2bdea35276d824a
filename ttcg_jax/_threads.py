"""Running compiled programs on every core. They release the interpreter while they run."""

import collections
import contextlib
import os
import threading
from collections.abc import Callable, Sequence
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

    waiting = collections.deque(enumerate(tasks))
    results: dict[int, T] = {}
    errors: list[BaseException] = []

    def work(is_done: threading.Event) -> None:
        try:
            with contextlib.ExitStack() as stack:
                for setting, value in settings.items():
                    stack.enter_context(setting(value))
                while (next_task := _taken_from(waiting)) is not None:
                    results[next_task[0]] = next_task[1](is_called_off)
        except BaseException as error:
            errors.append(error)
            is_called_off.set()
        finally:
            is_done.set()

    # Plain threads, since an executor takes no work once the main thread has ended.
    started = []
    try:
        for _ in range(threads - 1):
            is_done = threading.Event()
            try:
                threading.Thread(target=work, args=(is_done,), name="ttcg").start()
            except RuntimeError:  # some Pythons start none after that, and a system may run out
                break
            started.append(is_done)
        work(threading.Event())
        _wait_for(started)
    finally:
        is_called_off.set()
        _wait_for(started)
    if errors:
        raise errors[0]
    return [results[number] for number in range(len(tasks))]


def _taken_from(queue: collections.deque[T]) -> T | None:
    try:
        return queue.popleft()
    except IndexError:
        return None


def _wait_for(events: list[threading.Event]) -> None:
    for event in events:
        while not event.wait(_SECONDS_A_WAIT):
            pass
