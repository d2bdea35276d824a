"""Restart tests: when to drop the rule's direction for the steepest one."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ttcg_jax._core.method.rule import Products

# The first restart needs f to be quadratic along this many lines in a row. Fewer happen by chance.
_FIRST_RUN = 4


class Proposal(NamedTuple):
    """The direction that the rule proposes, and where the run stands."""

    slope: Array  # gᵀd₊
    length_squared: Array  # d₊ᵀd₊
    steps: Array  # since the last restart
    size: ArrayLike  # the number of unknowns
    settled: ArrayLike = False  # f has become quadratic; see `QuadraticRun`


class QuadraticRun(NamedTuple):
    """The number of lines in a row along which f was quadratic, and how many cause a restart."""

    lines: Array
    needed: Array

    @classmethod
    def initial(cls) -> "QuadraticRun":
        return cls(jnp.int32(0), jnp.int32(_FIRST_RUN))

    def after(self, quadratic: Array, steps: Array) -> tuple["QuadraticRun", Array]:
        """The count after one more line, and whether f became quadratic since the last restart."""
        lines = jnp.where(quadratic, self.lines + 1, 0)
        settled = (lines == self.needed) & (steps > lines)
        # Asking for twice as many next time bounds the loss where f only seems quadratic.
        return QuadraticRun(lines, jnp.where(settled, 2 * self.needed, self.needed)), settled


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Restart:
    """A restart test. Make one with the functions of `ttcg_jax.restarts`."""

    def is_due(self, p: Products, proposal: Proposal) -> Array:
        return jnp.asarray(False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settled(Restart):
    """Restart once f has become quadratic, or convergence stays linear (Dai and Kou 2013)."""

    def is_due(self, p: Products, proposal: Proposal) -> Array:
        return jnp.asarray(proposal.settled)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Powell(Restart):
    threshold: ArrayLike

    def is_due(self, p: Products, proposal: Proposal) -> Array:
        return jnp.abs(p.g_gprev) >= self.threshold * p.gg


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Periodic(Restart):
    period: ArrayLike | None

    def is_due(self, p: Products, proposal: Proposal) -> Array:
        period = proposal.size if self.period is None else self.period
        return proposal.steps.astype(p.gg.dtype) >= jnp.asarray(period, p.gg.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Luksan(Restart):
    eta: ArrayLike
    lam: ArrayLike
    omega: ArrayLike
    angle: ArrayLike

    def is_due(self, p: Products, proposal: Proposal) -> Array:
        # β^PRP and β^FR share their denominator.
        conjugate = (p.gy >= 0) & (p.gy <= self.eta * p.gg)
        small = self.lam * p.gg / p.unit / p.unit <= self.omega
        steep = -proposal.slope >= self.angle * jnp.sqrt(p.gg) * jnp.sqrt(proposal.length_squared)
        return ~(conjugate & small & steep)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AnyOf(Restart):
    tests: tuple[Restart, ...]

    def is_due(self, p: Products, proposal: Proposal) -> Array:
        return functools.reduce(jnp.logical_or, (test.is_due(p, proposal) for test in self.tests))
