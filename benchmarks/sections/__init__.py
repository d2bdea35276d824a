"""The sections of the benchmark, found by listing this folder.

A section is one module with ``run(settings: Settings) -> Findings``. It keeps its measurements in
``Records(settings.out / "<module>.csv")``, takes only those that the file lacks, and takes none
unless ``settings.measure`` is set. `leaves.py` is a short example.
"""

import importlib
import pkgutil

from benchmarks.report import Findings
from benchmarks.settings import Settings

# Run only when named, since they need gigabytes of further packages.
ON_REQUEST = ("accelerators",)


def names() -> list[str]:
    found = [module.name for module in pkgutil.iter_modules(__path__) if module.name[0] != "_"]
    # The main comparison leads the report.
    return sorted(found, key=lambda name: (name != "problems", name))


def run(name: str, settings: Settings) -> Findings:
    return importlib.import_module(f"{__name__}.{name}").run(settings)
