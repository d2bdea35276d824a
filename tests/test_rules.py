"""Every rule against its formula in plain vectors, and the identities that the formulas obey."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.linalg import norm

from ttcg_jax import methods, restarts
from ttcg_jax._core.descent import direction
from ttcg_jax._core.descent.reading import as_products, product_terms
from ttcg_jax._core.descent.start import MOST_GROWTH, first_heading
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.metrics import new_metric
from ttcg_jax._core.metrics.interface import Observation, Pair
from ttcg_jax._core.vector import Vector
from ttcg_jax._solve.arguments.options import check_options
from ttcg_jax._solve.running.problem import make_solver

N = 7


@dataclasses.dataclass(frozen=True)
class Step:
    """A step of alpha·d, over which the gradient went from g0 to g and the value changed by df."""

    g0: np.ndarray
    g: np.ndarray
    y: np.ndarray
    d: np.ndarray
    alpha: float
    df: float

    @property
    def s(self):
        return self.alpha * self.d

    def shifted(self, multiple_of_s):
        return dataclasses.replace(self, y=self.y + multiple_of_s * self.s)


def random_step(seed, g0=None, d=None):
    """A downhill step with positive curvature, of any size, that may stop short or overshoot."""
    rng = np.random.default_rng(seed)
    if g0 is None:
        g0 = rng.normal(size=N) * 10 ** rng.uniform(-3, 3)
        d = -g0 * rng.uniform(0.1, 3, N)
    y = d * 10 ** rng.uniform(-1, 1, N)
    y *= rng.uniform(0.2, 1.8) * -(g0 @ d) / (y @ d)
    alpha = 10 ** rng.uniform(-3, 3)
    return Step(g0, g0 + y, y, d, alpha, df=rng.uniform(0.1, 0.9) * alpha * (g0 @ d))


STEPS = [random_step(seed) for seed in range(16)]
steps = st.integers(0, 2**32).map(random_step)
weights = st.floats(-2, 2)


# The formulas, with every vector formed.


def dai_liao(v, t):
    return v.g @ (v.y - t * v.s) / (v.d @ v.y)


BETAS = {
    "fr": lambda v: (v.g @ v.g) / (v.g0 @ v.g0),
    "prp": lambda v: (v.g @ v.y) / (v.g0 @ v.g0),
    "prp_plus": lambda v: max(BETAS["prp"](v), 0),
    "hs": lambda v: (v.g @ v.y) / (v.d @ v.y),
    "dy": lambda v: (v.g @ v.g) / (v.d @ v.y),
    "cd": lambda v: -(v.g @ v.g) / (v.d @ v.g0),
    "ls": lambda v: -(v.g @ v.y) / (v.d @ v.g0),
    "dai_liao": lambda v, t=0.1: dai_liao(v, t),
    "perry": lambda v: dai_liao(v, 1),
    "hager_zhang": lambda v: max(
        dai_liao(v, 2 * (v.y @ v.y) / (v.s @ v.y)), -1 / (norm(v.d) * min(0.01, norm(v.g0)))
    ),
    "dai_kou": lambda v: max(
        dai_liao(v, (v.y @ v.y) / (v.s @ v.y)), 0.5 * (v.g0 @ v.d) / (v.d @ v.d)
    ),
    "kmar": lambda v: (v.g @ v.y) / (v.g0 @ (v.g + v.g0)),
}


def two_term(name):
    return lambda v, **parameters: -v.g + BETAS[name](v, **parameters) * v.d


def along(v, z, beta):
    b = BETAS[beta](v)
    return -v.g + b * v.d - b * (v.g @ v.d) / (v.g @ z) * z


def hybrid(v, phi1=0.3, phi2=0.4, beta="fr"):
    return along(v, phi1 * v.y + phi2 * v.g + (1 - phi1 - phi2) * v.d, beta)


def ki1(v):
    gamma = v.g @ (v.s - v.y) / (v.y @ (v.s - v.y))
    return -v.g + gamma * v.s - (gamma + BETAS["prp"](v)) * v.y


def ttkmar(v):
    denominator = v.g0 @ (v.g + v.g0)
    phi = (v.g @ v.d) / denominator
    mu = v.y + phi / (v.s @ v.s) * v.s
    return -v.g + (v.g @ mu) / denominator * v.d - phi * v.y


def three_term_dai_liao(v, beta, t):
    return -v.g + beta * v.d - (v.g @ v.d) / (v.d @ v.y) * (v.y - t * v.s)


def al_bayati_altae(v):
    t = 2 * (v.y @ v.y) / (v.s @ v.y)
    return three_term_dai_liao(v, max(BETAS["hs"](v), 0) - t * (v.g @ v.s) / (v.d @ v.y), t)


def secant_scale(v):
    return np.clip((v.s @ v.y) / (v.y @ v.y), 0.005, 200)


def ak3(v):
    g, s, y = v.g, v.s, v.y
    return -g + ((g @ y) / (s @ y) - (g @ s) / (y @ y)) * s - (g @ s) / (s @ y) * y


def tt_hs(v):
    return -v.g + BETAS["hs"](v) * v.d - (v.g @ v.d) / (v.d @ v.y) * v.y


def liu_xu(v, tau=1.0):
    g, s, y = v.g, v.s, v.y
    along_s = (g @ y) / (s @ y) - (tau + (y @ y) / (s @ y)) * (g @ s) / (s @ y)
    return -g + along_s * s + (g @ s) / (s @ y) * y


def two_loop(g, pairs):
    """Nocedal's recursion for −Hg from (sᵀy/yᵀy)·I, over that factor. The oldest pair is first."""
    q, coefficients = g, []
    for s, y in reversed(pairs):
        coefficients.append((s @ q) / (s @ y))
        q = q - coefficients[-1] * y
    s, y = pairs[-1]
    scale = (s @ y) / (y @ y)
    r = scale * q
    for (s, y), coefficient in zip(pairs, reversed(coefficients), strict=True):
        r = r + (coefficient - (y @ r) / (s @ y)) * s
    return -r / scale


