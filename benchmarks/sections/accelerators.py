"""What a trip costs on an A100 and a TPU v5e, by their compilers' account. No device is needed."""

import json
import os
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from benchmarks.accelerators import programs
from benchmarks.accelerators.devices import DEVICES
from benchmarks.records import Records, Row
from benchmarks.report import Findings, Target, table
from benchmarks.settings import Settings

ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "JAX_ENABLE_X64": "0",
    # What the TPU library would otherwise ask of a cloud's metadata service.
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
}
COLUMNS = {
    "launches": "launches",
    "waits": "waits for the host",
    "temporary_vectors": "temporary vectors",
    "reduced_products": "products at reduced precision",
}
A100_LIMITS = (
    *(
        (f"a plain solve, {test}", column, limit)
        for test, vectors in zip(programs.TESTS, (7, 10), strict=True)
        for column, limit in {"launches": 20, "waits": 1, "temporary_vectors": vectors}.items()
    ),
    ("an update of ttcg()", "waits", 3),
)

METHOD = (
    "Counts from the compilers; nothing ran on either device. All are for chained Rosenbrock in "
    f"float32, at n = {programs.LARGE:,} but for the sweep ({len(programs.PHI_VALUES) ** 2} cells "
    f"at n = {programs.SWEEP_SIZE:,}) and the multistart ({programs.STARTS} starts at "
    f"n = {programs.SMALL}). A solve is counted for one trip of its inner descent loop, which "
    "leaves out the work between rounds; its vectors are those of the whole program. An update is "
    "counted as a whole, with one turn of its search. A conditional takes its cheapest branch, and "
    "a further loop within no turn unless its length is fixed. In a batch, a vector is one for "
    "every member. A TPU runs loops and scalar work by itself, so its launches and waits say "
    "little."
)


def _without_network() -> list[str]:
    """The plugins look for cloud services as they load, so they get a namespace with no network."""
    if shutil.which("unshare") is None:
        raise SystemExit("`accelerators` needs Linux's `unshare`, to take the network away.")
    return ["unshare", "--net", *([] if os.geteuid() == 0 else ["--map-root-user"])]


def _measure(device: str, python: str) -> dict[str, Row]:
    # The child starts in the checkout, where a relative path would mean something else.
    python = os.path.abspath(shutil.which(python) or python)
    finished = subprocess.run(
        [*_without_network(), python, "-m", "benchmarks.accelerators", device],
        cwd=Path(__file__).parents[2],
        env=os.environ | ENVIRONMENT,
        capture_output=True,
        text=True,
    )
    if finished.returncode:
        raise SystemExit(
            f"{finished.stderr}\nCompiling for the {device} failed. --accelerator-python must name "
            "a Python that has jax[cuda13,tpu], optax, chex and tqdm."
        )
    return json.loads(finished.stdout.splitlines()[-1])


def _targets(records: Records) -> Iterator[Target]:
    for program, column, limit in A100_LIMITS:
        for row in records.select(device="A100", program=program):
            yield Target(f"A100, {program}: {COLUMNS[column]}", row[column], "≤", limit)
    if ours := [row for row in records.rows if "lbfgs" not in row["program"]]:
        reduced = sum(row["reduced_products"] for row in ours)
        yield Target(f"accelerators: {COLUMNS['reduced_products']}", reduced, "≤", 0)


def run(settings: Settings) -> Findings:
    records = Records(settings.out / "accelerators.csv")
    for device in DEVICES:
        if settings.measure and not records.select(device=device):
            for program, counts in _measure(device, settings.accelerator_python).items():
                records.add({"device": device, "program": program, **counts})
    columns = {"device": "device", "program": "program", **COLUMNS, "jax": "jax"}
    lines = [[row[column] for column in columns] for row in records.rows]
    blocks = [METHOD, table(list(columns.values()), lines)]
    return Findings("Compiled for accelerators", blocks, list(_targets(records)))
