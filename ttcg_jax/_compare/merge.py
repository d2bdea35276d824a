"""Letting methods that differ only in their rules share one compiled program."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ttcg_jax._core.method.rule import Products, Terms, all_products
from ttcg_jax._solve.arguments.options import Options


def merge_rules(methods: Mapping[str, Options], dtype: Any) -> dict[str, Options]:
    """The same methods, where like ones have one rule whose parameter `chosen` picks their own."""
    families = collections.defaultdict(list)
    for label, options in methods.items():
        if _can_merge(options, dtype):
            families[jax.tree.structure(_without_rule(options)), options.preconditioner].append(
                label
            )
    merged = dict(methods)
    for labels in (labels for labels in families.values() if len(labels) > 1):
        rule = _choice_of([methods[label] for label in labels])
        for index, label in enumerate(labels):
            merged[label] = _without_rule(methods[label], chosen=index)._replace(rule=rule)
    return merged


def _without_rule(options: Options, **parameters: Any) -> Options:
    method = dataclasses.replace(options.method, name="", parameters=parameters, _choices=())
    return options._replace(method=method)


def _can_merge(options: Options, dtype: Any) -> bool:
    """A rule that raises stays apart, where it fails alone and with the solver's own message."""
    if options.method._keeps or options.method._secant:
        return False
    scalar: Any = jax.ShapeDtypeStruct((), dtype)
    products = all_products(scalar)
    try:
        return jax.eval_shape(functools.partial(_coefficients, options), products).ndim == 1
    except Exception:
        return False


def _coefficients(options: Options, p: Products) -> Array:
    method, dtype = options.method, p.gg.dtype
    parameters = {name: jnp.asarray(value, dtype) for name, value in method.parameters.items()}
    terms = options.rule(p, **parameters, **dict(method._choices))
    return jnp.stack([jnp.asarray(getattr(terms, name), dtype) for name in Terms._fields])


def _choice_of(family: list[Options]) -> Callable[..., Terms]:
    def rule(p: Products, chosen: Array) -> Terms:
        candidates = (_coefficients(options, p) for options in family)
        return Terms(*lax.select_n(chosen.astype(jnp.int32), *candidates))

    return rule
