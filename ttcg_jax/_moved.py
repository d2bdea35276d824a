"""Pickles name a class's module, so each module that a release had a public class in lives on."""

import importlib
import sys

_NEW_PLACES = {
    "_solve.checkpoint": "_solve.results.checkpoint",
    "_solve.history": "_solve.results.history",
    "_solve.result": "_solve.results.result",
    "_solve.watch": "_solve.running.watch",
    "_core.scalars": "_core.method",
    "_core.scalars.method": "_core.method",
    "_core.scalars.restart": "_core.method.restart",
    "_core.scalars.rule": "_core.method.rule",
    "_core.scalars.search": "_core.method.search",
    "_core.restart": "_core.method.restart",
    "_core.rule": "_core.method.rule",
    "_core.search": "_core.method.search",
}


def keep_old_names() -> None:
    for old, new in _NEW_PLACES.items():
        sys.modules[f"ttcg_jax.{old}"] = importlib.import_module(f"ttcg_jax.{new}")
