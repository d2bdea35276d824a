"""Running every method on every case, with few compilations."""

import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ttcg_jax import _checks, _threads
from ttcg_jax._compare.grid import Grid
from ttcg_jax._compare.merge import merge_rules
from ttcg_jax._compare.peers import Peer
from ttcg_jax._compare.plan import Case, group_cases
from ttcg_jax._compare.program import Entrant, Program
from ttcg_jax._compare.rows import Row
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.running.progress import new_bar

# Rows come in runs of so many to a thread, so that an interrupted comparison loses little.
_RUNS_A_THREAD = 8


def run_all(
    entrants: Mapping[str, Entrant], cases: list[Case], dtype: Any, share: bool, progress: bool
) -> Iterator[Row]:
    """Yield a row for each run, with a run on each core. A run that raises gives a row too."""
    if share:
        plain = {label: entry for label, entry in entrants.items() if isinstance(entry, Options)}
        entrants = {**entrants, **merge_rules(plain, dtype)}
    labels = {name: e.labels if isinstance(e, Grid) else [name] for name, e in entrants.items()}
    total = sum(map(len, labels.values())) * len(cases)
    with new_bar(total=total, unit="run", disable=not progress) as bar:
        for group in group_cases(cases, pad=share):
            programs: dict[tuple[int, bool], Program] = {}
            for name, entrant in entrants.items():
                bar.set_description_str(name)
                # A peer does not know of padding, which would enter any mean that it takes.
                is_peer = isinstance(entrant, Peer)
                for part in group_cases(group.cases, pad=False) if is_peer else [group]:
                    if (key := (part.length, part.padded)) not in programs:
                        programs[key] = Program(part, dtype)
                    for rows in _run_cases(programs[key], entrant, labels[name], part.cases):
                        yield from rows
                        bar.update(len(rows))


def _run_cases(
    program: Program, entrant: Entrant, labels: list[str], cases: list[Case]
) -> Iterator[list[Row]]:
    # SciPy's loops would wait for one another to release the interpreter.
    is_scipy = isinstance(entrant, Peer) and isinstance(entrant.solver, str)
    is_parallel = _checks.device_of().platform == "cpu" and not (is_scipy or program.has_effects)
    threads = _threads.cores() if is_parallel else 1
    at_once = _RUNS_A_THREAD * threads
    for first in range(0, len(cases), at_once):
        # All is compiled first, or it would slow the runs that are being timed.
        runs = [_task(program, entrant, labels, case) for case in cases[first:][:at_once]]
        yield from _threads.run_all(runs, min(threads, len(runs)))


def _task(
    program: Program, entrant: Entrant, labels: list[str], case: Case
) -> Callable[[threading.Event], list[Row]]:
    rows = [Row(case.problem.name, case.n, label) for label in labels]
    try:
        run = program.ready(entrant, case)
    except Exception as error:
        failed = _failed(rows, error)
        return lambda _: failed

    def task(is_called_off: threading.Event) -> list[Row]:
        if is_called_off.is_set():
            return rows
        try:
            return [row._replace(**found._asdict()) for row, found in zip(rows, run(), strict=True)]
        except Exception as error:
            return _failed(rows, error)

    return task


def _failed(rows: list[Row], error: Exception) -> list[Row]:
    first_line = str(error).partition("\n")[0]
    return [row._replace(error=f"{type(error).__name__}: {first_line}".strip()) for row in rows]
