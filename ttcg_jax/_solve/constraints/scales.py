"""The sizes of things near x, so that no weight or tolerance depends on the user's units.

They come from a few calls of the constraints alone, at points a hair from x.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.control import select, where, while_loop
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.vector import Vector, at_random, flat, shaped
from ttcg_jax._solve.constraints.stack import Stack

# Random moves, whose mean square gives a norm to about 25%. Fewer unknowns are moved one by one.
_PROBES = 8
_MOST_PASSES = 5
# Of a move: the length of a probe where x is zero.
_STRIDE = 0.3
# Variables share a unit unless one is off by this factor, since noise in the weights costs steps.
# With only one sign of that, it must be off by the second.
_OFF, _FAR_OFF = 30.0, 300.0
# Likewise, the rows of one constraint share a size within this factor.
_ALIKE = 2.0
# A variable that heads for zero keeps this share of its last size.
_FADING = 0.1
# A row whose gradient vanishes is still taken to be no more than so many moves from its limit.
_MOST_MOVES = 10.0
# After this share of a move, the scales are found again.
_STALE = 0.1


class Scales(NamedTuple):
    x: Vector  # where they were found
    g: Vector  # f's own gradient there
    units: Vector  # a typical move of each variable
    sizes: Array  # the change of each row in such a move
    energy: Array  # that of f; 0 while f shows no slope
    terms: Array  # the size of the terms that make up each row
    largest_terms: Array  # so far
    are_known: Array

    @classmethod
    def blank(cls, x: Vector, zeros: Array) -> "Scales":
        zero = jnp.zeros((), x.dtype)
        return cls(x, x.zeros(), x.zeros() + 1, zeros + 1, zero, zeros, zeros, zero > 0)

    def are_stale(self, x: Vector) -> Array:
        size = (abs(self.x) / self.units).max()
        has_moved = (abs(x - self.x) / self.units).max() > _STALE * jnp.minimum(size, 1)
        return has_moved | ~self.are_known | ~(self.energy > 0)

    @property
    def weights(self) -> Array:
        """Those at which a typical move costs as much in each row as it gains in f."""
        return where(self.energy > 0, self.energy, 1) / self.sizes / self.sizes


def found_at(
    solver: Solver, stack: Stack, old: Scales, x: Vector, g: Vector, values: Array
) -> Scales:
    """The scales at x, where f has the gradient g and the rows have these values."""
    gaps = _finite(jnp.minimum(*(jnp.abs(values - limit) for limit in stack.limits(x.dtype))))
    extents = abs(x).map(jnp.maximum, _FADING * abs(old.x))
    slopes = abs(g).map(jnp.maximum, _FADING * abs(old.g))
    has_no_extent = (extents.max() == 0) & (solver.x_scale is None)
    # A start of zero has only the way to the limits to go by, which a curved row hides from a hair.
    hair = where(has_no_extent, solver.scalar(_STRIDE), stack.eps ** (1 / 3))

    def one_pass(units: Vector, rows: Any, passes: Array) -> Any:
        norms, terms, columns = _probed(solver, stack, x, units, hair)
        following = _units(solver, units, extents, slopes, columns)
        distance = _geometric_mean(Vector((_finite(gaps / norms),)))
        distance = where(passes > 0, jnp.sqrt(distance), distance)  # or a square would swing
        stretch = where(has_no_extent, distance, _rms(extents / following))
        stretch = where((stretch > 0) & (stretch < np.inf) & (solver.x_scale is None), stretch, 1)
        is_last = ~(following.map(jnp.not_equal, units).max()) | (passes + 1 >= _MOST_PASSES)
        is_last &= (stretch < _FAR_OFF) & (stretch > 1 / _FAR_OFF) | (passes + 1 >= _MOST_PASSES)
        units = select(is_last, units, following) * stretch
        return units, (norms * stretch, terms), where(is_last, np.int32(_MOST_PASSES), passes + 1)

    first = x.zeros() + (solver.x_scale or where(has_no_extent, 1, _rms(extents)))
    start = first, (old.sizes, old.terms), jnp.int32(0)
    units, (norms, terms), _ = while_loop(lambda *now: now[-1] < _MOST_PASSES, one_pass, *start)

    # Where f's slope vanishes, its curvature since the last time still shows its size.
    moves = (abs(x - old.x) / units).only(g.map(jnp.not_equal, old.g))
    bend = (abs(g - old.g) * units).max() / moves.max()
    energy = jnp.fmax((abs(g) * units).max(), where(old.are_known & (bend < np.inf), bend, 0))
    sizes = _sizes(stack, gaps, norms)
    terms = jnp.maximum(terms, jnp.abs(values))
    largest = jnp.maximum(terms, where(old.are_known, old.largest_terms, terms))
    return Scales(x, g, units, sizes, energy, terms, largest, jnp.asarray(True))


class _Probing(NamedTuple):
    number: Array
    values: Array  # at the centre
    squares: Array
    terms: Array
    columns: Vector


def _probed(
    solver: Solver, stack: Stack, x: Vector, units: Vector, hair: Array
) -> tuple[Array, Array, Vector]:
    """The norms of the Jacobian's rows in these units, the rows' terms, and its columns' norms."""
    size = solver.layout.size
    by_axes = isinstance(size, int) and size <= _PROBES
    count, centre = size if by_axes else _PROBES, x
    if solver.box is not None:  # so that no bound bends a move
        lower, upper = solver.box
        room = (abs(x).map(jnp.maximum, units) * (2 * hair)).map(jnp.minimum, (upper - lower) / 2)
        centre = x.map(jnp.clip, room + lower, -room + upper)

    def probe(now: _Probing) -> tuple[_Probing]:
        """After the centre, half of them move x by its units, and half by itself."""
        number, is_of_units = now.number, now.number < count
        if by_axes:
            axis = lax.iota(np.int32, size) == lax.rem(number, np.int32(count))
            direction = shaped(axis.astype(x.dtype), x)
        else:  # the terms of a sum add up along x itself
            direction = select(number == count, x.zeros() + 1, at_random(x, number))
        move = direction * select(is_of_units, units, x) * where(number < 0, 0, hair)
        point, manifold = nearby(solver, centre, move), solver.geometry.manifold
        per_norm = jnp.where(now.squares > 0, lax.rsqrt(now.squares), 0)
        mix = flat(at_random(Vector((per_norm,)), number)) * per_norm
        term = stack.term.given(stack.linear(mix))
        _, pull, (_, values) = term.evaluate(solver.layout, point, manifold)
        change, pull = _finite(jnp.abs(values - now.values) / hair), (pull * units).map(_finite)
        of_x = now._replace(terms=jnp.maximum(now.terms, change), columns=now.columns + pull * pull)
        now = select(
            number < 0,
            now._replace(values=values),
            select(is_of_units, now._replace(squares=now.squares + change * change), of_x),
        )
        return (now._replace(number=number + 1),)

    zeros = jnp.zeros(stack.size, x.dtype)
    start = _Probing(jnp.int32(-1), zeros, zeros, zeros, x.zeros())
    (end,) = while_loop(lambda now: now.number < 2 * count, probe, start)
    return jnp.sqrt(end.squares / (1 if by_axes else count)), end.terms, end.columns.map(jnp.sqrt)


