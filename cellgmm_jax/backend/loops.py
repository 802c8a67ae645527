"""Loops whose length depends on the data where that is cheap, and is fixed where it is not."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from cellgmm_jax.backend import devices
from cellgmm_jax.backend.trees import T


@custom_vmap
def batch_max(turns: Array) -> Array:
    """The largest value over any `vmap` axes, for a loop whose extra turns do nothing.

    A trip count that differs between members would make JAX copy the whole loop state on every turn.
    """
    return turns


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], turns: Array) -> tuple[Array, bool]:
    return batch_max(turns.max(0) if batched[0] else turns), False


def repeat(body: Callable[[Array, T], T], state: T, needed: Callable[[Array, T], Array], most: int) -> T:
    """Apply `body(turn, state)` while it is `needed`, or on an accelerator `most` times. Extra turns must be idle."""
    if devices.fixed_depth():
        return lax.scan(lambda state, turn: (body(turn, state), None), state, jnp.arange(most, dtype=jnp.int32))[0]
    return lax.while_loop(
        lambda carry: batch_max(needed(*carry)), lambda carry: (carry[0] + 1, body(*carry)), (jnp.int32(0), state)
    )[1]


def when(condition: Array, change: Callable[[T], T], state: T) -> T:
    """`lax.cond`, except that under `vmap` it skips the work when no member needs it."""
    return lax.while_loop(
        lambda carry: carry[0], lambda carry: (jnp.bool_(False), change(carry[1])), (condition, state)
    )[1]


def over_first(used: Array | None, function: Callable[..., T], *stacks: Any) -> T:
    """`function` of stacks, whose members it treats alike. Given how many are `used`, the others' results are 0."""
    if used is None:
        return function(*stacks)

    def one_member(index: Array, results: T) -> T:
        found = function(*jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, index, 1), stacks))
        return jax.tree.map(lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, index, 0), results, found)

    return lax.fori_loop(0, used, one_member, jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *stacks)))
