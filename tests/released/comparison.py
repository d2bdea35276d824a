"""A comparison's table keeps the columns of the first release."""

import csv
import tempfile
from pathlib import Path

import jax

import ttcg_jax

jax.config.update("jax_enable_x64", True)
comparison = ttcg_jax.compare(["prp", "tt_hs"], ["hager", "ext_beale"], sizes=10, gtol=1e-5)
assert set(comparison.totals()) == {"prp", "tt_hs"}
with tempfile.TemporaryDirectory() as folder:
    comparison.to_csv(Path(folder, "table.csv"))
    rows = list(csv.DictReader(Path(folder, "table.csv").read_text().splitlines()))
first = list(csv.DictReader((Path(__file__).parent / "stored/0.1.0.csv").read_text().splitlines()))
assert list(rows[0])[: len(first[0])] == list(first[0])
for name in ("problem", "n", "method", "status", "success"):
    assert sorted(row[name] for row in rows) == sorted(row[name] for row in first)
