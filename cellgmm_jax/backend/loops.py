"""Loops and branches that stay cheap under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Int

from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.trees import T, choose, take

_GROUPS = 16  # that `when_rare` would take, one after another, if every member needed it
MANY_MEMBERS = 64  # a smaller batch is slowed by its launches, and would gain nothing from gathering
_LAST_SHARE = 8  # `until_done` gathers the last eighth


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


def _with_closure(function: Callable[[T], T], state: T) -> tuple[Callable[[list[Array], T], T], list[Array]]:
    """`function` with the arrays that it closes over as an argument, since `custom_vmap` must be given them all."""
    traced, structure = jax.make_jaxpr(lambda state: function(state))(state), jax.tree.structure(state)

    def opened(read: list[Array], state: T) -> T:
        return jax.tree.unflatten(structure, jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, read))(*jax.tree.leaves(state)))

    return opened, list(traced.consts)


def _for_each(size: int, tree: T, batched: Any) -> T:
    return jax.tree.map(lambda a, has: a if has else jnp.broadcast_to(a, (size, *a.shape)), tree, batched)


def _axes(batched: list[bool]) -> list[int | None]:
    return [0 if is_batched else None for is_batched in batched]


def _change_group(
    change: Callable[[list[Array], T], T], group: Int[Array, "k"], read: list[Array], batched: list[bool], state: T
) -> T:
    """Gather these members of a batch, change them, and put them back. Places past the batch's end are spare."""
    size = len(jax.tree.leaves(state)[0])
    members = jnp.where(group < size, group, group[0])
    own = [a[members] if is_batched else a for a, is_batched in zip(read, batched, strict=True)]
    changed = change(own, take(state, members))
    return jax.tree.map(lambda whole, part: whole.at[group].set(part, mode="drop"), state, changed)


def when_rare(condition: Array, change: Callable[[T], T], state: T) -> T:
    """`when`, for a costly change that few members need: under `vmap` they are gathered, and it runs on them alone."""
    changed, read = _with_closure(change, state)

    @custom_vmap
    def alone(condition: Array, read: list[Array], state: T) -> T:
        return when(condition, functools.partial(changed, read), state)

    @alone.def_vmap
    @with_standard_settings
    def gathered(size: int, batched: Any, condition: Array, read: list[Array], state: T) -> tuple:
        def one_group(_: Array, carry: tuple[Array, T]) -> tuple[Array, T]:
            waiting, state = carry
            group = jnp.nonzero(waiting, size=-(-size // _GROUPS), fill_value=size)[0]
            state = _change_group(jax.vmap(changed, (_axes(batched[1]), 0)), group, read, batched[1], state)
            return waiting.at[group].set(False, mode="drop"), state

        start = _for_each(size, (condition, state), (batched[0], batched[2]))
        return repeat(one_group, start, lambda _, carry: carry[0].any())[1], jax.tree.map(lambda _: True, state)

    return alone(condition, read, state)


def until_done(is_running: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`. Under `vmap` over many members the last few are gathered, so that the others stop paying.

    That compiles `step` twice. `is_running` may read only the state.
    """
    stepped, read = _with_closure(step, state)

    @custom_vmap
    def alone(read: list[Array], state: T) -> T:
        def one_iteration(state: T) -> T:
            return stepped(read, state)

        return lax.while_loop(is_running, one_iteration, state)

    @alone.def_vmap
    @with_standard_settings
    def together(size: int, batched: Any, read: list[Array], state: T) -> tuple:
        state, n_last = _for_each(size, state, batched[1]), size // _LAST_SHARE

        def if_running(read: list[Array], state: T) -> T:
            return choose(is_running(state), stepped(read, state), state)

        def n_running(state: T) -> Array:
            return jax.vmap(is_running)(state).sum()

        def one_iteration(state: T, read: list[Array] = read) -> T:
            return jax.vmap(if_running, (_axes(batched[0]), 0))(read, state)

        def to_the_end(read: list[Array], state: T) -> T:
            return lax.while_loop(lambda state: n_running(state) > 0, lambda state: one_iteration(state, read), state)

        def the_last_few(state: T) -> T:
            group = jnp.nonzero(jax.vmap(is_running)(state), size=n_last, fill_value=size)[0]
            return _change_group(to_the_end, group, read, batched[0], state)

        if size < MANY_MEMBERS:  # an outer `vmap` may have more
            state = until_done(lambda state: n_running(state) > 0, one_iteration, state)
        else:
            state = lax.while_loop(lambda state: n_running(state) > n_last, one_iteration, state)
            state = when(n_running(state) > 0, the_last_few, state)
        return state, jax.tree.map(lambda _: True, state)

    return alone(read, state)


def over_first(used: Array | None, function: Callable[..., T], *stacks: Any) -> T:
    """`function` of stacks, whose members it treats alike. Given how many are `used`, the others' results are 0."""
    if used is None:
        return function(*stacks)

    def one_member(index: Array, results: T) -> T:
        found = function(*jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, index, 1), stacks))
        return jax.tree.map(lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, index, 0), results, found)

    return lax.fori_loop(0, used, one_member, jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *stacks)))
