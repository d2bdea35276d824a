"""Custom derivative and batching rules: Python functions that run only under a transformation.

A rule is a new object in most traces, and may read values that change between calls. We call it
*foreign* unless it is one of JAX's own that is known to read nothing.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# For each primitive, the parameters that hold its rules. A function with a foreign rule is
# differentiated at once, so that its derivatives can be fingerprinted instead.
_DERIVATIVE_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "call_hi_primitive": (),
}


def is_foreign(equation: Any) -> bool:
    return (
        equation.primitive.name in _DERIVATIVE_RULES and _source(equation) not in _known_sources()
    )


def with_rules_named(equation: Any) -> dict[str, Any]:
    """The equation's parameters, with each rule replaced by a key that is equal in each trace."""
    name, params = equation.primitive.name, equation.params
    if name in _DERIVATIVE_RULES:
        source = None if is_foreign(equation) else _source(equation)
        return params | dict.fromkeys(_DERIVATIVE_RULES[name], source)
    if name == "reduce":
        return params | {"computation": None}  # its jaxpr is beside it
    if name == "custom_vmap_call":
        rule = getattr(params.get("rule"), "rule", None)
        if getattr(rule, "__module__", "").startswith("ttcg_jax._"):
            return params | {"rule": rule.__code__}  # type: ignore[union-attr]
    return params


def _source(equation: Any) -> str | None:
    about = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    return getattr(about, "func_src_info", None)


@functools.cache
def _known_sources() -> frozenset[str]:
    """The rules of JAX's functions that losses often call. Knowing them saves a trace."""
    from jax.scipy import special

    def common(x: Any) -> Any:
        of_pairs = jnp.logaddexp, jnp.hypot, special.xlogy, special.xlog1py
        of_one = jax.nn.softmax, special.logsumexp, special.log_ndtr, jnp.linalg.slogdet
        return [function(x, x) for function in of_pairs], [function(x) for function in of_one]

    # `defjvps` wraps any user's rule in the same function of JAX's, so that source must not count.
    wrapped = jax.custom_jvp(lambda x: x)
    wrapped.defjvps(None)

    def sources(jaxpr: Any) -> set[Any]:
        return set(map(_source, jaxpr.eqns)).union(*map(sources, core.subjaxprs(jaxpr)))

    matrix = jax.ShapeDtypeStruct((3, 3), np.float32)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        known, anyones = (sources(jax.make_jaxpr(f)(matrix).jaxpr) for f in (common, wrapped))
    return frozenset(known - anyones - {None})
