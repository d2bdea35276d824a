"""Control flow that compiles quickly, and runs cheaply under `vmap` and on an accelerator."""

import collections
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core import manual_axes

T = TypeVar("T")

# Scalars are stacked in pieces of this length, the most that XLA computes in one kernel on a CPU.
_LONGEST_PIECE = 8


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    """`jnp.where`, for a scalar condition and one dtype. It traces several times as fast."""
    if isinstance(condition, bool | np.bool_):
        return if_true if condition else if_false
    like = if_true if hasattr(if_true, "dtype") else if_false
    cases = (a if hasattr(a, "dtype") else np.asarray(a, like.dtype) for a in (if_true, if_false))
    return lax.select(condition, *cases)


def select(condition: Array | bool, if_true: T, if_false: T) -> T:
    """`where`, over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else where(condition, a, b), if_true, if_false)


def first_of(*cases: tuple[Any, Any], otherwise: Any) -> Array:
    """The code of the first `(condition, code)` pair whose condition is true."""
    code = np.int32(otherwise) if isinstance(otherwise, int) else otherwise
    for holds, its_code in reversed(cases):
        code = where(holds, np.int32(its_code) if isinstance(its_code, int) else its_code, code)
    return code  # type: ignore[return-value]


@jax.custom_batching.custom_vmap
def any_member(flag: Array) -> Array:
    """`flag`; but under `vmap`, one flag for the whole batch that is set if any member's is.

    A trip leaves a finished state unchanged. So a loop can share one condition over the batch,
    which saves `vmap` from selecting between two copies of the state. A branch on such a flag also
    stays a branch, and can still be skipped.
    """
    return flag


@any_member.def_vmap
def _any_over_batch(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_member(jnp.any(flag)), False


def select_members(goes_on: Array, after: T, before: T) -> T:
    """`after`. Under `vmap`, a member whose `goes_on` is false keeps `before` instead."""

    @jax.custom_batching.custom_vmap
    def chosen(goes_on: Array, after: T, before: T) -> T:
        return after

    @chosen.def_vmap
    def for_each(size: int, batched: Any, *arguments: Any) -> tuple[T, Any]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        selected = jax.vmap(select, axes, axis_size=size)(*arguments)
        return selected, jax.tree.map(lambda _: True, selected)

    return chosen(goes_on, after, before)


def each(function: Callable[[Any], T], stack: Any) -> T:
    """Apply `function` to each row, by `vmap`, or by a loop if an operation cannot be batched."""
    try:
        return jax.vmap(function)(stack)
    except (NotImplementedError, TypeError, ValueError):
        return lax.map(function, stack)


def while_loop(
    goes_on: Callable[..., Array], body: Callable[..., Any], *carry: Any, hands_on: bool = False
) -> Any:
    """`lax.while_loop` on several parts, each with its scalars stacked.

    Each separate scalar would cost a kernel, to compile and to launch. Under `vmap` a stack is
    batched as a whole, so a scalar that the batch must share belongs in a part of its own. Set
    `hands_on` if the body computes no scalars itself, and only passes on those of inner loops.
    """
    packs, unpacks = zip(*map(stacking, carry), strict=True)

    def packed(carry: Any, are_new: bool) -> Any:
        pairs = zip(packs, carry, strict=True)
        return manual_axes.alike([pack(part, are_new) for pack, part in pairs])

    def unpacked(carry: Any) -> Any:
        return [unpack(part) for unpack, part in zip(unpacks, carry, strict=True)]

    def turn(carry: Any) -> Any:
        return packed(body(*unpacked(carry)), are_new=not hands_on)

    start = packed(carry, are_new=False)
    return unpacked(lax.while_loop(lambda carry: goes_on(*unpacked(carry)), turn, start))


def once_if(is_needed: Array, update: Callable[..., Any], *parts: Any) -> Any:
    """`update(*parts)` if it `is_needed`. A loop works in place, where `lax.cond` would copy."""
    return while_loop(
        lambda flag, *_: flag, lambda flag, *p: (flag & False, *update(*p)), is_needed, *parts
    )[1:]


def rarely(is_needed: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)`, for an `update` that itself changes nothing unless it `is_needed`.

    A CPU skips the work. An accelerator does it regardless, since a branch would wait for the host.
    """
    update = jax.jit(update)

    def on_cpu(value: T) -> T:
        return once_if(any_member(is_needed), lambda value: (update(value),), value)[0]

    return lax.platform_dependent(value, cpu=on_cpu, default=update)


def computed_once(tree: T) -> T:
    """The same scalars, behind a barrier. On a CPU, XLA would recompute each in every reader."""
    pack, unpack = stacking(tree)
    return unpack(_behind_a_barrier(pack(tree)))


def read_each_turn(tree: T) -> Callable[[Any], T]:
    """For a loop's body: these scalars, given a value that changes from turn to turn.

    A CPU would otherwise hoist each scalar, and all that follows from it, as a kernel of its own.
    """
    pack, unpack = stacking(tree)
    stacks = pack(tree)

    def on_cpu(changing: Any) -> T:
        return unpack(lax.optimization_barrier((stacks, changing))[0])

    return lambda changing: lax.platform_dependent(changing, cpu=on_cpu, default=lambda _: tree)


@jax.jit
def _behind_a_barrier(tree: T) -> T:
    return lax.platform_dependent(tree, cpu=lax.optimization_barrier, default=lambda same: same)


@jax.jit
def stacked(scalars: list[Array]) -> Array:
    """`jnp.stack`, in as few kernels as a CPU allows."""

    def in_pieces(scalars: list[Array]) -> Array:
        starts = range(0, len(scalars), _LONGEST_PIECE)
        pieces = [jnp.stack(scalars[start : start + _LONGEST_PIECE]) for start in starts]
        return jnp.concatenate(lax.optimization_barrier(pieces))

    if len(scalars) <= _LONGEST_PIECE:
        return jnp.stack(scalars)
    return lax.platform_dependent(scalars, cpu=in_pieces, default=jnp.stack)


def stacking(example: T) -> tuple[Callable[..., list[Array]], Callable[[list[Array]], T]]:
    """Functions that pack a tree like `example` into a list, with its scalars stacked, and back."""
    treedef: Any = jax.tree.structure(example)
    kinds: dict[Any, list[int]] = collections.defaultdict(list)
    for i, aval in enumerate(map(jax.typeof, jax.tree.leaves(example))):
        kinds[i if aval.shape else aval.dtype.name].append(i)
    stacks = list(kinds.values())

    def pack(tree: T, are_new: bool = False) -> list[Array]:
        # Constants, and scalars that come from another stack, need no barrier: XLA folds them.
        leaves, stack = treedef.flatten_up_to(tree), stacked if are_new else jnp.stack
        return [stack([leaves[i] for i in s]) if s[1:] else leaves[s[0]] for s in stacks]

    def unpack(packed: list[Array]) -> T:
        found: dict[int, Array] = {}
        for stack, array in zip(stacks, packed, strict=True):
            found |= zip(stack, jnp.unstack(array) if stack[1:] else [array], strict=True)
        return treedef.unflatten(found[i] for i in sorted(found))

    return pack, unpack
