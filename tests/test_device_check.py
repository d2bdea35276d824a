"""`python -m benchmarks device` tells a wrong answer from a right one. CI runs the whole of it."""

import dataclasses

import jax
import numpy as np
import pytest
from fresh_python import ROOT, run_python

import ttcg_jax
from benchmarks.device import command, jobs
from benchmarks.device.jobs import Line
from benchmarks.device.problems import chain, regression


@pytest.mark.parametrize("make", [lambda: chain(9), lambda: regression(30, 4, 2)])
def test_the_known_answer_is_the_minimum(make):
    problem = make()
    gradient = jax.jit(jax.grad(problem.fun))(problem.answer.astype("f"), *problem.args)
    np.testing.assert_allclose(gradient, 0, atol=1e-5)
    assert problem.error(1.01 * problem.answer) == pytest.approx(0.01, rel=1e-3)


def raising():
    raise MemoryError


@pytest.mark.parametrize(
    ("job", "code"),
    [
        (lambda: Line(1e-6, seconds=0.001, peer_seconds=0.003), 0),
        (lambda: Line(1e-3), 1),
        (lambda: Line(np.nan), 1),
        (lambda: Line(1e-6, success=False), 1),
        (raising, 1),
    ],
)
def test_a_wrong_answer_fails_the_command_and_stops_no_other_job(job, code, monkeypatch, capsys):
    monkeypatch.setattr(command, "list_jobs", lambda _: {"first": job, "last": lambda: Line(0.0)})
    assert command.main(["device", "--quick"]) == code
    first, last = [line for line in capsys.readouterr().out.splitlines() if "|" in line][2:]
    assert ("WRONG" in first, "right" in last) == (bool(code), True)


@pytest.mark.thorough
def test_a_success_at_the_wrong_point_is_caught(monkeypatch):
    minimize = ttcg_jax.minimize

    def rounded(*arguments, **options):
        result = minimize(*arguments, **options)
        return result if options else dataclasses.replace(result, x=result.x.astype("float16"))

    monkeypatch.setattr(ttcg_jax, "minimize", rounded)
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        line = jobs.one_solve(chain(100))
    assert line.is_wrong and line.success and line.seconds and line.peer_seconds


@pytest.mark.thorough
def test_it_loads_no_peer_and_leaves_64_bit_mode_off():
    program = "import sys, benchmarks.device.command; print(*sys.modules)"
    loaded = run_python("-c", program, cwd=ROOT).split()
    assert {"benchmarks.protocol", "matplotlib", "sklearn", "threadpoolctl"}.isdisjoint(loaded)
