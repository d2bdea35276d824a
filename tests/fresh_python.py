"""Running code as a user would: in a new interpreter, without the suite's JAX settings."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def run_python(*arguments: str | Path, cwd: Path, x64: bool = False, **environment: str) -> str:
    """What the interpreter printed. It fails the test unless it exits with 0."""
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=cwd,
        env={**os.environ, "JAX_ENABLE_X64": str(int(x64)), "MPLBACKEND": "agg", **environment},
        capture_output=True,
        text=True,
        timeout=1200,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def as_case(value: object, source: str, name: str):
    """A parameter for a test that runs `source`, marked if that needs Flax."""
    return pytest.param(value, id=name, marks=[pytest.mark.flax] * ("from flax " in source))


def as_cases(paths: list[Path]):
    return [as_case(path, path.read_text(encoding="utf-8"), path.stem) for path in paths]
