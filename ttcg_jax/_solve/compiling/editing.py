"""Changing the Python functions that equations hold, at any depth of a traced function."""

import dataclasses
from collections.abc import Callable, Set
from typing import Any

import jax
from jax.extend import core, linear_util

from ttcg_jax._solve.compiling.fingerprint import FOREIGN_RULE, features
from ttcg_jax._solve.compiling.settings import precise_products
from ttcg_jax._solve.compiling.tracing import is_function


def edited(tree: Any, marks: Set[str], edit: Callable[[Any, str, Any], Any]) -> Any:
    """Replace each parameter by `edit(equation, name, value)`, in jaxprs with any of `marks`."""

    def of_value(value: Any) -> Any:
        if isinstance(value, tuple) and list(core.jaxprs_in_params({"": value})):
            return getattr(value, "_make", tuple)(map(of_value, value))
        if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return value
        jaxpr = getattr(value, "jaxpr", value)
        if marks.isdisjoint(features(jaxpr)):
            return value
        jaxpr = jaxpr.replace(eqns=list(map(of_equation, jaxpr.eqns)))
        return jaxpr if isinstance(value, core.Jaxpr) else core.ClosedJaxpr(jaxpr, value.consts)

    def of_equation(eqn: Any) -> Any:
        return eqn.replace(params={k: edit(eqn, k, of_value(v)) for k, v in eqn.params.items()})

    def of_node(node: Any) -> Any:
        if not is_function(node) or marks.isdisjoint(node.features):
            return node
        recording = dataclasses.replace(node.recording, jaxpr=of_value(node.recording.jaxpr))
        return dataclasses.replace(node, recording=recording)

    return jax.tree.map(of_node, tree, is_leaf=is_function)


def with_precise_rules(tree: Any, precision: str) -> Any:
    """Make custom rules set the precision. A caller may run a backward rule outside our scope."""

    def scoped(_: Any, name: str, rule: Any) -> Any:
        if not isinstance(rule, linear_util.WrappedFun):
            return rule
        call = precise_products(precision)(rule.call_wrapped)
        return linear_util.wrap_init(call, debug_info=rule.debug_info)

    return edited(tree, {FOREIGN_RULE}, scoped)