def nearby(solver: Solver, x: Vector, move: Vector) -> Vector:
    """Where a move leads. A variable that a bound stops goes the other way."""
    geometry = solver.geometry
    return geometry.moved(x, geometry.tangent(x)(geometry.mirrored(x, move)))


def _units(
    solver: Solver, units: Vector, extents: Vector, slopes: Vector, columns: Vector
) -> Vector:
    """A variable gets another unit only if its size and its influence both call for that."""
    if solver.x_scale is not None or solver.geometry.manifold is not None:
        return units
    by_slope, by_column = (
        units / influence * _geometric_mean(influence) for influence in (slopes * units, columns)
    )

    def corrected(unit: Array, extent: Array, *by_influence: Array) -> Array:
        known = [jnp.where(by < np.inf, by, np.nan) for by in by_influence]
        least, most = jnp.fmin(*known), jnp.fmax(*known)
        agreed = jnp.clip(unit, jnp.minimum(extent, most), jnp.maximum(extent, least))
        # A variable that is zero has no size, and one influence may be small by chance.
        new = jnp.where(extent > 0, agreed, least)
        off = jnp.where(extent > 0, _OFF, _FAR_OFF)
        is_off = (new > off * unit) | (new < unit / off)
        return jnp.where(is_off & (new > 0) & (new < np.inf), new, unit)

    return units.map(corrected, extents, by_slope, by_column)


def _sizes(stack: Stack, gaps: Array, norms: Array) -> Array:
    def evened(sizes: Array) -> Array:
        typical = _geometric_mean(Vector((sizes,)))
        return jnp.where((sizes < _ALIKE * typical) & (sizes > typical / _ALIKE), typical, sizes)

    sizes = stack.joined(list(map(evened, stack.split(norms))), norms.dtype)
    sizes = jnp.maximum(sizes, gaps / _MOST_MOVES)
    info = np.finfo(sizes.dtype)
    return jnp.where(sizes > 0, jnp.clip(sizes, info.tiny**0.4, info.max**0.4), 1)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def _mean(function: Callable[[Array], Array], v: Vector) -> Array:
    """Over the entries that are positive."""
    is_seen = v.map(jnp.greater, 0)
    return v.map(function).only(is_seen).sum() / (v.zeros() + 1).only(is_seen).sum()


def _rms(v: Vector) -> Array:
    return v.max() * jnp.sqrt(_mean(jnp.square, v / v.max()))


def _geometric_mean(v: Vector) -> Array:
    return jnp.exp(_mean(jnp.log, v))
