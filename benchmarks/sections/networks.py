"""How far the loss of a small network falls in a fixed number of gradients, and in equal time."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import optax

import ttcg_jax
from benchmarks.problems import networks
from benchmarks.protocol import Case
from benchmarks.records import Records, Row
from benchmarks.report import Findings, Target, figure, table
from benchmarks.settings import Settings
from benchmarks.solvers import loops
from benchmarks.solvers.compiled import Loop, compile_loop
from benchmarks.solvers.interface import Objective
from benchmarks.timing import Program, timed

GRADIENTS, QUICK_GRADIENTS = 2000, 50
LONG_MEMORY = 50
FULL, BASELINE = "ttcg, full memory", "optax.lbfgs"


def _lbfgs(**options: int) -> Loop:
    return functools.partial(loops.optax_loop, optax.lbfgs(**options))


# Full memory comes first, since its time is the one that the others are given.
LOOPS: dict[str, Callable[[], Loop]] = {
    FULL: lambda: loops.ttcg(method=ttcg_jax.methods.ttcg(memory="full")),
    "ttcg": loops.ttcg,
    BASELINE: _lbfgs,
    f"optax.lbfgs, memory {LONG_MEMORY}": lambda: _lbfgs(memory_size=LONG_MEMORY),
}


def _train(program: Program, objective: Objective, gradients: int) -> Row:
    case = objective.case
    (x, evals), seconds = timed(lambda: program(case.x0, case.args, np.int32(gradients)))
    return {"evals": int(evals), "seconds": seconds, "loss": float(objective.value(x, *case.args))}


def _measure(case: Case, gradients: int) -> Iterator[Row]:
    objective = Objective(case._replace(gtol=0.0))
    runs = {}
    for solver, build in LOOPS.items():
        program = compile_loop(build(), objective)
        _train(program, objective, 1)  # a program's first call pays for loading it
        runs[solver] = counted = in_time = _train(program, objective, gradients)
        if solver != FULL:
            pace = counted["evals"] / counted["seconds"]
            in_time = _train(program, objective, round(pace * runs[FULL]["seconds"]))
        key = {"problem": case.name, "n": case.x0.size, "solver": solver}
        yield key | counted | {f"equal_time_{column}": value for column, value in in_time.items()}


def run(settings: Settings) -> Findings:
    records = Records(settings.out / "networks.csv")
    gradients = QUICK_GRADIENTS if settings.quick else GRADIENTS
    targets = []
    for case in networks.cases()[-1:] if settings.quick else networks.cases():
        if settings.measure and not records.select(problem=case.name):
            # All of a network's rows or none, so that an interrupted run resumes rightly.
            for row in list(_measure(case, gradients)):
                records.add(row)
        losses = {row["solver"]: float(row["loss"]) for row in records.select(problem=case.name)}
        what = f"{case.name}: loss of {BASELINE} / ours with full memory, at {gradients} gradients"
        targets.append(Target(what, losses[BASELINE] / losses[FULL] if losses else None, "≥", 1000))

    columns = {
        "evals": "gradients",
        "seconds": "run, s",
        "loss": "loss",
        "equal_time_evals": "in equal time: gradients",
        "equal_time_seconds": "run, s",
        "equal_time_loss": "loss",
    }
    lines = [
        [row["problem"], row["n"], row["solver"], *(figure(float(row[key])) for key in columns)]
        for row in records.rows
    ]
    method = (
        f"Tanh networks from one random start, with no tolerance to stop them. Each solver gets "
        f"{gradients} gradients, and then as many as its pace allows in full memory's time."
    )
    header = ["network", "weights", "solver", *columns.values()]
    return Findings("Small networks", [method, table(header, lines)], targets)
