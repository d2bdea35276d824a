"""The code in the README and the manual runs, and the reference pages leave nothing out."""

import re
import runpy

import pytest
from fresh_python import ROOT, as_case, run_python
from markdown_code import python_blocks

import ttcg_jax
from ttcg_jax import line_searches, methods, restarts

PAGES = {
    page.stem: page.read_text(encoding="utf-8")
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
}


@pytest.mark.scripts
@pytest.mark.parametrize(
    "page", [as_case(page, text, page) for page, text in PAGES.items() if python_blocks(text)]
)
def test_page_runs(page, tmp_path):
    script = tmp_path / f"page_{page}.py"  # the bare name could hide a package, such as optax
    script.write_text(python_blocks(PAGES[page]), encoding="utf-8")
    run_python(script, cwd=tmp_path, x64=True)


def test_only_python_blocks_are_extracted_and_keep_their_lines():
    page = "text\n```python\na\n```\n```py\nb\n```\n- item\n  ```python\n  if c:\n      d\n  ```\n"
    numbered = enumerate(python_blocks(page).splitlines(), start=1)
    assert {number: line for number, line in numbered if line} == {3: "a", 10: "if c:", 11: "    d"}


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("guarantees", list(ttcg_jax.Status.__members__)),
        ("formulas", [*methods._BY_NAME, *line_searches._BY_NAME, *restarts._BY_NAME]),
    ],
    ids=["statuses", "formulas"],
)
def test_page_lists_every_name(page, names):
    assert set(names) <= set(re.findall(r"`(\w+)[`(]", PAGES[page]))


def test_api_reference_is_current_and_has_every_public_name():
    written = runpy.run_path(str(ROOT / ".ci" / "write_api.py"))["page"](is_whole=False)
    assert PAGES["api"] == written, "Run: python .ci/write_api.py"
    assert set(re.findall(r"^### (\w+)$", written, re.M)) == set(ttcg_jax.__all__)
