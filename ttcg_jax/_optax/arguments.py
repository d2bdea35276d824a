"""Checking what users pass to the transformations, and to their `update`."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import AbstractMesh

from ttcg_jax import _checks, methods
from ttcg_jax._core.method import Method
from ttcg_jax._optax import placeholder
from ttcg_jax._solve.arguments.options import as_method
from ttcg_jax._solve.arguments.unknowns import FrozenLeaves, parted

WITHOUT_SEARCH = "ttcg_jax.ttcg(learning_rate=rate, linesearch=None)"


def tuned_method(method: Any, memory_size: Any, **numbers: Any) -> Method:
    """The method, with each of the numbers that is not None in the place of its own."""
    method = as_method(method)
    numbers = {name: value for name, value in numbers.items() if value is not None}
    for name, value in numbers.items():
        if name not in method.parameters:
            raise ValueError(f'{method!r} has no {name}. Pass method="jameel_abdullah" with it.')
        if callable(value):
            raise TypeError(
                f"To make {name} a schedule, wrap the factory: "
                f'optax.inject_hyperparams(ttcg_jax.ttcg)(method="jameel_abdullah", {name}=...).'
            )
        _checks.check_number(name, value)
    method = dataclasses.replace(method, parameters={**method.parameters, **numbers})
    if isinstance(memory_size, jax.Array):
        raise TypeError(
            "memory_size sets the shapes of arrays, so it must be a plain integer. With "
            'optax.inject_hyperparams, pass static_args="memory_size".'
        )
    return method if memory_size is None else with_memory(method, memory_size)


def with_memory(method: Method, size: int) -> Method:
    if method.name != "ttcg":
        raise ValueError(f'Only the method "ttcg" has a memory, and {method!r} has none to size.')
    return dataclasses.replace(method, _memory=methods.ttcg(memory=size)._memory)


def unknowns_of(params: Any) -> tuple[Any, FrozenLeaves]:
    return parted(params, "params", by_gradient=True)


def filled_in(params: Any) -> Any:
    """Zeros for each leaf that is only a shape, since checkpoint code calls `init` on those."""

    def fill(leaf: Any) -> Any:
        if not isinstance(leaf, jax.ShapeDtypeStruct):
            return leaf
        has_devices = not isinstance(getattr(leaf.sharding, "mesh", None), AbstractMesh)
        return jnp.zeros_like(leaf, device=leaf.sharding if has_devices else None)

    return jax.tree.map(fill, params)


def allowing_no_params(
    transformation: optax.GradientTransformationExtraArgs,
) -> optax.GradientTransformationExtraArgs:
    """A group of `optax.partition` may be empty, and `tree_map_params` passes a placeholder."""
    sizes = placeholder.SizesSeen()

    def state_for(params: Any) -> Any:
        is_empty = all(getattr(leaf, "size", 1) == 0 for leaf in jax.tree.leaves(params))
        return optax.EmptyState() if is_empty else transformation.init(params)

    def init(params: Any) -> Any:
        if placeholder.is_placeholder(params):
            return placeholder.outline(state_for, sizes, params)
        state = state_for(params)
        if not isinstance(params, placeholder.StandIn):
            sizes.add(placeholder.size_like(state))
        return state

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        if all(getattr(leaf, "size", 1) == 0 for leaf in jax.tree.leaves((updates, state))):
            return updates, state
        return transformation.update(updates, state, params, **extra)

    return optax.GradientTransformationExtraArgs(init, update)


def require(**arguments: Any) -> None:
    """Raise if `update` was called without what a line search needs."""
    if missing := [name for name, argument in arguments.items() if argument is None]:
        raise TypeError(
            f"ttcg searches along a line, so its update needs {', '.join(missing)}. Call it as\n"
            "    value, grad = optax.value_and_grad_from_state(loss)(params, state=state)\n"
            "    updates, state = opt.update(grad, state, params, value=value, grad=grad, "
            "value_fn=loss)\n"
            f"For an update that is called like Adam's, use {WITHOUT_SEARCH}."
        )


def _is_hole(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def with_holes_of(params: Any, tree: Any) -> Any:
    """`tree` less the leaves that `optax.masked` has taken out of `params`."""
    return jax.tree.map(lambda p, leaf: p if _is_hole(p) else leaf, params, tree, is_leaf=_is_hole)


def as_loss(
    value_fn: Callable[..., Any], frozen: FrozenLeaves, all_params: Any, extra: dict[str, Any]
) -> Callable[[Any], Array]:
    """params -> value. `value_fn` gets those of the extra arguments that it takes."""
    keywords = _taken_by(value_fn, extra)

    def loss(params: Any) -> Array:
        params = frozen.onto(params)
        if all_params is not None:
            params = jax.tree.map(
                lambda p, held: held if _is_hole(p) else p, params, all_params, is_leaf=_is_hole
            )
        try:
            value = value_fn(params, **keywords)
        except Exception as error:
            if any(map(_is_hole, jax.tree.leaves(params, _is_hole))):
                error.add_note(
                    "optax.masked hides some parameters from ttcg, and so from value_fn. Pass "
                    "all_params=params to update, and leave mask_compatible_extra_args off."
                )
            raise
        if isinstance(value, tuple | list) or jnp.ndim(value) or jnp.iscomplexobj(value):
            raise TypeError(
                "value_fn must return the loss alone, as a real scalar. If the loss comes with "
                "other outputs, pass value_fn=lambda params: loss(params)[0]."
            )
        return value

    return loss


def _taken_by(function: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    if not extra:
        return {}
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return extra
    # No error, since `optax.chain` hands every keyword to every member.
    if unused := [name for name in extra if name not in parameters]:
        warnings.warn(
            f"value_fn does not take {', '.join(unused)}, so ttcg minimizes the loss without it. "
            f"Check the spelling: value_fn takes ({', '.join(parameters)}). If it is meant for "
            "another member of a chain, let value_fn take **kwargs.",
            stacklevel=5,
        )
    return {name: value for name, value in extra.items() if name in parameters}
