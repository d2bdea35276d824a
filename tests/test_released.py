"""Programs that a release ran, which every later one must run.

Each file of `released/` uses only public names, and runs in a new interpreter. Add to them with
`python .ci/check_released.py --add`. If one fails, mend the library: CI refuses a changed program.
"""

import shutil
import subprocess
import sys

import pytest
from fresh_python import ROOT, as_cases, run_python

PROGRAMS = sorted((ROOT / "tests/released").glob("*.py"))


@pytest.mark.released
@pytest.mark.parametrize("program", as_cases(PROGRAMS))
def test_program_runs(program, tmp_path):
    run_python(program, cwd=tmp_path)


@pytest.mark.skipif(shutil.which("git") is None, reason="releases are found in git's history")
def test_the_gate_refuses_a_released_program_that_is_changed_or_removed(tmp_path):
    for folder in (".ci", "tests/released", "ttcg_jax"):
        (tmp_path / folder).mkdir(parents=True)
    gate = shutil.copy(ROOT / ".ci/check_released.py", tmp_path / ".ci")
    program, sums = tmp_path / "tests/released/old.py", tmp_path / ".ci/released.sha256"

    def passes(*arguments):
        return (
            subprocess.run([sys.executable, gate, *arguments], capture_output=True).returncode == 0
        )

    def release(version):
        (tmp_path / "ttcg_jax/__init__.py").write_text(f'__version__ = "{version}"\n')
        git = ["git", "-c", "user.name=x", "-c", "user.email=x@x", "-c", "commit.gpgsign=false"]
        for command in (["init"], ["add", "."], ["commit", "-m", version]):
            subprocess.run([*git, *command], cwd=tmp_path, check=True, capture_output=True)

    program.write_text("assert True\n")
    sums.touch()
    assert not passes() and passes("--add") and passes()
    release("1.0")
    program.write_text("pass\n")
    assert not passes() and not passes("--add")
    sums.write_text("")
    release("2.0")
    assert not passes("--add")
    program.unlink()
    sums.write_text("")
    assert not passes()
