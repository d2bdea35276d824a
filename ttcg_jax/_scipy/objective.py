"""A NumPy objective: its calls checked and counted, and differences where it has no gradient."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ttcg_jax._scipy.differences import Differences
from ttcg_jax._scipy.precision import Precision


@dataclasses.dataclass
class HostObjective:
    """x -> (value, gradient). The user's functions get copies of x, which they may overwrite."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    args: tuple[Any, ...]
    differences: Differences
    most_calls: float
    map: Callable[..., Any] = map
    precision: Precision = dataclasses.field(default_factory=Precision)
    nfev: int = 0
    njev: int = 0

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value = self._count(x, self.fun(x.copy(), *self.args))
        self.njev += 1
        if self.jac is None:
            gradient = self._by_differences(x, value)
        else:
            gradient = np.array(self.jac(x.copy(), *self.args), float).ravel()
        if gradient.size != x.size:
            raise ValueError(f"jac must return {x.size} entries, but it gave {gradient.size}.")
        self.precision.see_gradient(x, value, gradient, is_exact=self.jac is not None)
        return value, gradient

    @property
    def cost(self) -> int:
        """The calls of `fun` for a value and a gradient."""
        return 1 + (self.differences.cost if self.jac is None else 0)

    @property
    def is_spent(self) -> bool:
        return self.njev > 0 and self.nfev + self.cost > self.most_calls

    def given_steps(self, x: np.ndarray) -> np.ndarray | None:
        """Those of the differences, if the user has chosen them."""
        if self.jac is not None or self.differences.is_automatic:
            return None
        return self.differences.usual_steps(x, float(jnp.finfo(self.precision.dtype).eps))

    def as_reported(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The solver needs a number where differences measure nothing, but the user gets NaN."""
        if self.jac is not None:
            return gradient
        return np.where(self.differences.is_measurable(x), gradient, np.nan)

    def _by_differences(self, x: np.ndarray, value: float) -> np.ndarray:
        def measure(dtype: np.dtype) -> np.ndarray:
            spare_calls = self.most_calls - self.nfev - self.differences.cost
            eps = float(jnp.finfo(dtype).eps)
            return self.differences.gradient(self._values, x, value, eps, spare_calls)

        assumed = self.precision.dtype
        gradient = measure(assumed)
        if self.precision.dtype == assumed or self.is_spent:
            return gradient
        self.differences = dataclasses.replace(self.differences)  # forgets the steps that it chose
        return measure(self.precision.dtype)

    def _values(self, points: Iterable[np.ndarray]) -> list[float]:
        call = functools.partial(_call, self.fun, self.args)
        if self.map is map:
            # Not through `map`, which would take the objective's StopIteration for its own end.
            return [self._count(point, call(point)) for point in points]
        points = list(points)
        return [self._count(*pair) for pair in zip(points, self.map(call, points), strict=True)]

    def _count(self, x: np.ndarray, value: Any) -> float:
        self.nfev += 1
        if isinstance(value, tuple | None) or np.size(value) != 1 or np.iscomplexobj(value):
            raise ValueError(
                f"fun must return a real scalar, but it returned {value!r}. Pass jac=True if it "
                "returns (value, gradient)."
            )
        self.precision.see_value(x, value)
        return float(np.asarray(value).item())


def _call(fun: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray) -> Any:
    return fun(x.copy(), *args)
