"""Making the CPU round a float32 product's factors as a GPU or a TPU does by default.

It replaces a rule of lowering for good, so it belongs in a process of its own. That rule is not
public, but only there are the products of derivatives and of `vmap` seen.
"""

import jax
import jax.extend
import numpy as np
from jax import lax
from jax._src.interpreters import mlir

GPU_BITS, TPU_BITS = 10, 7
FULL_PRECISIONS = (lax.Precision.HIGHEST,) * 2, lax.DotAlgorithmPreset.F32_F32_F32


def keep_bits(bits):
    def product(left, right, *, precision, **params):
        if left.dtype == np.float32 and precision not in FULL_PRECISIONS:
            left, right = (lax.reduce_precision(factor, 8, bits) for factor in (left, right))
        return exact.bind(left, right, precision=precision, **params)

    exact = jax.extend.core.Primitive("exact_product")
    exact.def_abstract_eval(lambda *a, **p: lax.dot_general_p.abstract_eval(*a, **p)[0])
    entry = mlir._platform_specific_lowerings["cpu"].get(lax.dot_general_p)
    mlir.register_lowering(exact, (entry or mlir._lowerings[lax.dot_general_p]).rule)
    rule = mlir.lower_fun(product, multiple_results=False)
    mlir.register_lowering(lax.dot_general_p, rule, platform="cpu")
    jax.clear_caches()
