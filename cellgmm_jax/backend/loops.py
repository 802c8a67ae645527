"""Loops and branches that stay cheap under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array

from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.trees import T

_GROUPS = 16  # that `when_rare` would take, one after another, if every member needed it


@custom_vmap
def batch_max(turns: Array) -> Array:
    """The largest value over any `vmap` axes, for a loop whose extra turns do nothing.

    A trip count that differs between members would make JAX copy the whole loop state on every turn.
    """
    return turns


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], turns: Array) -> tuple[Array, bool]:
    return batch_max(turns.max(0) if batched[0] else turns), False


def repeat(body: Callable[[Array, T], T], state: T, needed: Callable[[Array, T], Array]) -> T:
    """Apply `body(turn, state)` while any member of a batch has `needed` it. Extra turns must be idle."""
    return lax.while_loop(
        lambda carry: batch_max(needed(*carry)), lambda carry: (carry[0] + 1, body(*carry)), (jnp.int32(0), state)
    )[1]


def when(condition: Array, change: Callable[[T], T], state: T) -> T:
    """`lax.cond`, except that under `vmap` it skips the work when no member needs it."""
    return lax.while_loop(
        lambda carry: carry[0], lambda carry: (jnp.bool_(False), change(carry[1])), (condition, state)
    )[1]


def when_rare(condition: Array, change: Callable[[T], T], state: T) -> T:
    """`when`, for a costly change that few members need: under `vmap` they are gathered, and it runs on them alone."""
    leaves, structure = jax.tree.flatten(state)
    # `custom_vmap` must be given all that differs by member, which includes what `change` closes over.
    traced = jax.make_jaxpr(lambda leaves: jax.tree.leaves(change(jax.tree.unflatten(structure, leaves))))(leaves)

    def changed(read: list[Array], leaves: list[Array]) -> list[Array]:
        return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, read))(*leaves)

    @custom_vmap
    def alone(condition: Array, read: list[Array], leaves: list[Array]) -> list[Array]:
        return when(condition, lambda leaves: changed(read, leaves), leaves)

    @alone.def_vmap
    @with_standard_settings
    def gathered(size: int, batched: Any, condition: Array, read: list[Array], leaves: list[Array]) -> tuple:
        def for_each(a: Array, is_batched: bool) -> Array:
            return a if is_batched else jnp.broadcast_to(a, (size, *a.shape))

        def one_group(_: Array, carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            waiting, leaves = carry
            group = jnp.nonzero(waiting, size=-(-size // _GROUPS), fill_value=size)[0]
            members = jnp.where(group < size, group, group[0])  # spare places repeat the first, and are dropped
            own = [a[members] if is_batched else a for a, is_batched in zip(read, batched[1], strict=True)]
            axes = [0 if is_batched else None for is_batched in batched[1]]
            found = jax.vmap(changed, (axes, 0))(own, [a[members] for a in leaves])
            stored = [a.at[group].set(part, mode="drop") for a, part in zip(leaves, found, strict=True)]
            return waiting.at[group].set(False, mode="drop"), stored

        start = for_each(condition, batched[0]), list(map(for_each, leaves, batched[2]))
        return repeat(one_group, start, lambda _, carry: carry[0].any())[1], [True] * len(leaves)

    return jax.tree.unflatten(structure, alone(condition, list(traced.consts), leaves))


def over_first(used: Array | None, function: Callable[..., T], *stacks: Any) -> T:
    """`function` of stacks, whose members it treats alike. Given how many are `used`, the others' results are 0."""
    if used is None:
        return function(*stacks)

    def one_member(index: Array, results: T) -> T:
        found = function(*jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, index, 1), stacks))
        return jax.tree.map(lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, index, 0), results, found)

    return lax.fori_loop(0, used, one_member, jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *stacks)))
