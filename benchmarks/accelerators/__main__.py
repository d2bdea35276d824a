"""Compile every program for the named device, and print the counts as one line of JSON."""

import json
import sys
from pathlib import Path
from typing import Any

import jax

from benchmarks.accelerators import counting
from benchmarks.accelerators.devices import DEVICES, lower_for
from benchmarks.accelerators.programs import MARKER, Program, programs


def _counts(program: Program, device: jax.Device) -> dict[str, Any]:
    lowered = lower_for(device, program.function, *program.inputs)
    compiled = lowered.compile()
    module = counting.Module(compiled.as_text())
    cost = module.trip_cost(MARKER) if program.is_solve else module.whole_cost()
    vectors = compiled.memory_analysis().temp_size_in_bytes / program.vector_bytes
    return {
        "launches": cost.launches,
        "waits": cost.waits,
        # Rounded, so that a few scalars do not count as part of a vector.
        "temporary_vectors": round(vectors, 1),
        "reduced_products": counting.reduced_precision_products(lowered.as_text()),
        "jax": jax.__version__,
    }


def main() -> None:
    routes = Path("/proc/net/route").read_text().splitlines()[1:]
    if routes:
        raise SystemExit("This must have no network. Run `python -m benchmarks accelerators`.")
    device = DEVICES[sys.argv[1]]()
    print(json.dumps({name: _counts(program, device) for name, program in programs().items()}))


if __name__ == "__main__":
    main()
