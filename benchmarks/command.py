"""Benchmark ttcg-jax against other optimizers, and write a report.

Measurements that the output folder already holds are kept, so the same command resumes an
interrupted run. Use an empty folder after changing the code. `python -m benchmarks device` is a
short check of your accelerator instead.
"""

import argparse
import dataclasses
import sys
import time
from pathlib import Path

import jax

from benchmarks import report, sections, workers
from benchmarks.sets import QUICK_SETS, SETS
from benchmarks.settings import Settings
from benchmarks.solvers import SOLVERS


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add(
        "sections",
        nargs="*",
        metavar="SECTION",
        help=f"{', '.join(sections.names())}; default: all but {', '.join(sections.ON_REQUEST)}",
    )
    add("--quick", action="store_true", help="a few small problems, to check that everything runs")
    add("--out", type=Path, metavar="DIR", help="default: results/full, or results/quick")
    add("--sets", nargs="+", choices=SETS, metavar="SET", help=", ".join(SETS))
    add("--solvers", nargs="+", choices=SOLVERS, metavar="SOLVER", help=", ".join(SOLVERS))
    add("--time-limit", type=float, metavar="SECONDS", help="for each run in a set; inf for none")
    add("--exhaustive", action="store_true", help="run every problem where a sample is the default")
    add("--jobs", type=int, default=1, help="problems to run at once, each held to one core")
    add(
        "--accelerator-python",
        default=sys.executable,
        metavar="PATH",
        help="for `accelerators`: a Python that has jax[cuda13,tpu]; default: this one",
    )
    add("--report-only", action="store_true", help="rewrite the report, and measure nothing")
    return parser


def _parse_arguments() -> tuple[set[str], Settings]:
    parser = _parser()
    options = parser.parse_args()
    chosen = set(options.sections) or set(sections.names()) - set(sections.ON_REQUEST)
    if unknown := chosen - set(sections.names()):
        parser.error(f"no section {min(unknown)!r}; choose from {', '.join(sections.names())}")
    max_jobs = len(workers.available_cores()) if workers.CAN_PIN else 1
    if not 1 <= options.jobs <= max_jobs:
        parser.error(f"--jobs must be from 1 to {max_jobs} here: each job needs its own core")
    if options.jobs > 1 and jax.default_backend() != "cpu":
        parser.error("--jobs must be 1 on an accelerator: jobs would share its time and memory")
    if options.time_limit is not None and not options.time_limit > 0:
        parser.error("--time-limit must be positive")
    return chosen, Settings(
        out=options.out or Path("results", "quick" if options.quick else "full"),
        quick=options.quick,
        sets=tuple(options.sets or (QUICK_SETS if options.quick else SETS)),
        solvers=options.solvers and tuple(dict.fromkeys(options.solvers)),
        time_limit=options.time_limit,
        exhaustive=options.exhaustive,
        jobs=options.jobs,
        accelerator_python=options.accelerator_python,
        measure=not options.report_only,
    )


def _claim_folder(settings: Settings) -> str:
    """The machine that the folder's measurements come from; they must all come from one."""
    mode = "quick" if settings.quick else "full"
    machine = f"{report.describe_machine()}\n- Mode: {mode}."
    path = settings.out / "machine.md"
    if not path.exists():
        if not settings.measure:
            raise SystemExit(f"{settings.out} holds no measurements.")
        settings.out.mkdir(parents=True, exist_ok=True)
        path.write_text(machine, encoding="utf-8")
    recorded = path.read_text(encoding="utf-8")
    if not recorded.endswith(f"{mode}.") or (settings.measure and recorded != machine):
        raise SystemExit(
            f"{settings.out} was measured under other conditions; choose another --out.\n"
            f"Then:\n{recorded}\nNow:\n{machine}"
        )
    return recorded


def main() -> None:
    chosen, settings = _parse_arguments()
    machine = _claim_folder(settings)
    findings = []
    for name in sections.names():
        if name in chosen:
            start = time.perf_counter()
            findings.append(sections.run(name, settings))
            print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)
        elif (settings.out / f"{name}.csv").exists():
            # Measured earlier: it stays in the report.
            findings.append(sections.run(name, dataclasses.replace(settings, measure=False)))
    path = settings.out / "report.md"
    path.write_text(report.render(findings, machine, quick=settings.quick), encoding="utf-8")
    print(f"Wrote {path}")
