"""The sizes of things near x, so that no weight or tolerance depends on the user's units.

The rows and columns of the Jacobian are equilibrated, as Ruiz does, from random differences. The
slope and curvature of f count as a further row. Each pass calls f once, and the rows 24 times.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.control import select, where, while_loop
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.vector import Vector, at_random, flat
from ttcg_jax._solve.constraints.penalty import Penalty
from ttcg_jax._solve.constraints.stack import Stack

# The random moves whose mean square gives a norm, to about 30%.
_FOR_NORMS = 6
# Further moves, in proportion to x, give the rows' terms and each variable's influence.
_FOR_TERMS = 4
# The last ones give the rows' curvature, which matters only where their slopes vanish.
_FOR_BENDS = 2
# Each pass at least halves the logarithm of a variable's error of scale.
_MOST_PASSES = 6
# Noise in the units slows conjugate gradients. So they stay unless one is off by this factor.
_FAR_OFF = 30.0
# The chance that noise alone puts some variable's influence off by enough for a further pass.
_CHANCE = 0.01
# Rows of one constraint share a norm within this factor, and within it no unit is stretched.
_OFF = 2.5
# The curvature of f is a secant over this share of a typical move.
_SECANT = 0.03
# The scales are measured again once some variable has moved by this share of its unit.
_STALE = 0.05
# As x heads for zero, the largest unit keeps this share of the first, or of 1 if that is less.
_LEAST_LENGTH = 0.03
# A row's norm counts this much among its terms, which may all vanish at the solution.
_NORM_IN_TERMS = 0.01
# A row whose gradient vanishes is still taken to be within so many typical moves of its limit.
_MOST_MOVES = 10.0


class Scales(NamedTuple):
    x: Vector  # where they were measured
    units: Vector  # a typical move of each variable
    energy: Array  # the change of f when one variable makes that move
    norms: Array  # the change of each row when all of them do
    sizes: Array  # likewise, but never zero
    terms: Array  # the size of the terms that make up each row
    first_length: Array  # the largest unit at the start; 0 until that is measured

    @classmethod
    def blank(cls, x: Vector, zeros: Array) -> "Scales":
        zero = jnp.zeros((), x.dtype)
        return cls(x, x.zeros() + 1, zero + 1, zeros, zeros + 1, zeros, zero)

    @property
    def weights(self) -> Array:
        """Those at which a typical move costs as much in each row as it gains in f."""
        return self.energy / self.sizes / self.sizes

    def moves_to(self, x: Vector) -> Array:
        """The most typical moves that any variable has made, or multiples of its own size."""
        return (abs(x - self.x) / self.units.map(jnp.maximum, abs(self.x))).max()

    def are_stale(self, x: Vector) -> Array:
        return (abs(x - self.x) / self.units).max() > _STALE


class _Probed(NamedTuple):
    """In the units of a pass."""

    number: Array
    values: Array  # at the last point
    squares: Array  # of the rows' changes
    terms: Array
    pull: Vector  # the last gradient of a random mix of the rows, each over its norm
    columns: Vector  # the squares of those gradients
    bends: Vector  # the largest change between two gradients of one mix


def measured(
    solver: Solver,
    stack: Stack,
    old: Scales,
    gradient: Callable[[Vector], Vector],
    at: tuple[Vector, Vector, Array],
    most_calls: Array,
) -> tuple[Scales, Array]:
    """The scales `at` x, f's gradient and the rows' values there; and the calls of `gradient`."""
    x, g, values = at
    gaps, is_first = (
        _finite(stack.penalty(values * 0, values * 0).gaps(values)),
        old.first_length == 0,
    )

    def one_pass(now: Scales, passes: Array, _: Array) -> Any:
        units = now.units
        probed = _probed(solver, stack, x, units, gaps)
        slopes, bends = _secant(solver, gradient, x, g, at_random(x, passes) * units * _SECANT)
        slopes, bends = slopes * units, bends * units
        norms, slope, bend = jnp.sqrt(probed.squares / _FOR_NORMS), _rms(slopes), _rms(bends)
        energy = jnp.maximum(slope, bend)
        columns = probed.columns.map(jnp.sqrt)
        linear = _shares(columns, _rms(columns)) + _shares(slopes, energy)
        influence = linear + (_shares(bends, energy) + probed.bends).map(jnp.sqrt)
        # A variable that dominates its rows gains no influence from a larger unit, which could so
        # grow without limit. After the start, only a variable's own size justifies that.
        largest = (abs(x) * _FAR_OFF).map(jnp.maximum, units) + where(is_first, np.inf, 0 * energy)
        units, is_off = _corrected(solver, units, largest, influence, passes)

        # All the units then stretch alike, to the size of x. A start of zero has only the way to
        # the limits and Newton's step to go by.
        ways = jnp.append(gaps / norms, slope / bend)
        blind = jnp.minimum(jnp.min(jnp.where(ways > 0, ways, 1)), 1 / units.max())
        least = _LEAST_LENGTH * jnp.minimum(old.first_length, 1) / units.max()
        stretch = jnp.fmax(_typical(abs(x) / units), least)
        stretch = where(stretch > 0, stretch, where(passes == 0, blind, 1))
        stretch = stretch if solver.x_scale is None else solver.scalar(1)
        is_off |= jnp.abs(jnp.log(stretch)) > math.log(_OFF)
        terms = jnp.maximum(probed.terms, jnp.abs(values))
        goes_on = is_off & (passes + 1 < jnp.minimum(most_calls, _MOST_PASSES))
        units = select(goes_on, units * stretch, now.units)
        return (
            now._replace(units=units, energy=energy, norms=norms, terms=terms),
            passes + 1,
            goes_on,
        )

    length = _typical(abs(x))
    first = x.zeros() + (solver.x_scale or where(length > 0, length, 1))
    start = old._replace(x=x, units=select(is_first, first, old.units))
    found, passes, _ = while_loop(
        lambda *now: now[-1], one_pass, start, jnp.int32(0), jnp.asarray(True)
    )
    norms = stack.joined(list(map(_evened, stack.split(found.norms))), x.dtype)
    # Neither a row's weight nor its square may leave the dtype's range.
    info, sizes = np.finfo(x.dtype), jnp.maximum(norms, gaps / _MOST_MOVES)
    return found._replace(
        energy=where(found.energy > 0, found.energy, old.energy),
        norms=norms,
        sizes=jnp.where(sizes > 0, jnp.clip(sizes, info.tiny**0.4, info.max**0.45), 1),
        terms=found.terms + _NORM_IN_TERMS * norms,
        first_length=where(is_first, found.units.max(), old.first_length),
    ), passes


def _secant(
    solver: Solver, gradient: Callable[[Vector], Vector], x: Vector, g: Vector, move: Vector
) -> tuple[Vector, Vector]:
    """The sizes of f's slopes and of their changes, as they hold over a move.

    A logarithm's slope beside its bound is huge, but holds only there. So the move keeps away from
    the bounds, and no slope counts for more than twice what it is after the move.
    """
    if solver.box is not None:
        is_inside = solver.box.project(x + 2 * move).map(jnp.equal, x + 2 * move)
        move = is_inside.map(jnp.where, move, -move)
    after = gradient(nearby(solver, x, move))
    g = g.map(lambda g, after: jnp.sign(g) * jnp.fmin(jnp.abs(g), 2 * jnp.abs(after)), after)
    return abs(g).map(_finite), (abs(after - g) / _SECANT).map(_finite)


def _probed(solver: Solver, stack: Stack, x: Vector, units: Vector, gaps: Array) -> _Probed:
    """By central differences. One-sided ones would take a row's curvature for its slope.

    A random move is rough, so in a sum over a grid that error would be many times the slope.
    """
    centre, hair = x, stack.eps ** (1 / 3)
    if solver.box is not None:  # so that no bound bends a move
        lower, upper = solver.box
        room = (abs(x).map(jnp.maximum, units) * (2 * hair)).map(jnp.minimum, (upper - lower) / 2)
        centre = x.map(jnp.clip, room + lower, -room + upper)

    def probe(now: _Probed) -> tuple[_Probed]:
        number, is_second = now.number >> 1, now.number & 1 == 1
        is_for_norms, is_for_bends = number < _FOR_NORMS, number >= _FOR_NORMS + _FOR_TERMS
        # The terms of a sum add up along x itself.
        direction = select(number == _FOR_NORMS, x.zeros() + 1, at_random(x, number))
        move = direction * select(is_for_norms | is_for_bends, units, x)
        point = nearby(solver, centre, move * where(is_second, solver.scalar(-hair), hair))
        per_norm = _finite(
            jnp.where(now.squares > 0, lax.rsqrt(now.squares / _FOR_NORMS), 1 / gaps)
        )
        mix = flat(at_random(Vector((per_norm,)), number)) * per_norm
        term = stack.term.given(Penalty.linear(mix))
        _, pull, (_, values) = term.evaluate(solver.layout, point, solver.geometry.manifold)
        change = _finite(jnp.abs(values - now.values) / (2 * hair))
        pull = (pull * units).map(_finite)
        for_norms = now._replace(squares=now.squares + change * change)
        for_terms = now._replace(
            terms=jnp.maximum(now.terms, change), columns=now.columns + pull * pull
        )
        bends = now.bends.map(jnp.maximum, abs(pull - now.pull) / (2 * hair))
        later = select(is_for_bends, now._replace(bends=bends), for_terms)
        now = select(is_second, select(is_for_norms, for_norms, later), now)
        return (now._replace(number=now.number + 1, values=values, pull=pull),)

    zeros, none = jnp.zeros(stack.size, x.dtype), x.zeros()
    start = _Probed(jnp.int32(0), zeros, zeros, zeros, none, none, none)
    points = 2 * (_FOR_NORMS + _FOR_TERMS + _FOR_BENDS)
    return while_loop(lambda now: now.number < points, probe, start)[0]


def nearby(solver: Solver, x: Vector, move: Vector) -> Vector:
    """Where a move leads. A variable that a bound stops goes the other way."""
    geometry = solver.geometry
    return geometry.moved(x, geometry.tangent(x)(geometry.mirrored(x, move)))


def _corrected(
    solver: Solver, units: Vector, largest: Vector, influence: Vector, passes: Array
) -> tuple[Vector, Any]:
    """Units in which the variables have a like influence; and whether any was far off."""
    if solver.x_scale is not None or solver.geometry.manifold is not None:
        return units, False
    # The grid preconditioner needs none, and each derivative in a chain would gain a factor 1 / h.
    if solver.precondition is not None and solver.setup is not None and solver.setup.products:
        return units, False
    errors = (influence / _typical(influence)).map(lambda a: jnp.where(a > 0, jnp.log(a), 0))
    errors = errors.map(jnp.maximum, (units / largest).map(jnp.log))
    # An estimate from four probes is t times too small with a chance of 2/t⁴. To follow such noise
    # would let the units drift without limit, since a row's norm follows its largest unit.
    noise = jnp.log(2 * solver.size / _CHANCE) / 4
    least = where(passes == 0, jnp.maximum(noise, math.log(_FAR_OFF)), noise)
    is_far_off = abs(errors).max() > least
    corrections = errors.only(abs(errors).map(jnp.greater, noise - math.log(2)))
    return select(is_far_off, units / corrections.map(jnp.exp), units), is_far_off


def _evened(norms: Array) -> Array:
    typical = _typical(Vector((norms,)))
    return jnp.where((norms < _OFF * typical) & (norms > typical / _OFF), typical, norms)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def _shares(v: Vector, whole: Array) -> Vector:
    return v / where(whole > 0, whole, 1)


def _mean(v: Vector) -> Array:
    """Of the entries that are not zero; 0 if there are none."""
    return v.sum() / jnp.maximum(v.map(jnp.sign).sum(), 1)


def _rms(v: Vector) -> Array:
    return v.max() * jnp.sqrt(_mean(_shares(v, v.max()).map(jnp.square)))


def _typical(v: Vector) -> Array:
    """A mean that neither a few huge entries nor many tiny ones move far."""
    return jnp.square(_mean(v.map(jnp.sqrt)))
