"""The precision of the products in `value_fn`, which the caller's own gradient need not share."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ttcg_jax._solve.compiling.fingerprint import FOREIGN_RULE, ROUNDED_PRODUCT, features
from ttcg_jax._solve.compiling.settings import chosen_precision, precise_products


def value_and_grad(loss: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return precise_products()(jax.value_and_grad(loss))


def may_be_rounded(loss: Callable[[Any], Any], params: Any) -> bool:
    """Whether the caller's evaluations of `loss` can be coarser than ours."""
    dtypes = {leaf.dtype for leaf in jax.tree.leaves(params)}
    if chosen_precision() is not None or dtypes.isdisjoint(map(np.dtype, "fF")):
        return False
    try:
        found = features(jax.make_jaxpr(lambda params: loss(params))(params).jaxpr)
    except Exception:  # outside `jit`, a loss may branch on its values
        return True
    return ROUNDED_PRODUCT in found or FOREIGN_RULE in found
