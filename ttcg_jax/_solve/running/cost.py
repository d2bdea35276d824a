"""What an objective costs, read from its operations. So it is the same on every backend."""

import math
import weakref
from typing import Any, NamedTuple

import jax
from jax.extend import core

from ttcg_jax._solve.compiling.fingerprint import CALLBACKS

# The operations counted for each entry of a transcendental function, an FFT or a sort.
_COSTLY = 20.0
_COSTLY_NAMES = {"exp", "expm1", "log", "log1p", "pow", "tanh", "logistic", "sin", "cos", "erf"}
_COSTLY_NAMES |= {"fft", "sort"}
# XLA fuses these into their readers, so they count as nothing.
_FREE = {"broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "iota", "slice"}
# The time of these cannot be read from the jaxpr.
_UNBOUNDED = {"while", "ffi_call", *CALLBACKS}
# A guess at the iterations of a while loop, whose true number depends on the data.
_TURNS_OF_A_WHILE = 10
# A pessimistic time for one operation, so that the first segment of a solve is not too long.
_SECONDS_AN_OPERATION = 4e-9
# A pessimistic time for starting one kernel, which dominates for small arrays.
_SECONDS_A_KERNEL = 2e-7
_known_costs: "weakref.WeakKeyDictionary[Any, Cost]" = weakref.WeakKeyDictionary()


class Cost(NamedTuple):
    """The cost of one value and gradient. A multiply-add is one operation."""

    operations: float = 0
    in_products: float = 0  # those of matrix products and convolutions
    entries: float = 0  # of all the intermediate values
    kernels: float = 0
    is_bounded: bool = True  # or else it depends on the data, or on the host

    @property
    def seconds(self) -> float:
        """An estimate of the time, which errs on the long side."""
        spent = self.operations * _SECONDS_AN_OPERATION + self.kernels * _SECONDS_A_KERNEL
        return spent if self.is_bounded else math.inf


def cost_of(jaxpr: Any) -> Cost:
    if (cost := _known_costs.get(jaxpr)) is None:
        cost = _known_costs[jaxpr] = total(list(map(_of_equation, jaxpr.eqns)))
    return cost


def total(costs: list[Cost], times: float = 1) -> Cost:
    *amounts, are_bounded = zip(Cost(), *costs, strict=True)
    return Cost._make([*(times * sum(amount) for amount in amounts), all(are_bounded)])


def _of_equation(equation: Any) -> Cost:
    name, params = equation.primitive.name, equation.params
    if inner := [cost_of(jaxpr) for jaxpr in core.jaxprs_in_params(params)]:
        turns = _known(params.get("length", _TURNS_OF_A_WHILE if name == "while" else 1))
        whole = total(inner, 1 / len(inner) if name == "cond" else turns)
        return whole._replace(is_bounded=whole.is_bounded and name not in _UNBOUNDED)
    if name in _FREE:
        return Cost()
    shapes: list[Any] = [
        getattr(v.aval, "shape", ()) for v in (*equation.invars, *equation.outvars)
    ]
    sizes = [math.prod(map(_known, shape)) for shape in shapes] or [0]
    operations, in_products = max(sizes) * (_COSTLY if name in _COSTLY_NAMES else 1), 0.0
    if name == "dot_general":
        (summed, _), _ = params["dimension_numbers"]
        operations = in_products = sizes[-1] * math.prod(_known(shapes[0][axis]) for axis in summed)
    elif name == "conv_general_dilated":
        features = shapes[1][params["dimension_numbers"].rhs_spec[0]]
        operations = in_products = sizes[-1] * sizes[1] / max(_known(features), 1)
    elif name in ("cholesky", "lu", "eigh", "svd", "qr"):
        operations = max(sizes) * _known(shapes[0][-1])
    elif name == "triangular_solve":
        operations = sizes[-1] * _known(shapes[0][-1])
    return Cost(operations, in_products, sizes[-1], 1, name not in _UNBOUNDED)


def _known(dimension: Any) -> int:
    return 1 if jax.export.is_symbolic_dim(dimension) else dimension
