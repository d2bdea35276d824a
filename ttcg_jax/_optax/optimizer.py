"""`ttcg`, the transformation with a line search."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from ttcg_jax import _checks
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.method import Method
from ttcg_jax._core.method.restart import Restart
from ttcg_jax._core.method.search import LineSearch
from ttcg_jax._optax import arguments, lbfgs, precision
from ttcg_jax._optax.direction import scale_by_ttcg
from ttcg_jax._optax.placeholder import StandIn
from ttcg_jax._optax.state import TTCGState, first_state
from ttcg_jax._optax.update import Setup, take_step
from ttcg_jax._solve.arguments.options import NO_CAP, Options, check_options
from ttcg_jax._solve.arguments.per_leaf import check_manifold
from ttcg_jax._solve.compiling.options import capture_options
from ttcg_jax._solve.compiling.programs import Static
from ttcg_jax._solve.running.problem import make_solver


@lbfgs.with_its_positions
def ttcg(
    method: str | Method = "ttcg",
    line_search: str | LineSearch | None = None,
    *,
    restart: str | Restart | None = None,
    preconditioner: str | Callable[[Any], Any] | None = None,
    memory_size: int | None = None,
    phi1: ArrayLike | None = None,
    phi2: ArrayLike | None = None,
    learning_rate: optax.ScalarOrSchedule | None = None,
    scale_init_precond: bool = True,
    linesearch: optax.GradientTransformation | lbfgs.Default | None = lbfgs.Default.OWN_SEARCH,
    manifold: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """A conjugate gradient optimizer with the arguments and the `update` of `optax.lbfgs`.

    ```py
    value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
    params = optax.apply_updates(params, updates)
    ```

    Each update leads to the best point so far, and caches a true evaluation there. Further
    keywords of `update` go to `value_fn`, or else get a warning. Inside `optax.masked`, also pass
    `all_params=params`. Entries that an earlier transformation sets to zero stay frozen; any other
    change to the gradient is ignored.

    If the first argument is None, a rate or a schedule, then the positions are those of
    `optax.lbfgs`: `learning_rate`, `memory_size`, `scale_init_precond`, `linesearch`.

    Args:
        method: A name, or what a function of `ttcg_jax.methods` returns.
        line_search: A name, or what a function of `ttcg_jax.line_searches` returns. None is the
            method's own.
        restart: Likewise, from `ttcg_jax.restarts`.
        preconditioner: "diagonal" (learned), "identity", or a positive definite linear function
            `v -> M⁻¹v` on pytrees like the parameters. None is the method's own.
        memory_size: The `memory` of `methods.ttcg`. None chooses by the number of parameters.
        phi1: φ₁ of "jameel_abdullah", here so that `optax.inject_hyperparams` can schedule it.
        phi2: φ₂, likewise.
        learning_rate: A number or a schedule that scales the direction. As in `optax.lbfgs`,
            optax's zoom search then starts from that step, unless `linesearch` is given.
        scale_init_precond: False starts from the plain identity: it learns no diagonal, and hands
            the first gradient to `learning_rate` or `linesearch` unscaled.
        linesearch: One of optax's searches, in place of ours. None takes steps with no search; but
            with no `learning_rate`, an `update` that is given a `value_fn` still uses ours.
        manifold: As for `minimize`. Pass `grad` as `jax.grad` gives it; the state caches the
            Riemannian one.

    Returns:
        The transformation. `optax.tree.get` finds `value`, `grad`, `count`, `learning_rate`,
        `info`, `num_linesearch_steps`, `search_failed` and `status` in its state. With
        `learning_rate` or one of optax's searches, it is a chain of `scale_by_ttcg` and those, and
        has their states and their behaviour.
    """
    # `optax.inject_hyperparams` passes even a positional rate by our first parameter's name.
    if learning_rate is None and lbfgs.is_rate(method):
        method, learning_rate = "ttcg", method  # type: ignore[assignment]
    lbfgs.check(learning_rate, linesearch, line_search)
    if preconditioner is None and not scale_init_precond:
        preconditioner = "identity"
    method = arguments.tuned_method(method, memory_size, phi1=phi1, phi2=phi2)
    options = check_options(method, line_search, restart, preconditioner, NO_CAP, NO_CAP, gtol=0.0)
    if learning_rate is None and linesearch is lbfgs.Default.OWN_SEARCH:
        return arguments.allowing_no_params(_with_own_search(options, manifold))
    if manifold is not None:
        raise ValueError(
            "Only our own search keeps to a manifold. Leave out learning_rate and linesearch."
        )

    direction = scale_by_ttcg(method, restart=restart, preconditioner=preconditioner)
    if not scale_init_precond:
        direction = lbfgs.unscaled_at_first(direction)
    chain = lbfgs.chained(direction, learning_rate, linesearch)
    if learning_rate is None and linesearch is None:
        chain = lbfgs.searching_if_it_can(_with_own_search(options, None), chain)
    return arguments.allowing_no_params(chain)


def _with_own_search(options: Options, manifold: Any) -> optax.GradientTransformationExtraArgs:
    def init(params: Any) -> TTCGState:
        params, _ = arguments.unknowns_of(arguments.filled_in(params))
        if not isinstance(params, StandIn):
            check_manifold(manifold, params)
        return first_state(make_solver(options, Layout.of(params, join=False)), params)

    def update(
        updates: Any,
        state: TTCGState,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Any = None,
        all_params: Any = None,
        **extra: Any,
    ) -> tuple[Any, TTCGState]:
        arguments.require(params=params, value=value, grad=grad, value_fn=value_fn)
        _checks.check_number("value", value, lambda _: True)
        params, frozen = arguments.unknowns_of(params)
        updates, grad = frozen.off(updates), arguments.with_holes_of(params, frozen.off(grad))
        _checks.check_like("grad", grad, params)
        is_untouched = jax.tree.all(jax.tree.map(operator.is_, updates, grad))
        setup = Setup(
            capture_options(options.with_leaves(params, manifold=manifold), params),
            Layout.of(params),
            Static(jnp.result_type(value, float)),
        )
        loss = arguments.as_loss(value_fn, frozen, all_params, extra)
        return take_step(
            setup,
            precision.value_and_grad(loss),
            state,
            params,
            value,
            grad,
            None if is_untouched else updates,
            functools.partial(precision.may_be_rounded, loss, params),
        )

    return optax.GradientTransformationExtraArgs(init, update)
