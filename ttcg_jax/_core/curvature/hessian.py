"""The whole Hessian, column by column: the measurement for few unknowns.

The first pass multiplies by the coordinate axes. In a fit that squares the condition number of the
design, so rounding hides any curvature below eps. If such a direction could matter in single
precision, a second pass multiplies by the columns of the factor Z that the first gave. ZᵀHZ is
then accurate to about eps².
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core import manual_axes
from ttcg_jax._core.control import any_member, once_if, select, select_members, where
from ttcg_jax._core.curvature import cone
from ttcg_jax._core.curvature.interface import BasePoint, Curvature
from ttcg_jax._core.curvature.linear import Conjugate
from ttcg_jax._core.reduction import reduce_together
from ttcg_jax._core.vector import Vector, flat, is_spread, shaped, times

# An eigenvalue of the first pass may be wrong by this many roundings of the largest.
FIRST_PASS_ROUNDINGS = 8
# A curvature below eps to this power is flat even to the second pass. That is well above its error.
SECOND_PASS_DIGITS = 1.5
# A second pass is taken if the first one's error could hide this many times the gain that it shows.
_OPEN = 2
# Marquardt's damping of the first metric, which keeps the first steps in the start's basin.
_FIRST_DAMPING = 1.0
# Moving a variable by its reach costs at least this share of the goal, so that one on which f does
# not depend still has a scale.
_FAINTEST = 1e-4
# A TPU decomposes this many matrices at once. It pads each to whole tiles, which can take a hundred
# times its memory.
_MATRICES_AT_ONCE = 256


class Passes(NamedTuple):
    """What a measurement keeps if it may need another pass."""

    is_second: Array  # this pass multiplies by the factor that the last one gave
    holds_bounds: Array  # no feasible direction curves down, so every variable on a bound is held
    found: Curvature  # by the last complete pass


class Hessian(NamedTuple):
    columns: Array  # a row for each product, and spare rows for the last block to run over into
    count: Array  # type: ignore[assignment]  # of the products of this pass
    passes: Passes | None  # None if one pass always suffices, which is quicker to compile

    @classmethod
    def new(cls, like: Vector, at_once: int, *, may_repeat: bool) -> "Hessian":
        size, zeros, zero = len(flat(like)), like.zeros(), jnp.zeros((), like.dtype)
        columns, factor = (jnp.zeros((n, size), like.dtype) for n in (size + at_once - 1, size))
        found = Curvature(
            zeros, factor, zeros, zero, zero, None, zero, zeros, zeros, zeros, zero, zero
        )
        return cls(columns, jnp.int32(0), Passes(zero > 0, zero > 0, found) if may_repeat else None)

    def cleared(self) -> "Hessian":
        no = jnp.asarray(False)
        return Hessian(
            self.columns, jnp.int32(0), self.passes and Passes(no, no, self.passes.found)
        )

    @property
    def _size(self) -> int:
        return self.columns.shape[1]

    @property
    def _at_once(self) -> int:
        return len(self.columns) - self._size + 1

    @property
    def _first_row(self) -> Array | int:
        """Where the next block goes. Under `vmap`, writing to a place that varies is a scatter."""
        return 0 if self._at_once == self._size else self.count

    def wanted(self) -> Array:
        return jnp.minimum(self._size - self.count, self._at_once)

    def probe(self, base: BasePoint) -> Vector:
        places = self._first_row + lax.iota(np.int32, self._at_once)
        rows = (places[:, None] == lax.iota(np.int32, self._size)[None]).astype(base.x.dtype)
        if self.passes is not None and can_refine(base.eps, base.is_exact):
            basis = jnp.where(self._free(base)[None], _basis(self.passes.found), 0)
            if self._at_once < self._size:
                basis = jnp.take(basis, places, axis=0, mode="clip")
            rows = where(self.passes.is_second, basis, rows)

        def as_vector(row: Array) -> Vector:
            return manual_axes.varying(shaped(row, base.x), manual_axes.axes_of(base.x))

        return as_vector(rows[0]) if self._at_once == 1 else jax.vmap(as_vector)(rows)

    def taken(self, base: BasePoint, product: Vector, count: Array) -> "Hessian":
        block = flat(product)[None] if self._at_once == 1 else jax.vmap(flat)(product)
        columns = lax.dynamic_update_slice_in_dim(self.columns, block, self._first_row, 0)
        now = Hessian(columns, self.count + count, self.passes)
        if self.passes is None:
            return now
        if self._at_once == self._size:
            return select(now.wanted() == 0, now._after_a_pass(base), now)
        return once_if(now.wanted() == 0, lambda now: (now._after_a_pass(base),), now)[0]

    def curvature(self, base: BasePoint) -> Curvature:
        found = self._decomposed(base)[0] if self.passes is None else self.passes.found
        return found._replace(is_bounded=True)

    def _free(self, base: BasePoint) -> Array:
        if base.free is None or self.passes is None:
            return jnp.ones(self._size, bool)
        return flat(base.free) & ~(self.passes.holds_bounds & flat(cone.is_on_a_bound(base)))

    def _after_a_pass(self, base: BasePoint) -> "Hessian":
        """Decompose the pass, and begin another if one is needed."""
        assert self.passes is not None
        (is_second, has_held, first), (found, matrix, is_open) = self.passes, self._decomposed(base)
        # A direction that is still flat, or curves down, is judged as the first pass found it.
        found = select(is_second & ~(found.least > base.eps**SECOND_PASS_DIGITS), first, found)
        refines = is_open & ~is_second & ~base.is_start & can_refine(base.eps, base.is_exact)
        holds: Any = np.False_
        if base.geometry.box is not None:
            is_due = (found.least < -base.shift) & (found.gain <= base.goal + found.rounding)
            is_due &= cone.is_on_a_bound(base).max() & ~has_held & ~is_second
            weakest, least = _within_the_cone(base, found, matrix, is_due)
            found = select(least < 0, found._replace(weakest=weakest, least=least), found)
            refines, holds = refines & ~is_due, is_due & ~(least < 0)
        count = where(refines | holds, 0, self.count)
        return Hessian(self.columns, count, Passes(refines, has_held | holds, found))

    def _decomposed(self, base: BasePoint) -> tuple[Curvature, Array, Array]:
        """What the pass shows, its scaled matrix, and whether its error leaves the gain open."""
        # A second derivative that is not finite tells nothing.
        rows = self.columns[: self._size]
        rows, is_own = (
            jnp.where(jnp.isfinite(rows + rows.T), rows, 0),
            jnp.eye(len(rows), dtype=bool),
        )
        g, diagonal = flat(base.free_g), jnp.sum(jnp.where(is_own, rows, 0), 0)
        own, inward = jnp.abs(diagonal), jnp.where(_is_seen(-diagonal), g / diagonal, 0)
        passes = self.passes if can_refine(base.eps, base.is_exact) else None
        if passes is not None:
            assert passes.found.own is not None
            earlier = flat(passes.found.own), flat(passes.found.inward)
            own, inward = select(passes.is_second, earlier, (own, inward))
        unit, damping, own_gain = _scaling(base, own)
        weights = shaped(unit * unit, base.x)

        # A held variable is coupled to no other, and has a curvature of 1.
        free, flattest = self._free(base), base.eps**SECOND_PASS_DIGITS
        matrix = (rows + jnp.where(is_own, damping[None], 0)) * unit[None] * unit[:, None]
        matrix = jnp.where(free[None] & free[:, None], matrix, is_own.astype(g.dtype))
        if passes is not None:
            basis = _basis(passes.found)
            rows = jnp.where(free[None], rows + basis * damping[None], basis / (unit * unit)[None])
            matrix = where(passes.is_second, times(rows, basis.T), matrix)
        values, vectors = _eigh(matrix / 2 + matrix.T / 2)
        axes, error = unit[:, None] * vectors, jnp.asarray(base.error, g.dtype)
        if passes is not None:
            axes = where(passes.is_second, times(basis.T, vectors), axes)
            lengths = jnp.sum(jnp.square(axes / unit[:, None]), 0)
            axes, values = axes * lax.rsqrt(lengths)[None], values / lengths
            error = where(passes.is_second, flattest, error)

        slopes, sizes = jnp.sum(jnp.where(free, g, 0)[:, None] * axes, 0), jnp.abs(values) + error
        damped = jnp.where(base.is_start, sizes + _FIRST_DAMPING, sizes)

        # All the axes of negative curvature are followed at once, or each would take a round.
        place = 0 if passes is None else jnp.argmin(values).astype(np.int32)
        is_least = lax.iota(np.int32, len(g)) == place
        signs = jnp.where(slopes > 0, -1, jnp.ones_like(g))
        blend = jnp.where((values < -base.shift) | is_least, signs, 0)
        doubt = FIRST_PASS_ROUNDINGS * base.eps * jnp.max(values)
        curvatures = {"gain": sizes, "sure_gain": jnp.abs(values) + base.error}
        if passes is not None:
            curvatures["most_gain"] = jnp.maximum(jnp.abs(values) - doubt, flattest)
        terms = {name: slopes * slopes / curvature for name, curvature in curvatures.items()}
        terms |= {"axes": blend * blend, "least": values * blend * blend}
        sums = reduce_together(terms | {"rounding": flat(base.rounding(weights))})
        gains = {name: jnp.maximum(sums[name] / 2, own_gain) for name in curvatures}
        blend *= lax.rsqrt(sums["axes"])
        found = Curvature(
            weights=weights,
            factor=axes * lax.rsqrt(damped)[None],
            newton=shaped(-jnp.sum(axes * (slopes / damped)[None], 1), base.x).only(base.free),
            gain=gains["gain"],
            sure_gain=gains["sure_gain"],
            is_bounded=None,
            rounding=sums["rounding"],
            inward=shaped(inward, base.x),
            own=shaped(jnp.where(_is_seen(own), own, 0), base.x),
            weakest=shaped(jnp.sum(axes * blend[None], 1), base.x).only(base.free),
            least=sums["least"] / sums["axes"],
            resolution=error,
        )
        is_open = gains.get("most_gain", found.gain) > _OPEN * found.gain + base.goal
        return found, matrix, is_open & (found.least > -doubt)


def can_refine(eps: float, is_exact: bool) -> bool:
    """Whether a second pass is compiled. Double precision has digits to spare without it."""
    return is_exact and eps > float(np.finfo(np.float64).eps)


def _basis(first: Curvature) -> Array:
    """The columns of the factor, as rows."""
    assert first.factor is not None
    return first.factor.T


def _scaling(base: BasePoint, own: Array) -> tuple[Array, Array, Array]:
    """From |Hᵢᵢ|: each variable's scale and damping, and the most that one alone could gain.

    In the scaled variables, neither the verdict nor its accuracy depends on the user's units.
    """
    g, reach = flat(base.free_g), flat(base.reach)
    linear_gains = jnp.abs(g) * reach
    own_gains = jnp.where(_is_seen(own), g * (g / own), linear_gains / base.eps)
    # With this damping, moving a variable by its reach costs all that is left to gain. At the start
    # that is too much, and it is enough that no variable in which f is nearly linear leaps far.
    gains = reduce_together({"left": jnp.minimum(own_gains, linear_gains)}, {"most": own_gains})
    damping = (where(base.is_start, 0, gains["left"]) + _FAINTEST * base.goal) / reach / reach
    stiffness = own + damping + jnp.where(base.is_start, jnp.abs(g) / reach, 0)
    return jnp.where(stiffness > 0, lax.rsqrt(stiffness), reach), damping, gains["most"] / 2


def _is_seen(curvature: Array) -> Array:
    return curvature > np.finfo(curvature.dtype).tiny


def _within_the_cone(
    base: BasePoint, found: Curvature, matrix: Array, is_due: Array
) -> tuple[Vector, Array]:
    """A feasible direction of negative curvature and that curvature, or else a curvature of 0.

    The searches start from each eigenvector and each coordinate axis, with either sign.
    """
    unit = jnp.sqrt(flat(found.weights))
    starts = _basis(found) / unit[None]
    starts = jnp.concatenate(
        [starts / jnp.max(jnp.abs(starts), 1, keepdims=True), jnp.eye(len(unit), dtype=unit.dtype)]
    )

    def stepped(now: Conjugate) -> Conjugate:
        product = shaped(times(matrix, flat(now.d) / unit) / unit, base.x)
        return cone.stepped(base, found.weights, now, product)

    def goes_on(searches: Conjugate) -> Array:
        is_over = searches.tally.is_down.any() | cone.has_given_up(searches).all()
        return is_due & ~is_over

    def turn(searches: Conjugate) -> Conjugate:
        return select_members(goes_on(searches), jax.vmap(stepped)(searches), searches)

    searches = jax.vmap(lambda start: cone.begun(base, shaped(start * unit, base.x)))(
        jnp.concatenate([starts, -starts])
    )
    searches = lax.while_loop(
        lambda now: any_member(goes_on(now)), turn, manual_axes.alike(searches)
    )
    curvatures = jnp.where(searches.tally.is_down, searches.tally.curvature, 0)
    best = jax.tree.map(lambda stack: stack[jnp.argmin(curvatures)], searches)
    return best.d * lax.rsqrt(best.tally.length), jnp.min(curvatures)


def _plain_eigh(matrices: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrices, symmetrize_input=False)
    return values, vectors


@jax.custom_batching.custom_vmap
def _eigh(matrix: Array) -> tuple[Array, Array]:
    return _plain_eigh(matrix)


@_eigh.def_vmap
def _eigh_of_each(count: int, batched: list[bool], matrices: Array) -> tuple[Any, Any]:
    def in_groups(matrices: Array) -> tuple[Array, Array]:
        def of_row(row: Array) -> tuple[Array, Array]:
            values, vectors = _plain_eigh(row.reshape(matrices.shape[1:]))
            return values, vectors.ravel()

        # They are kept as rows, or the padded layout would spread to every matrix of the solve.
        rows = lax.optimization_barrier(matrices.reshape(count, -1))
        values, rows = lax.map(of_row, rows, batch_size=_MATRICES_AT_ONCE)
        return values, lax.optimization_barrier(rows).reshape(matrices.shape)

    if not isinstance(count, int) or count <= _MATRICES_AT_ONCE or is_spread(matrices):
        return _plain_eigh(matrices), (True, True)
    return lax.platform_dependent(matrices, tpu=in_groups, default=_plain_eigh), (True, True)