FORMULAS = {name: two_term(name) for name in BETAS} | {
    "jameel_abdullah": hybrid,
    "narushima_yabe_ford": lambda v, p="y", beta="fr": along(v, getattr(v, p), beta),
    "modified_fr": lambda v: along(v, v.g, "fr"),
    "cheng": lambda v: along(v, v.g, "prp"),
    "ki1": ki1,
    "ttkmar": ttkmar,
    "tt_dl": lambda v, t=0.1: three_term_dai_liao(v, dai_liao(v, t), t),
    "al_bayati_altae": al_bayati_altae,
    "al_bayati_sharif": lambda v: secant_scale(v) * al_bayati_altae(v),
    "ak3": ak3,
    "tt_prp": lambda v: -v.g + BETAS["prp"](v) * v.d - (v.g @ v.d) / (v.g0 @ v.g0) * v.y,
    "tt_hs": tt_hs,
    "modified_tt_hs": lambda v, t=1e-6, r=1.0: tt_hs(v.shifted(t * norm(v.g0) ** r)),
    "liu_xu": liu_xu,
    "shanno": liu_xu,
    "ttcg": lambda v, memory=0: two_loop(v.g, [(v.s, v.y)]),
}
VARIANTS = [
    *((name, {}) for name in FORMULAS if name != "ttcg"),
    *(("jameel_abdullah", {"phi1": 0.8, "phi2": -0.5, "beta": beta}) for beta in BETAS),
    *(("narushima_yabe_ford", {"p": p, "beta": "hs"}) for p in "ygd"),
    ("dai_liao", {"t": 3.0}),
    ("liu_xu", {"tau": 0.2}),
    ("modified_tt_hs", {"t": 0.5, "r": 2.0}),
    ("ttcg", {"memory": 0}),
]
each_variant = pytest.mark.parametrize(("name", "arguments"), VARIANTS, ids=str)


def safeguarded(v, d):
    return d if v.g @ d < 0 else -v.g


# The library's directions, without a solve and without compiling one.


def vector(array):
    return Vector((jnp.asarray(array),))


def measured(solver, metric, v, unit=1.0, kept=None, length_squared=0.0):
    """The metric that has seen the step, the step as a pair, and its products."""
    pair = Pair(*(vector(unit * array) for array in (v.s, v.g, v.g0, v.y, v.d)))
    no = jnp.asarray(False)
    metric, view = metric.observe(solver, Observation(lambda: pair, no, jnp.int32(0), None))
    terms = product_terms(solver, pair, view, kept)
    found = {name: term.sum() for name, term in terms.items()}
    p, with_kept = as_products(found, jnp.float64(unit), length_squared)
    p = dataclasses.replace(p, alpha=jnp.float64(v.alpha), df=jnp.float64(v.df * unit**2))
    return metric, pair, p, with_kept


def by_rule(method, v):
    """The rule's own direction, before the descent safeguard."""
    plain = Walk("fr", v.g0)
    _, _, p, _ = measured(plain.solver, plain.metric, v)
    terms = method._rule(p, **method.parameters, **dict(method._choices))
    return sum(float(c) * term for c, term in zip(terms, (v.g, v.d, v.y, v.s), strict=True))


