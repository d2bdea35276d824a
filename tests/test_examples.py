"""Each example runs to its end. They assert their own outcomes."""

import pytest
from fresh_python import ROOT, as_cases, run_python


@pytest.mark.scripts
@pytest.mark.parametrize("example", as_cases(sorted(ROOT.glob("examples/*.py"))))
def test_example_runs_and_reports(example, tmp_path):
    assert run_python(example, cwd=tmp_path).strip()
