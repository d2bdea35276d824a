"""The options of `optax.lbfgs` that take the step out of our line search's hands.

They mean what they mean there: a direction, times a rate, and then optax's search or none.
"""

import enum
import functools
import inspect
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from optax import GradientTransformationExtraArgs as Transformation

from ttcg_jax import _checks
from ttcg_jax._core.method import Method
from ttcg_jax._optax.arguments import filled_in
from ttcg_jax._optax.formats import UNIT_STEPS
from ttcg_jax._solve.compiling.settings import precise_products

Factory = TypeVar("Factory", bound=Callable[..., Any])

_POSITIONS = ("learning_rate", "memory_size", "scale_init_precond", "linesearch")


class Default(enum.Enum):
    """Stands for an argument that was left out, where None has a meaning."""

    OWN_SEARCH = enum.auto()


def is_rate(first: Any) -> bool:
    """Whether a first argument is that of `optax.lbfgs`, and not a method."""
    if first is None or isinstance(first, numbers.Real):
        return True
    # `methods.fr` without its brackets is a mistake, and no schedule.
    is_ours = getattr(first, "__module__", "").startswith("ttcg_jax.")
    return not isinstance(first, str | Method) and not is_ours


def with_its_positions(factory: Factory) -> Factory:
    """Read positional arguments in the order of `optax.lbfgs`, if the first is a rate."""

    @functools.wraps(factory)
    def call(*given: Any, **named: Any) -> Any:
        if given and len(given) <= len(_POSITIONS) and is_rate(given[0]):
            return factory(**dict(zip(_POSITIONS, given, strict=False)), **named)
        return factory(*given, **named)

    own = inspect.signature(factory)
    call.__signature__ = _Signature(  # type: ignore[attr-defined]
        list(own.parameters.values()), return_annotation=own.return_annotation
    )
    return call  # type: ignore[return-value]


class _Signature(inspect.Signature):
    """`optax.inject_hyperparams` gives each positional argument the name that this binds it to."""

    def bind(self, /, *given: Any, **named: Any) -> inspect.BoundArguments:
        # A rate alone keeps the name "method", which stored states have.
        if (given[2:] or (given[1:] and given[1] is not None)) and is_rate(given[0]):
            return super().bind(**dict(zip(_POSITIONS, given, strict=False)), **named)
        return super().bind(*given, **named)


def check(learning_rate: Any, linesearch: Any, line_search: Any) -> None:
    if learning_rate is not None and not callable(learning_rate):
        _checks.check_number("learning_rate", learning_rate)
    is_optaxs = isinstance(linesearch, optax.GradientTransformation)
    if not (is_optaxs or linesearch is None or linesearch is Default.OWN_SEARCH):
        raise TypeError(
            "linesearch takes one of optax's searches, such as "
            f"optax.scale_by_zoom_linesearch(20), or None; but it is {linesearch!r}. Choose one of "
            "ours with line_search=."
        )
    if line_search is not None and (is_optaxs or learning_rate is not None):
        raise ValueError(
            "line_search chooses one of our searches, which set each step by themselves. Leave it "
            "out, or else leave out learning_rate and linesearch."
        )


def chained(direction: Transformation, learning_rate: Any, linesearch: Any) -> Transformation:
    """The chain of `optax.lbfgs`, with our direction."""
    if linesearch is Default.OWN_SEARCH:
        # Only optax's search starts from a step that it is handed.
        linesearch = optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one")
    chain = optax.chain(
        direction,
        optax.scale_by_learning_rate(1.0 if learning_rate is None else learning_rate),
        optax.identity() if linesearch is None else linesearch,
    )
    return Transformation(
        lambda params: chain.init(filled_in(params)), precise_products()(chain.update)
    )


def unscaled_at_first(direction: Transformation) -> Transformation:
    """The direction, but the gradient itself at the first update."""

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        scaled, next_state = direction.update(updates, state, params, **extra)
        first = functools.partial(jnp.where, state.count == 0)
        return jax.tree.map(first, updates, scaled), next_state

    return Transformation(direction.init, update)


def searching_if_it_can(searching: Transformation, unit_steps: Transformation) -> Transformation:
    """For `linesearch=None` alone: unit steps as in optax, unless `update` gets a `value_fn`.

    None was once the default, so programs that pass it with a `value_fn` count on our search and
    on its state. The other state is kept in that one as bare arrays, where no name can collide.
    """

    def with_nested(state: Any, nested: dict[str, Any]) -> Any:
        return state._replace(carried=state.carried | nested)

    def init(params: Any) -> Any:
        nested = {UNIT_STEPS: jax.tree.leaves(unit_steps.init(params))}
        return with_nested(searching.init(params), nested)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        carried = dict(state.carried)
        nested = {UNIT_STEPS: carried.pop(UNIT_STEPS)} if UNIT_STEPS in carried else {}
        state = state._replace(carried=carried)
        if extra.get("value_fn") is not None or not nested:
            step, state = searching.update(updates, state, params, **extra)
            return step, with_nested(state, nested)
        structure = jax.tree.structure(jax.eval_shape(unit_steps.init, updates))
        own = jax.tree.unflatten(structure, nested[UNIT_STEPS])
        step, own = unit_steps.update(updates, own, params, **extra)
        state = state._replace(count=optax.safe_increment(state.count))
        return step, with_nested(state, {UNIT_STEPS: jax.tree.leaves(own)})

    return Transformation(init, update)
