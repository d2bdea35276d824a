"""`ttcg` as an optax transformation."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ttcg_jax
from ttcg_jax import Status, line_searches, methods, ttcg

get = optax.tree.get
START = np.array([-1.2, 1.0, -1.2, 1.0])
# Without memory, as on a large problem; it also compiles faster.
PLAIN = ttcg(memory_size=0)


def valley(x, shift=0.0, lift=0.0):
    x = x - shift
    return lift + jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


def cached_step(opt, loss, params, state, **extra):
    value, grad = optax.value_and_grad_from_state(loss)(params, state=state, **extra)
    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss, **extra)
    return optax.apply_updates(params, updates), state


def recomputing_step(opt, loss, params, state, **extra):
    value, grad = jax.value_and_grad(loss)(params, **extra)
    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss, **extra)
    return optax.apply_updates(params, updates), state


def scan(opt, loss, params, steps, step=cached_step):
    """The parameters and the state after each update."""

    def body(carry, _):
        carry = step(opt, loss, *carry)
        return carry, carry

    return jax.lax.scan(body, (params, opt.init(params)), length=steps)[1]


@jax.jit
def plain_update(params, state, value, grad, shift, lift):
    updates, state = PLAIN.update(
        grad, state, params, value=value, grad=grad, value_fn=valley, shift=shift, lift=lift
    )
    return optax.apply_updates(params, updates), state


true_evaluation = jax.jit(jax.value_and_grad(valley))


def drive(params, state, steps, *, from_cache=False, shift=0.0, lift=0.0):
    evaluations = 0
    for _ in range(steps):
        given = (state.value, state.grad) if from_cache else true_evaluation(params, shift, lift)
        params, state = plain_update(params, state, *given, shift, lift)
        evaluations += int(state.info.num_linesearch_steps)
    return params, state, evaluations


@functools.cache
def after(steps):
    return drive(jnp.asarray(START), PLAIN.init(START), steps)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"method": "jameel_abdullah"}, marks=pytest.mark.thorough),
        pytest.param({"method": "beale"}, marks=pytest.mark.thorough),
        pytest.param({"memory_size": 0, "line_search": "armijo"}, marks=pytest.mark.thorough),
        pytest.param(
            {"preconditioner": lambda v: v / jnp.array([4.0, 1, 4, 1])}, marks=pytest.mark.thorough
        ),
    ],
    ids=lambda options: "-".join(options) or "default",
)
def test_every_update_caches_a_true_evaluation_and_none_goes_uphill(options):
    path, states = scan(ttcg(**options), valley, jnp.asarray(START), 300)
    values, grads = jax.vmap(true_evaluation)(path)
    np.testing.assert_array_equal(states.params, path)
    np.testing.assert_allclose(states.value, values, rtol=1e-9, atol=1e-18)
    np.testing.assert_allclose(states.grad, grads, rtol=1e-9, atol=1e-10)
    assert np.all(np.diff(values, prepend=valley(START)) <= 1e-14 * values + 1e-20)
    np.testing.assert_allclose(path[-1], 1, atol=1e-6)


@pytest.mark.thorough
def test_each_kind_of_method_and_search_keeps_the_types_of_its_state():
    params = {"w": np.ones(3, np.float32), "b": np.float64(1), "none": None}
    # One method for each kind of state.
    kinds = {
        (m._keeps, m._first_step, m.line_search.name): m
        for m in (f() for f in methods._BY_NAME.values())
    }
    choices = [{"method": method} for method in kinds.values()]
    choices += [{"line_search": name} for name in line_searches._BY_NAME]

    def loss(p):
        return jnp.sum(p["w"] ** 4).astype(float) + p["b"] ** 2

    for options in choices:
        opt = ttcg(**options)
        before = jax.eval_shape(opt.init, params)
        _, state = jax.eval_shape(functools.partial(cached_step, opt, loss), params, before)
        assert jax.tree.flatten(state) == jax.tree.flatten(before), options


def test_updates_visit_the_points_of_minimize():
    x, _, evaluations = after(12)
    result = ttcg_jax.minimize(
        valley, START, method=methods.ttcg(memory=0), gtol=0.0, max_evals=evaluations + 1
    )
    np.testing.assert_allclose(x, result.x, rtol=1e-7)


@pytest.mark.thorough
def test_an_update_on_a_quadratic_costs_about_one_evaluation():
    weights = jnp.linspace(1, 500, 400)
    _, states = scan(ttcg(), lambda x: jnp.sum(weights * (x - 1) ** 2), jnp.zeros(400), 30)
    assert states.info.num_linesearch_steps.mean() < 1.5


@pytest.mark.parametrize("x64", [pytest.param(True, marks=pytest.mark.thorough), False])
def test_float32_compiles_once_and_counts_its_evaluations(x64):
    calls = []

    def loss(p):
        jax.debug.callback(lambda: calls.append(1))
        return valley(p["x"]) + (p["scalar"] - 2) ** 2 + p["empty"].sum()

    with jax.enable_x64(x64):
        params = {"x": START, "scalar": 0.0, "empty": np.zeros(0)}
        params = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), params)
        step = jax.jit(chex.assert_max_traces(lambda *a: cached_step(PLAIN, loss, *a), n=1))
        chex.clear_trace_counter()
        state, counted = PLAIN.init(params), 1
        for _ in range(80):
            params, state = step(params, state)
            counted += int(get(state, "num_linesearch_steps"))
        jax.effects_barrier()
    assert params["x"].dtype == np.float32
    np.testing.assert_allclose(params["x"], 1, atol=2e-3)
    assert len(calls) == counted


def test_last_bit_differences_do_not_restart_the_descent():
    x, state, _ = after(10)
    expected = plain_update(x, state, state.value, state.grad, 0.0, 0.0)
    nudged = (jnp.nextafter(v, jnp.inf) for v in (state.value, state.grad))
    got = plain_update(jnp.nextafter(x, 0.0), state, *nudged, 0.0, 0.0)
    np.testing.assert_allclose(got[0], expected[0], rtol=1e-12)
    assert got[1].info.num_linesearch_steps == expected[1].info.num_linesearch_steps


@pytest.mark.parametrize("steps", [10, 150], ids=["running", "stopped"])
@pytest.mark.parametrize("from_cache", [False, True])
def test_it_follows_a_new_objective_even_if_given_its_stale_cache(steps, from_cache):
    x, state, _ = after(steps)
    x, state, _ = drive(x, state, 120, from_cache=from_cache, shift=0.5, lift=1000.0)
    np.testing.assert_allclose(x, 1.5, atol=1e-5)
    np.testing.assert_allclose(state.value, 1000)


@pytest.mark.parametrize("steps", [10, 150], ids=["running", "stopped"])
def test_it_sets_out_from_parameters_that_were_changed(steps):
    x, state, _ = after(steps)
    moved, state, _ = drive(x + 3, state, 1, from_cache=True)
    assert valley(x) < state.value < valley(x + 3)
    np.testing.assert_allclose(state.value, valley(moved), rtol=1e-12)


def test_a_fresh_descent_forgets_an_interpolated_iterate():
    interpolated = [k for k in range(1, 20) if after(k)[1].carried["origin_interpolated"]]
    x, state, _ = after(interpolated[0])
    np.testing.assert_allclose(drive(x + 3, state, 2)[0], drive(x + 3, PLAIN.init(x), 2)[0])


def test_new_data_starts_afresh_only_if_the_loss_changes_by_much():
    x, state, _ = after(10)
    value = float(state.value)
    _, warm, _ = drive(x, state, 1, lift=0.1 * value)
    _, cold, _ = drive(x, state, 1, lift=10 * value)
    _, fresh, _ = drive(x, PLAIN.init(x), 1, lift=10 * value)
    assert warm.value < 1.1 * value
    assert cold.carried["nit"] == fresh.carried["nit"] < state.carried["nit"] < warm.carried["nit"]
    np.testing.assert_allclose(cold.params, fresh.params)


@pytest.mark.thorough
def test_a_warm_start_on_new_data_gets_further_than_a_fresh_one():
    opt = ttcg(memory_size="full")

    @jax.jit
    def step(x, state, matrix, data):
        return recomputing_step(opt, lambda x: jnp.sum((matrix @ x - data) ** 2), x, state)

    def steps(count, x, state, *problem):
        for _ in range(count):
            x, state = step(x, state, *problem)
        return x, state

    shares = []
    for rng in map(np.random.default_rng, range(15)):
        matrix = (
            rng.standard_normal((40, 12)) @ np.diag(np.logspace(0, 2, 12)) @ rng.random((12, 12))
        )
        first = rng.standard_normal(40)
        second = first + 0.05 * rng.standard_normal(40)
        x, state = steps(11, jnp.zeros(12), opt.init(jnp.zeros(12)), matrix, first)
        least = np.linalg.lstsq(matrix, second)[1][0]
        ends = (np.asarray(steps(4, x, start, matrix, second)[0]) for start in (state, opt.init(x)))
        warm, cold = (np.sum((matrix @ end - second) ** 2) - least for end in ends)
        shares.append(warm / cold)
    assert np.median(shares) < 0.1


def test_a_solve_that_has_stopped_says_so_and_takes_cheap_zero_steps():
    x, state, _ = after(150)
    assert int(get(state, "status")) in (Status.CONVERGED, Status.PRECISION_LIMIT)
    still, _, evaluations = drive(x, state, 5)
    np.testing.assert_array_equal(still, x)
    assert evaluations <= 5


@pytest.mark.thorough
def test_a_wrong_gradient_fails_visibly_and_takes_no_uphill_step():
    def loss(x):
        return 2 * jax.lax.stop_gradient(valley(x)) - valley(x)

    path, states = scan(PLAIN, loss, jnp.asarray(START), 4)
    np.testing.assert_allclose(path[-1], START, rtol=1e-12)
    assert states.info.search_failed.all()
    assert states.info.status[-1] == Status.LINE_SEARCH_FAILED.value


def test_a_start_that_is_not_finite_stays_put_and_can_be_left():
    x, state, _ = drive(jnp.asarray(START), PLAIN.init(START), 2, lift=np.nan)
    np.testing.assert_array_equal(x, START)
    assert int(state.info.status) == Status.NOT_FINITE_AT_START
    np.testing.assert_allclose(drive(x, state, 100)[0], 1, atol=1e-6)


@pytest.mark.parametrize("lift", [np.nan, np.inf, -np.inf, 1e6, -1e6])
@pytest.mark.parametrize("is_cached", [False, True])
def test_one_update_with_a_spoilt_loss_does_not_stop_it(lift, is_cached):
    x, state, _ = after(10)
    x, state, _ = drive(x, state, 1, from_cache=is_cached, lift=lift)
    for _ in range(150):
        x, state, _ = drive(x, state, 1, from_cache=is_cached and np.isfinite(state.value))
    np.testing.assert_allclose(x, 1, atol=1e-6)


@pytest.mark.parametrize(
    "opt", [PLAIN, ttcg(0.1), ttcg(linesearch=None), ttcg_jax.scale_by_ttcg()], ids=range(4)
)
def test_a_group_of_a_partition_may_be_empty(opt):
    opt = optax.partition({"all": optax.sgd(0.5), "none": opt}, {"w": "all"})
    params = {"w": np.ones(2)}
    updates, _ = opt.update(params, opt.init(params), params)
    np.testing.assert_allclose(updates["w"], -0.5)


@pytest.mark.thorough
def test_members_of_a_batch_agree_with_their_solo_runs():
    starts = jnp.array([START, np.ones(4), np.full(4, np.nan), START / 2])
    paths, states = jax.jit(jax.vmap(lambda x: scan(PLAIN, valley, x, 8)))(starts)
    for member, start in enumerate(starts):
        x, state, _ = drive(start, PLAIN.init(start), 8)
        np.testing.assert_allclose(paths[member, -1], x, rtol=1e-8)
        chex.assert_trees_all_equal(
            jax.tree.map(lambda leaf, i=member: leaf[i, -1], states.info), state.info
        )


@jax.check_tracer_leaks(False)  # the check turns off the cache of JAX's own eager operations
def test_a_python_loop_with_a_new_closure_at_each_step_compiles_nothing_anew(caplog):
    opt = optax.chain(optax.identity(), PLAIN)
    x, state = jnp.asarray(START), opt.init(START)

    def step(x, state):
        value, grad = true_evaluation(x)
        updates, state = opt.update(
            grad, state, x, value=value, grad=grad, value_fn=lambda x: valley(x)
        )
        return optax.apply_updates(x, updates), state

    for _ in range(2):
        x, state = step(x, state)
    with jax.log_compiles():
        for _ in range(8):
            x, state = step(x, state)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x)(x)
        assert "Compiling" in caplog.text
    np.testing.assert_allclose(x, after(10)[0], rtol=1e-8)


@pytest.mark.thorough
def test_clipping_before_it_changes_nothing():
    opt = optax.chain(optax.clip_by_global_norm(0.1), PLAIN)
    np.testing.assert_allclose(scan(opt, valley, START, 10)[0][-1], after(10)[0], rtol=1e-8)


@pytest.mark.thorough
def test_a_shortened_step_does_not_mislead_the_next():
    opt = optax.chain(PLAIN, optax.scale(0.5))
    path, _ = scan(opt, lambda x: jnp.sum(jnp.arange(1.0, 5) * (x - 1) ** 2), START, 60)
    np.testing.assert_allclose(path[-1], 1, atol=1e-6)


def product(p):
    """At the start, b = 0 hides that a has a gradient."""
    return jnp.sum((p["a"] * p["b"] - 6) ** 2 + p["c"] ** 2 * (1 + p["b"] ** 2))


FACTORS = {"a": np.array([2.0, 3.0]), "b": np.zeros(2), "c": np.array([0.0, 1.0])}


@pytest.mark.thorough
def test_frozen_leaves_and_entries_never_move():
    keep = {"a": np.zeros(2), "b": np.ones(2), "c": np.array([1.0, 0.0])}
    freeze = optax.stateless(lambda updates, _: jax.tree.map(jnp.multiply, updates, keep))
    path, states = scan(optax.chain(freeze, PLAIN), product, FACTORS, 20)
    assert (np.asarray(path["a"]) == np.asarray(FACTORS["a"])).all() and (
        path["c"][:, 1] == 1
    ).all()
    np.testing.assert_allclose(path["b"][-1], [3, 1.8], rtol=1e-7)
    whole = jax.vmap(jax.grad(product))(path)
    chex.assert_trees_all_close(get(states, "grad"), whole, atol=1e-10)


@pytest.mark.thorough
def test_masked_optimizes_its_own_leaves():
    labels = {"a": "held", "b": "fitted", "c": "held"}
    opt = optax.partition({"held": optax.set_to_zero(), "fitted": PLAIN}, labels)

    def step(opt, loss, params, state):
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = opt.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, all_params=params
        )
        return optax.apply_updates(params, updates), state

    path, _ = scan(opt, product, FACTORS, 10, step)
    np.testing.assert_allclose(path["b"][-1], [3, 1.8], rtol=1e-7)
    with pytest.raises(TypeError) as raised:
        scan(opt, product, FACTORS, 1, recomputing_step)
    assert any("all_params=params" in note for note in raised.value.__notes__)


@pytest.mark.thorough
def test_phi_can_follow_a_schedule():
    def run(phi1):
        opt = optax.inject_hyperparams(ttcg)(
            method="jameel_abdullah", line_search="weak_wolfe", phi1=phi1, phi2=0.2
        )
        return scan(opt, valley, START, 12)[0]

    @jax.jit
    def switching_to(late):
        return run(lambda count: jnp.where(count < 4, 0.3, late))

    steady, switched = switching_to(0.3), switching_to(0.9)
    np.testing.assert_array_equal(steady[:5], switched[:5])
    assert not np.allclose(steady[-1], switched[-1], rtol=1e-9, atol=0)


@pytest.mark.thorough
def test_complex_parameters_take_the_gradient_with_or_without_conjugation():
    def loss(z):
        return jnp.sum(jnp.arange(1.0, 4) * jnp.abs(z - (1 + 2j)) ** 2)

    @jax.jit
    def solve(conjugate):
        def step(opt, loss, z, state):
            value, grad = optax.value_and_grad_from_state(loss)(z, state=state)
            grad = jnp.where(conjugate, grad.conj(), grad)
            updates, state = opt.update(grad, state, z, value=value, grad=grad, value_fn=loss)
            return optax.apply_updates(z, updates), state

        return scan(PLAIN, loss, jnp.zeros(3, complex), 20, step)

    for conjugate in (True, False):
        path, states = solve(conjugate)
        np.testing.assert_allclose(path[-1], 1 + 2j, atol=1e-7)
        np.testing.assert_allclose(states.grad[0], jax.grad(loss)(path[0]))


def test_a_large_state_is_at_most_a_third_of_that_of_lbfgs():
    def size(opt):
        state = jax.eval_shape(opt.init, jax.ShapeDtypeStruct((100_000,), np.float32))
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))

    assert size(ttcg()) <= size(optax.lbfgs()) / 3


def test_each_name_is_found_once():
    state = ttcg().init(FACTORS)
    for name in ("count", "value", "grad", "learning_rate", "info", "status", "search_failed"):
        assert get(state, name) is not None


def test_called_like_adam_it_shows_the_right_call():
    with pytest.raises(TypeError, match=r"value=value, grad=grad, value_fn=loss"):
        PLAIN.update(START, PLAIN.init(START), START)


@pytest.mark.parametrize(
    ("make", "cure"),
    [
        (lambda: ttcg("fr", memory_size=3), "has none"),
        (lambda: ttcg(phi1=0.2), "jameel_abdullah"),
        (lambda: ttcg("jameel_abdullah", phi1=optax.constant_schedule(1)), "inject_hyperparams"),
        (lambda: optax.inject_hyperparams(ttcg)(memory_size=3).init(START), "static_args"),
        (lambda: ttcg().init({"f": jnp.tanh}), "holds no numbers"),
        (lambda: cached_step(ttcg("fr"), valley, START, PLAIN.init(START)), r"init\(params\)"),
    ],
)
def test_a_bad_argument_names_its_cure(make, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        make()


def test_a_value_fn_with_other_outputs_is_refused():
    x, state, _ = after(10)
    update = functools.partial(PLAIN.update, value_fn=lambda x: (valley(x), x))
    with pytest.raises(TypeError, match="the loss alone"):
        jax.eval_shape(update, state.grad, state, x, value=state.value, grad=state.grad)
