"""A NumPy constraint: its calls checked, and differences where it has no Jacobian."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from ttcg_jax._scipy.bounds import as_sizes
from ttcg_jax._scipy.differences import Differences
from ttcg_jax._scipy.precision import Precision
from ttcg_jax._solve.constraints import forms


class HostConstraint:
    """It keeps its values and its Jacobian at the last point, where the solver often asks again."""

    def __init__(self, name: str, given: Any, x0: np.ndarray, differences: Differences) -> None:
        self.name, self.constraint = name, forms.as_constraint(name, given)
        self._jac, self.precision = forms.jacobian_of(given), Precision()
        # Each constraint finds its own steps, unless the user has chosen them.
        self._differences = dataclasses.replace(differences)
        if (step := getattr(given, "finite_diff_rel_step", None)) is not None:
            step = as_sizes(f"The finite_diff_rel_step of {name}", step, x0)
            self._differences.absolute_step, self._differences.relative_step = None, step
        self._x, self._values = x0, self._called(x0)
        self._jacobian: Any = None
        self.size = self._values.size
        # Differences show at once whether it computes in float32.
        self._jacobian_at(x0)

    def values(self, x: np.ndarray) -> np.ndarray:
        if not np.array_equal(x, self._x):
            self._x, self._values, self._jacobian = x, self._alike(x), None
        return self._values

    def pulled_back(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Jᵀ·weights. A constraint whose rows are all inactive needs no Jacobian."""
        if not weights.any():
            return np.zeros_like(x)
        jacobian = self._jacobian_at(x)
        with np.errstate(all="ignore"):
            return np.asarray(jacobian.T @ weights.astype(float), float).ravel()

    def _jacobian_at(self, x: np.ndarray) -> Any:
        values = self.values(x)
        if self._jacobian is None:
            self._jacobian = self._given(x) if self._jac else self._by_differences(x, values)
        return self._jacobian

    def _given(self, x: np.ndarray) -> Any:
        """A sparse matrix or a linear operator is kept as it is."""
        assert self._jac is not None
        jacobian, shape = self._jac(x.copy()), (self.size, x.size)
        if not (hasattr(jacobian, "toarray") or hasattr(jacobian, "rmatvec")):
            jacobian = np.array(jacobian, float)
        if np.prod(jacobian.shape) != np.prod(shape):
            raise ValueError(
                f"The jac of {self.name} must return shape {shape}, but it gave {jacobian.shape}."
            )
        return jacobian if jacobian.shape == shape else jacobian.reshape(shape)

    def _by_differences(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        def measure(dtype: np.dtype) -> np.ndarray:
            return self._differences.jacobian(self._alike, x, values, float(jnp.finfo(dtype).eps))

        assumed = self.precision.dtype
        jacobian = measure(assumed)
        if self.precision.dtype == assumed:
            return jacobian
        self._differences = dataclasses.replace(self._differences)  # forgets its steps
        return measure(self.precision.dtype)

    def _alike(self, x: np.ndarray) -> np.ndarray:
        values = self._called(x)
        if values.size != self.size:
            raise ValueError(
                f"{self.name} must always return as many values, but it gave {self.size} and then "
                f"{values.size}."
            )
        return values

    def _called(self, x: np.ndarray) -> np.ndarray:
        values = np.ravel(self.constraint.fun(x.copy()))
        if not (values.dtype.kind in "iu" or jnp.issubdtype(values.dtype, jnp.floating)):
            raise TypeError(f"{self.name} must return real numbers, but it returned {values!r}.")
        self.precision.see_value(x, values)
        return values.astype(float)
