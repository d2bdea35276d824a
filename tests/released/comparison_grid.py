"""A comparison over a grid of a method's parameters, and its table."""

import csv
import tempfile
from pathlib import Path

import jax

import ttcg_jax

jax.config.update("jax_enable_x64", True)
grid = {"phi1": [0.2, 0.5], "phi2": [0.1, 0.3, 0.4]}
out = ttcg_jax.compare("jameel_abdullah", ["hager"], [10, 20], grid=grid, gtol=1e-5)
assert len(out.rows) == 12 and len(out.totals()) == 6 and all(row.success for row in out.rows)
assert out.best in out.totals() and out.plot_grid() is not None
with tempfile.TemporaryDirectory() as folder:
    out.to_csv(Path(folder, "table.csv"))
    rows = list(csv.DictReader(Path(folder, "table.csv").read_text().splitlines()))
assert [row["method"] for row in rows] == [row.method for row in out.rows]