class Walk:
    """Turns of one method along made-up steps, each of which follows the direction before."""

    def __init__(self, method, g0, restart="never", preconditioner="identity", unit=1.0):
        options = check_options(method, restart=restart, preconditioner=preconditioner)
        self.solver = make_solver(options, Layout.of(g0))
        zeros, self.unit = vector(0 * g0), unit
        self.heading, self.metric = first_heading(self.solver), new_metric(self.solver, zeros)
        self.kept = (zeros, zeros) if self.solver.method._keeps else None
        if self.solver.learns_diagonal:  # a diagonal that stays as the test sets it
            self.metric = self.metric._replace(evidence=None)
        self.g, self.d = g0, -g0
        if callable(preconditioner) or self.solver.memory == "full":
            self.turn(Step(0 * g0, g0, g0, 0 * g0, 0.0, 0.0), fresh=True)

    def turn(self, v, fresh=False):
        solver, unit, fresh = self.solver, self.unit, jnp.asarray(fresh)
        length_squared = self.heading.length_squared
        metric, pair, p, kept = measured(solver, self.metric, v, unit, self.kept, length_squared)
        step = direction.Step(True, jnp.float64(1), jnp.float64(v.df * unit), p, kept)
        alpha = jnp.float64(v.alpha / unit)
        turn, self.heading, _ = direction.turn_by(
            solver, self.heading, step, alpha, MOST_GROWTH, fresh
        )
        self.metric, d, self.kept = direction.direction(solver, metric, self.kept, pair, turn)
        self.slope = turn.slope
        self.g, self.d, self.restarted = v.g, np.asarray(d.blocks[0]) / unit, bool(turn.restarts)
        return self.d

    def take(self, count, seed=0):
        for index in range(count):
            v = random_step([seed, index], self.g, self.d)
            self.turn(v)
            yield v


def turned(method, v, **options):
    return Walk(method, v.g0, **options).turn(v)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-8 * norm(expected))


def test_every_method_has_a_formula():
    assert {*FORMULAS, "beale", "nazareth"} == set(methods._BY_NAME)


@each_variant
def test_rule_is_its_formula(name, arguments):
    method = getattr(methods, name)(**arguments)
    for v in STEPS:
        assert_close(by_rule(method, v), FORMULAS[name](v, **arguments))


@each_variant
def test_direction_is_the_formula_in_any_unit(name, arguments):
    unit = 2.0**-40
    for v in STEPS[:6]:
        walk = Walk(getattr(methods, name)(**arguments), v.g0, unit=unit)
        assert_close(walk.turn(v), safeguarded(v, FORMULAS[name](v, **arguments)))
        assert walk.slope / unit**2 == pytest.approx(v.g @ walk.d, rel=1e-6)


@pytest.mark.parametrize("unit", [1.0, 2.0**-40])
@pytest.mark.parametrize("size", [300.0, 0.003])
def test_hager_zhang_floor(size, unit):
    d = np.eye(N)[0]
    g0, g = -size * d, 1e3 * d
    v = Step(g0, g, g - g0, d, 1.0, -1.0)
    floor = -1 / min(0.01, norm(g0))
    assert BETAS["hager_zhang"](v) == pytest.approx(floor)
    assert_close(turned("hager_zhang", v, unit=unit), -g + floor * d)


@pytest.mark.thorough
@pytest.mark.parametrize("name", FORMULAS)
@jax.disable_jit()
def test_preconditioning_is_a_change_of_variables(name):
    """With M⁻¹ = LLᵀ, the direction is L times the plain one for the variables L⁻¹x."""
    arguments = {"memory": 0} if name == "ttcg" else {}
    for seed, kind in enumerate(["function", "diagonal"] * 2):
        rng, v = np.random.default_rng(seed), STEPS[seed]
        factor = np.diag(rng.uniform(0.5, 2, N))
        method = getattr(methods, name)(**arguments)
        if kind == "function":
            factor += np.tril(rng.normal(size=(N, N)), -1) / 3
            inverse = jnp.asarray(factor @ factor.T)
            walk = Walk(method, v.g0, preconditioner=inverse.__matmul__)
            assert_close(walk.d, -inverse @ v.g0)
            v = random_step(seed, v.g0, walk.d)
        else:
            walk = Walk(method, v.g0, preconditioner="diagonal")
            walk.metric = walk.metric._replace(weights=vector(np.diag(factor) ** 2))
        g0, g, y = (factor.T @ array for array in (v.g0, v.g, v.y))
        plain = Step(g0, g, y, np.linalg.solve(factor, v.d), v.alpha, v.df)
        assert_close(walk.turn(v), factor @ safeguarded(plain, FORMULAS[name](plain)))


