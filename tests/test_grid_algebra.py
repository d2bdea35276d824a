"""The grid preconditioner's parts, against dense matrices."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from ttcg_jax._core.curvature.operator import Rows
from ttcg_jax._grid import colouring, transfer
from ttcg_jax._grid.stencil import Lattice
from ttcg_jax.preconditioners import grid

SEEDS = st.integers(0, 2**32 - 1)


@st.composite
def lattices(draw):
    count = draw(st.integers(2, 3))
    lengths = [draw(st.integers(4, 9)) for _ in range(2)] + [draw(st.integers(1, 5))] * (count - 2)
    periodic = tuple(draw(st.booleans()) for _ in lengths)
    radius = draw(st.integers(1, 4 - count))
    return Lattice(tuple(draw(st.permutations(lengths))), periodic, radius)


def pattern(lattice, channels):
    """Which unknowns of a field may be coupled."""
    points = np.indices(lattice.lengths).reshape(len(lattice.lengths), -1).T
    apart = abs(points[:, None] - points)
    apart = np.where(lattice.periodic, np.minimum(apart, lattice.lengths - apart), apart)
    return np.kron(np.ones((channels, channels), bool), (apart <= lattice.radius).all(-1))


def random_matrix(rng, pattern, least=None):
    """Symmetric; and with that least eigenvalue, if one is given."""
    matrix = rng.normal(size=pattern.shape) * pattern
    matrix += matrix.T
    shift = 0 if least is None else least - np.linalg.eigvalsh(matrix)[0]
    return matrix + shift * np.eye(len(matrix))


def dense(function, shape):
    """The matrix of a linear map on fields."""
    basis = jnp.eye(np.prod(shape)).reshape(-1, *shape)
    return jax.lax.map(lambda v: function(v).ravel(), basis).T


def matrix_of(lattice, bare):
    stencil = lattice.with_halo(bare)
    return dense(lambda v: lattice.times(stencil, lattice.with_halo(v)), bare.shape[2:])


def check_stencil_and_coarse_operator(lattice, channels, seed):
    matrix = random_matrix(np.random.default_rng(seed), pattern(lattice, channels))
    shape = (channels, *lattice.lengths)
    level, (coarse, _), *_ = transfer.levels(lattice, 1)

    @jax.jit
    def matrices(matrix):
        def take(number, entries):
            probe = colouring.probe(lattice, channels, number).astype(float)
            image = (matrix @ probe.ravel()).reshape(shape)
            return colouring.with_image(lattice, entries, number, image)

        count, blank = (
            channels * colouring.count(lattice),
            colouring.blank(lattice, channels, float),
        )
        entries = jax.lax.fori_loop(np.int32(0), np.int32(count), take, blank)
        bare = colouring.stencil_from(lattice, entries)
        coarse_shape = (channels, *coarse.lengths)
        return (
            matrix_of(lattice, bare),
            matrix_of(coarse, transfer.coarsened(level, coarse, lattice.with_halo(bare))),
            dense(lambda v: transfer.prolonged(level, coarse.with_halo(v)), coarse_shape),
            dense(lambda v: transfer.restricted(level, lattice.with_halo(v)), shape),
        )

    read, galerkin, up, down = map(np.asarray, matrices(matrix))
    assert_allclose(read, matrix, atol=1e-12)
    assert_allclose(down, up.T, atol=1e-12)
    assert_allclose(up.sum(1), 1)
    assert_allclose(galerkin, up.T @ matrix @ up, atol=1e-11)


def test_a_stencil_and_its_coarse_operator():
    check_stencil_and_coarse_operator(Lattice((7, 6), (True, False), 1), 2, 0)


@pytest.mark.thorough
@settings(max_examples=4)
@given(lattices(), st.integers(1, 2), SEEDS)
@example(Lattice((2, 7, 5), (True, False, True), 1), 1, 0)
@example(Lattice((9, 8), (False, True), 2), 1, 0)
def test_any_stencil_and_its_coarse_operator(lattice, channels, seed):
    check_stencil_and_coarse_operator(lattice, channels, seed)


@settings(max_examples=100)
@given(st.integers(4, 300), st.integers(1, 3), st.booleans())
def test_every_level_interpolates_from_within_its_halo(length, radius, is_periodic):
    lattice = Lattice((length, length), (is_periodic,) * 2, radius)
    levels = transfer.levels(lattice, 1)
    for (fine, (first, _)), (coarse, _) in itertools.pairwise(levels):
        n, m, margin = fine.lengths[0], coarse.lengths[0], lattice.margin
        _, children, parents, _ = first
        assert min(children.start, parents.start) >= -margin
        assert children.start + len(children.weights) + 2 * (m - 1) <= n + margin
        assert parents.start + len(parents.weights) + (n - 1) // 2 <= m + margin
        assert_allclose(parents.weights.sum(0).ravel()[:n], 1)


@functools.cache
def inverter(lattice, channels, dtype):
    preconditioner = grid(lattice.axes, lattice.radius, lattice.periodic)
    x = jnp.zeros((channels, *lattice.lengths), dtype)

    @jax.jit
    def inverse(matrix, free):
        def product(v):
            return (matrix.astype(dtype) @ v.ravel()).reshape(x.shape)

        state = preconditioner.build(product, x, free.reshape(x.shape))
        columns = dense(lambda v: preconditioner.apply(state, v.astype(dtype)), x.shape)
        return columns, state.is_misfit

    return inverse


def case(lengths, periodic, radius, channels, dtype=np.float64, *, is_thorough=True):
    marks = [pytest.mark.thorough] * is_thorough
    name = f"{lengths}-{periodic}-radius {radius}-{channels} channels-{dtype.__name__}"
    lattice = Lattice(lengths, (periodic,) * len(lengths), radius)
    return pytest.param(lattice, channels, dtype, marks=marks, id=name)


@pytest.mark.parametrize(
    ("lattice", "channels", "dtype"),
    [
        case((11, 10), False, 1, 1, is_thorough=False),
        case((8, 7), True, 1, 2, np.float32),
        case((23,), True, 2, 2),
        case((9,), False, 0, 3),
    ],
)
@given(
    seed=SEEDS,
    least=st.sampled_from([1, 1e-3, 0, -1, -30]),
    share_free=st.sampled_from([1, 0.7, 0.05]),
    fault=st.sampled_from([None, None, "dense", "flat rows", "not finite"]),
    digits=st.integers(-6, 6),
)
def test_it_is_symmetric_and_positive(
    lattice, channels, dtype, seed, least, share_free, fault, digits
):
    rng, allowed = np.random.default_rng(seed), pattern(lattice, channels)
    matrix = random_matrix(rng, allowed | (fault == "dense"), least)
    is_struck = rng.random(len(matrix)) < 0.2
    if fault == "flat rows":
        matrix *= np.outer(~is_struck, ~is_struck)
    elif fault == "not finite":
        matrix[is_struck] = np.nan
    units = np.repeat(10.0 ** (digits * np.linspace(1, -1, channels)), len(matrix) // channels)
    free = rng.random(len(matrix)) < share_free
    inverse, is_misfit = inverter(lattice, channels, dtype)(matrix * np.outer(units, units), free)

    inverse = np.asarray(inverse, float) * np.outer(units, units)
    scaled = inverse / np.sqrt(np.outer(*2 * [np.diag(inverse)]))
    assert_allclose(scaled, scaled.T, atol=1e-3)
    # A singular operator may have an inverse so large that rounding hides the least eigenvalues.
    assert np.linalg.eigvalsh(scaled + scaled.T)[0] > (-1e-5 if least == 0 else 0)
    if fault in (None, "dense"):
        assert is_misfit == (fault == "dense")
    if fault is None and least == 1 and free.any():
        # A V-cycle never overshoots, and a direct solve is exact.
        face = np.ix_(free, free)
        values = np.linalg.eigvals(inverse[face] @ matrix[face]).real
        assert values.max() < 1.001
        assert values.min() > (0.999 if len(lattice.lengths) == 1 else 0.02)


def test_a_trajectory_is_solved_exactly():
    """With a control on the intervals, a free final time, bounds, and a dense row."""
    rng, points = np.random.default_rng(0), 340  # enough for two chunks
    x = {"time": 1.0, "u": np.zeros(points - 1), "x": np.zeros((points, 3), complex)}
    x = jax.tree.map(jnp.asarray, x)
    gains = rng.normal(size=(points - 1, 3))

    def rows_of(z):
        steps = jnp.diff(z["x"].real + z["x"].imag, axis=0) - gains * (z["u"][:, None] + z["time"])
        return jnp.concatenate([steps.ravel(), jnp.sum(z["u"] * gains[:, 0])[None]])

    def as_real(z):
        return ravel_pytree({**z, "x": jnp.stack([z["x"].real, z["x"].imag])})

    _, unravel = as_real(x)

    def as_tree(entries):
        z = unravel(entries)
        return {**z, "x": jax.lax.complex(*z["x"])}

    size = len(as_real(x)[0])
    jacobian = np.asarray(jax.jit(jax.jacrev(lambda v: rows_of(as_tree(v))))(np.zeros(size)))
    curvatures, weights = rng.uniform(1, 2, size), 1e6 * rng.uniform(1, 2, len(jacobian))
    free = jax.tree.map(lambda leaf: np.ones(leaf.shape, bool), x)
    free["u"][::4] = False
    preconditioner, b = grid(axes=0), rng.normal(size=size)

    @jax.jit
    def solved(jacobian, b):
        rows = Rows(lambda v: jacobian @ as_real(v)[0], lambda y: as_tree(y @ jacobian), weights)
        state = preconditioner.build(lambda v: as_tree(curvatures * as_real(v)[0]), x, free, rows)
        return as_real(preconditioner.apply(state, as_tree(b)))[0], state.is_misfit

    found, is_misfit = solved(jacobian, b)
    is_free = np.r_[True, free["u"], np.ones(6 * points, bool)]
    matrix = np.diag(curvatures) + jacobian.T @ (weights[:, None] * jacobian)
    expected = np.linalg.solve(matrix[np.ix_(is_free, is_free)], b[is_free])
    assert not is_misfit
    assert_allclose(np.asarray(found)[is_free], expected, atol=1e-5 * abs(expected).max())


@pytest.mark.thorough
@pytest.mark.parametrize("columns", [6, 9])
def test_radius_0_gives_each_factor_its_own_blocks(columns):
    rng, preconditioner = np.random.default_rng(0), grid(axes=0, radius=0)
    data, x = rng.normal(size=(9, columns)), [rng.normal(size=(n, 3)) for n in (9, columns)]
    x, v = jax.tree.map(jnp.asarray, x), [jnp.ones_like(factor) for factor in x]

    @jax.jit
    def image(x):
        _, product = jax.linearize(jax.grad(lambda x: jnp.sum((x[0] @ x[1].T - data) ** 2) / 2), x)
        return preconditioner.apply(preconditioner.build(product, x), v)

    for found, own, other in zip(image(x), v, x[::-1], strict=True):
        assert_allclose(found @ (other.T @ other), own)
