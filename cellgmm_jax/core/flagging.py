"""The flagging step: change the mask at fixed parameters, within each column's budget, and take its moments."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.core.expectation import Moments, gather_moments, no_moments, tile_moments
from cellgmm_jax.core.kernel import Components, Conditional, posterior, prepare
from cellgmm_jax.core.order import smallest
from cellgmm_jax.core.reductions import batch_max, first_maximum
from cellgmm_jax.core.tiles import Rows, condition_rows
from cellgmm_jax.core.types import Cells, Mask, Memberships, Params, Table, choose

Statistic = Callable[[Components, Rows, Conditional], Float[Array, "p rows"]]
# From a column's index and its cells' gains (NaN where missing) to the cells that it keeps.
ColumnRule = Callable[[Int[Array, ""], Float[Array, "n"]], Bool[Array, "n"]]

# A flip must gain more than rounding can, or a cell on the threshold would flip back and forth.
_LEAST_GAIN = 1e-4


class Costs(NamedTuple):
    """What a statistic may read about a row. Flagging a cell gains its statistic less its penalty."""

    penalty: Cells | None = None
    weights: Memberships | None = None


class Flagged(NamedTuple):
    reliable: Mask
    moments: Moments
    responsibilities: Any  # from the papers' step; None with `flips`


class _Pass(NamedTuple):
    turn: Int[Array, ""]  # -p to -1 decide a column each; from 0 on, rows flip and add to the moments
    flips: Int[Array, ""]
    stale: Bool[Array, "n"]  # the rows to condition again
    gains: Cells
    result: Flagged


def budget_rule(table: Table, exactly_quota: Array | bool = False) -> ColumnRule:
    """Keep the cells that gain nothing from a flag, and at least the column's quota."""

    def rule(column: Array, gain: Array) -> Array:
        quota = table.quota[column]
        return lax.cond(
            exactly_quota | (table.count(gain <= 0) < quota),
            lambda: smallest(gain, quota, table.axis),
            lambda: gain <= 0,
        )

    return rule


def flag(
    table: Table,
    params: Params,
    reliable: Mask,
    statistic: Statistic,
    costs: Costs,
    rule: ColumnRule | None,
    order: Int[Array, "p"] | None = None,
    flips: int = 0,
) -> Flagged:
    """Improve the mask, conditioning again only the rows that change.

    With no `flips` this is the papers' step: `rule` decides one column at a time, in `order`. Otherwise each
    row flips its most gainful cell up to `flips` times, so that most rows are conditioned only once. When a
    budget binds, cells must trade places within a column, and the papers' step takes over; with no `rule`
    there is no budget.
    """
    components, p = prepare(params), table.x.shape[1]

    def condition_stale(state: _Pass) -> _Pass:
        def read(rows: Rows, conditional: Conditional) -> tuple[tuple, Moments]:
            gain = statistic(components, rows, conditional)
            gain = gain if costs.penalty is None else gain - rows.extras.penalty
            flip = jnp.zeros_like(rows.reliable)
            if flips:
                benefit = jnp.where(rows.observed, jnp.where(rows.reliable, gain, -gain), 0)
                flip = first_maximum(benefit) & (benefit > _LEAST_GAIN) & (state.turn >= 0) & (state.turn < state.flips)
            moved, (responsibilities, log_likelihood) = flip.any(0), posterior(conditional)
            settle = functools.partial(tile_moments, conditional, responsibilities, log_likelihood, rows.live & ~moved)
            settled = lax.cond(state.turn >= 0, settle, lambda: no_moments(params))
            gain = jnp.where(rows.observed, gain, jnp.nan)
            return (rows.reliable ^ flip, moved, gain, None if flips else responsibilities), settled

        mask, moments, responsibilities = state.result
        outputs = mask, state.stale, state.gains, responsibilities
        (mask, stale, gains, responsibilities), moments = condition_rows(
            read, components, table.x, mask, state.stale, costs, outputs, moments
        )
        return _Pass(state.turn + 1, state.flips, stale, gains, Flagged(mask, moments, responsibilities))

    def one_pass(state: _Pass) -> _Pass:
        turn, state = state.turn, condition_stale(state)
        if rule is None:
            return state
        mask = state.result.reliable
        column = jnp.minimum(turn + p, p - 1) if order is None else order[jnp.minimum(turn + p, p - 1)]
        before = lax.dynamic_index_in_dim(mask, column, 1, keepdims=False)
        keep = lax.cond(turn < 0, lambda: rule(column, state.gains[:, column]), lambda: before)
        mask = lax.dynamic_update_index_in_dim(mask, keep, column, 1)
        stale = jnp.where(turn == -1, table.present, state.stale | (keep != before))
        state = state._replace(stale=stale, result=state.result._replace(reliable=mask))
        if not flips:
            return state
        overdrawn = (turn >= 0) & (turn < state.flips) & (table.count(mask) < table.quota).any()
        return choose(overdrawn, first_pass(True)._replace(gains=state.gains), state)

    def first_pass(by_column: Array | bool) -> _Pass:
        prior = None if flips else jnp.tile(params.weights, (len(reliable), 1))
        turn, allowed = choose(by_column, (jnp.int32(-p), jnp.int32(0)), (jnp.int32(0), jnp.int32(flips)))
        gains = jnp.full_like(table.x, jnp.nan)
        return _Pass(turn, allowed, table.present, gains, Flagged(reliable, no_moments(params), prior))

    def unfinished(state: _Pass) -> Array:
        return batch_max((state.turn < 0) | (table.count(state.stale) > 0))

    # A column at its limit binds, unless that limit is all its cells and no row has yet tried to flag one.
    kept = table.count(reliable)
    binds = ((kept <= table.quota) & (kept < table.count(table.observed))).any()
    start = first_pass(rule is not None and (not flips or binds))
    result = lax.while_loop(unfinished, one_pass, start).result
    return result._replace(moments=gather_moments(table, components, result.moments))