@pytest.mark.parametrize("positive", [True, False])
@pytest.mark.parametrize("name", sorted(FORMULAS.keys() - {"ttcg"}))
def test_modified_secant_replaces_y(name, positive):
    method = methods.modified_secant(getattr(methods, name)(), 0.3, positive=positive)
    for v, excess in zip(STEPS, [-0.1, 0.1, -0.2, 0.2], strict=False):
        # θ has the sign of the excess of f's fall over a quadratic's.
        v = dataclasses.replace(v, df=(v.g0 + v.g) @ v.s / 2 + excess * v.g0 @ v.s)
        theta = -6 * v.df + 3 * (v.g0 + v.g) @ v.s
        modified = v.shifted(0.3 * (max(theta, 0) if positive else theta) / (v.s @ v.s))
        assert_close(turned(method, v, unit=2.0**20), safeguarded(v, FORMULAS[name](modified)))


@pytest.mark.parametrize("memory", [1, 3, 10])
def test_memory_is_the_two_loop_recursion(memory):
    walk, pairs = Walk(methods.ttcg(memory), STEPS[0].g0), []
    for v in walk.take(8):
        pairs.append((v.s, v.y))
        assert_close(walk.d, two_loop(v.g, pairs[-memory - 1 :]))


@pytest.mark.parametrize("seed", range(4))
def test_full_memory_is_self_scaled_bfgs(seed):
    walk, inverse = Walk(methods.ttcg("full"), STEPS[seed].g0), np.eye(N)
    for count, v in enumerate(walk.take(8, seed)):
        s, y = v.s, v.y
        growth = np.clip(-v.alpha * (s @ v.g0) / (s @ y), 1, 1e4) if count else (s @ y) / (y @ y)
        projection = np.eye(N) - np.outer(s, y) / (s @ y)
        inverse = growth * projection @ inverse @ projection.T + np.outer(s, s) / (s @ y)
        np.testing.assert_allclose(walk.d, -inverse @ v.g, rtol=0, atol=1e-6 * norm(walk.d))


def test_beale_keeps_the_pair_of_its_last_restart():
    kinds = set()
    for seed in range(5):
        walk, kept = Walk("beale", STEPS[seed].g0, restart=restarts.powell(0.6)), None
        for v in walk.take(10, seed):
            expected = two_term("hs")(v)
            if kept is None or abs(v.g @ v.g0) >= 0.6 * (v.g @ v.g):
                kinds.add("first" if kept is None else "restart")
                kept = v
            else:
                kinds.add("three terms")
                expected += (v.g @ kept.y) / (kept.d @ kept.y) * kept.d
            assert_close(walk.d, safeguarded(v, expected))
            kept = kept if v.g @ expected < 0 else None
    assert kinds == {"first", "restart", "three terms"}


def test_nazareth_uses_the_pair_before_and_flips_an_uphill_direction():
    walk, before, signs = Walk("nazareth", STEPS[0].g0), None, set()
    for v in walk.take(16):
        expected = -v.y + (v.y @ v.y) / (v.y @ v.d) * v.d
        if before is not None:
            expected += (before.y @ v.y) / (before.y @ before.d) * before.d
        sign, before = -np.sign(v.g @ expected), v
        signs.add(sign)
        assert_close(walk.d, sign * expected)
    assert signs == {-1, 1}


def luksan_keeps(v, d, eta=1.34, lam=1e-8, omega=1e-4, angle=1e-3):
    return (
        0 <= BETAS["prp"](v) <= eta * BETAS["fr"](v),
        lam * (v.g @ v.g) <= omega,
        -v.g @ d >= angle * norm(v.g) * norm(d),
    )


@pytest.mark.parametrize(
    ("restart", "keeps"),
    [
        (restarts.powell(), lambda v, d: [abs(v.g @ v.g0) < 0.2 * (v.g @ v.g)]),
        (restarts.powell(0.7), lambda v, d: [abs(v.g @ v.g0) < 0.7 * (v.g @ v.g)]),
        (restarts.luksan(), lambda v, d: luksan_keeps(v, d)[:2]),
        (restarts.luksan(angle=0.8), lambda v, d: luksan_keeps(v, d, angle=0.8)),
    ],
)
def test_restart_takes_steepest_descent_when_due(restart, keeps):
    outcomes = set()
    for v in map(random_step, range(60)):
        proposed = FORMULAS["tt_prp"](v)
        outcomes.add(conditions := tuple(keeps(v, proposed)))
        expected = proposed if all(conditions) else -v.g
        assert_close(turned("tt_prp", v, restart=restart, unit=2.0**-40), expected)
    # Every condition has been the only one to fail, and once none did.
    holds = np.ones((len(conditions) + 1, len(conditions)), bool)
    np.fill_diagonal(holds, False)
    assert set(map(tuple, holds)) <= outcomes


@pytest.mark.parametrize(
    ("restart", "expected"),
    [
        (restarts.never(), []),
        (restarts.periodic(), [N, 2 * N]),
        (restarts.periodic(4), [4, 8, 12]),
        (restarts.any_of(restarts.periodic(9), restarts.periodic(5)), [5, 10]),
    ],
)
def test_periodic_restart_counts_from_the_last(restart, expected):
    walk = Walk("tt_prp", STEPS[0].g0, restart=restart)
    assert [count for count, _ in enumerate(walk.take(2 * N), 1) if walk.restarted] == expected


@pytest.mark.parametrize("name", ["ak3", "hs", "narushima_yabe_ford", "nazareth", "beale"])
def test_zero_denominator_gives_steepest_descent(name):
    unchanged = dataclasses.replace(STEPS[0], g=STEPS[0].g0, y=np.zeros(N))
    np.testing.assert_array_equal(turned(name, unchanged), -unchanged.g)


def test_ki1_can_point_uphill():
    v = next(v for v in STEPS if v.g @ by_rule(methods.ki1(), v) > 0)
    np.testing.assert_array_equal(turned("ki1", v), -v.g)


@given(steps, weights, weights, st.sampled_from(list(BETAS)))
def test_hybrid_has_sufficient_descent_after_any_step(v, phi1, phi2, beta):
    d = by_rule(methods.jameel_abdullah(phi1, phi2, beta), v)
    assert v.g @ d == pytest.approx(-v.g @ v.g, abs=1e-9 * norm(v.g) * norm(d))


@given(steps, st.sampled_from(list(BETAS)))
def test_hybrid_at_zero_is_steepest_descent(v, beta):
    assert_close(by_rule(methods.jameel_abdullah(0.0, 0.0, beta), v), -v.g)


@given(steps, weights, weights)
def test_phi_does_not_matter_after_an_exact_search(v, phi1, phi2):
    g = v.g - (v.g @ v.d) / (v.d @ v.d) * v.d
    exact = dataclasses.replace(v, g=g, y=g - v.g0)
    assume(abs(g @ (phi1 * exact.y + phi2 * g)) > 1e-3 * (g @ g))
    assert_close(by_rule(methods.jameel_abdullah(phi1, phi2), exact), two_term("fr")(exact))


@given(steps, st.floats(0, 10))
def test_t_cancels_in_tt_dl(v, t):
    assert_close(by_rule(methods.tt_dl(t), v), by_rule(methods.tt_hs(), v))


@given(steps)
def test_al_bayati_altae_is_tt_hs_cut_off_and_sharif_only_rescales_it(v):
    altae = by_rule(methods.al_bayati_altae(), v)
    assert_close(altae, by_rule(methods.tt_hs(), v) - min(BETAS["hs"](v), 0) * v.d)
    assert_close(by_rule(methods.al_bayati_sharif(), v), secant_scale(v) * altae)


@given(steps)
def test_ak3_descent_and_conjugacy(v):
    d, (g, s, y) = by_rule(methods.ak3(), v), (v.g, v.s, v.y)
    assert g @ d == pytest.approx(-(g @ g) - (g @ s) ** 2 / (y @ y), rel=1e-8, abs=0)
    conjugacy = -((s @ y) / (y @ y) + (y @ y) / (s @ y)) * (g @ s)
    assert y @ d == pytest.approx(conjugacy, abs=1e-9 * norm(y) * norm(d))


@given(steps)
def test_shanno_is_bfgs_from_the_identity(v):
    left = np.eye(N) - np.outer(v.s, v.y) / (v.s @ v.y)
    inverse_hessian = left @ left.T + np.outer(v.s, v.s) / (v.s @ v.y)
    assert_close(by_rule(methods.shanno(), v), -inverse_hessian @ v.g)


@given(steps)
def test_modified_secant_changes_nothing_on_a_quadratic(v):
    quadratic = dataclasses.replace(v, df=(v.g0 + v.g) @ v.s / 2)
    method = methods.modified_secant(methods.tt_hs(), positive=False)
    assert_close(turned(method, quadratic), tt_hs(v))
