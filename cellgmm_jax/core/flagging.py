"""Flagging by rows: at fixed parameters, each row changes its own mask, and a column's budget is mended afterwards.

Flagging a cell gains its surprise less its penalty. Only the rows that change are conditioned again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.loops import repeat, when, when_rare
from cellgmm_jax.backend.order import smallest
from cellgmm_jax.backend.reductions import first_maximum
from cellgmm_jax.core.column_flagging import Costs, budget_rule, flag_columns
from cellgmm_jax.core.components import Components
from cellgmm_jax.core.evidence import LEAST_GAIN, clearing_gain, quick_surprise
from cellgmm_jax.core.expectation import Moments, gather_moments, no_moments, tile_moments
from cellgmm_jax.core.kernel import Conditional, posterior
from cellgmm_jax.core.settings import DEFAULT
from cellgmm_jax.core.tiles import Rows, condition_rows
from cellgmm_jax.core.types import Cells, Mask, Table


class Flipped(NamedTuple):
    reliable: Mask
    surprise: Cells  # minus each cell's log-density given the row's other reliable cells, in single precision
    moments: Moments


def _unflipped(table: Table, components: Components, reliable: Mask) -> Flipped:
    return Flipped(reliable=reliable, surprise=jnp.zeros_like(table.x, jnp.float32), moments=no_moments(components))


def best_flip(gain: Float[Array, "p rows"], observed: Array, reliable: Array) -> Bool[Array, "p rows"]:
    """The one cell of each row that gains most by changing its flag, if any gains."""
    benefit = jnp.where(observed, jnp.where(reliable, gain, -gain), 0)
    return first_maximum(benefit) & (benefit > LEAST_GAIN)


def flip_rows(
    table: Table,
    components: Components,
    reliable: Mask,
    penalty: Cells,
    most_flips: int,
    frozen: Array | bool = False,
    moments: bool = True,
    clears: bool = False,
) -> Flipped:
    """Each row flips its most gainful cell until none gains, and then adds to the moments. There is no budget.

    If it `clears`, a row that gains by losing all its flags does that first.
    """

    def one_pass(turn: Array, state: tuple[Array, Flipped], few: bool = False) -> tuple[Array, Flipped]:
        def read(components: Components, rows: Rows, conditional: Conditional) -> tuple[tuple, Moments]:
            surprise = quick_surprise(components, rows, conditional)
            flip = best_flip(surprise - rows.extras, rows.observed, rows.reliable)
            if clears:
                flagged = rows.observed & ~rows.reliable
                gains = (clearing_gain(components, rows, conditional, rows.extras) > LEAST_GAIN) & flagged.any(0)
                flip = jnp.where(gains, flagged, flip)
            flip &= (turn < most_flips) & jnp.logical_not(frozen)
            moved, (responsibilities, log_likelihood) = flip.any(0), posterior(conditional)
            weights = responsibilities * jnp.where(moved, 0, rows.weight)
            outputs = moved, rows.reliable ^ flip, surprise.astype(jnp.float32)
            found = (
                tile_moments(components, conditional, weights, log_likelihood) if moments else no_moments(components)
            )
            return outputs, found

        stale, last = state
        outputs, rows = (stale, last.reliable, last.surprise), table.replace(present=stale)
        (stale, mask, surprise), totals = condition_rows(
            read, components, rows, last.reliable, penalty, outputs, last.moments, few
        )
        return stale, Flipped(reliable=mask, surprise=surprise, moments=totals)

    def any_stale(_: Array, state: tuple[Array, Flipped]) -> Array:
        return state[0].any()

    state = table.present, _unflipped(table, components, reliable)
    if paths.on_accelerator():  # a pass costs the same for one row as for all, unless it gathers them
        state = one_pass(jnp.int32(0), state)
        if most_flips:
            state = repeat(lambda turn, state: one_pass(turn + 1, state, few=True), state, any_stale)
    else:
        state = repeat(one_pass, state, any_stale)
    result = state[1]
    return result._replace(moments=gather_moments(table, components, result.moments))


def _within_budget(
    table: Table,
    blank: Flipped,
    flip: Callable[[Mask, int, Array], Flipped],
    repair: Callable[[Flipped], Mask],
    binds: Array,
    is_idle: Array,
) -> Flipped:
    """`flip` the blank's mask. If a budget `binds`, or the flips overdraw one, hold the mask that `repair` gives.

    A member of a batch that `is_idle` has ended its stage. Its result will be dropped, so it asks for no more work.
    """

    def overdraws(result: Flipped) -> Array:
        return (table.count(result.reliable & table.present[:, None]) < table.min_kept).any()

    if paths.on_accelerator():  # a second copy of `flip` to compile, so that a batch need not pay for one member
        first = flip(blank.reliable, DEFAULT.flips, binds | is_idle)
        return when_rare((binds | overdraws(first)) & ~is_idle, lambda last: flip(repair(last), 0, binds), first)

    def attempt(state: tuple[Array, Array, Flipped]) -> tuple[Array, Array, Flipped]:
        binds, last = state[1:]
        result = flip(when(binds, lambda _: repair(last), blank.reliable), DEFAULT.flips, binds)
        overdrawn = ~binds & overdraws(result)
        return overdrawn, overdrawn, result

    return lax.while_loop(lambda state: state[0], attempt, (jnp.bool_(True), binds, blank))[2]


def flip_and_trim(
    table: Table, components: Components, reliable: Mask, penalty: Cells, frozen: Array, is_idle: Any = np.False_
) -> Flipped:
    """`flip_rows`. Where that overdraws a column's budget, the flags that gain least are taken back."""

    def flip(mask: Mask, most_flips: int, is_fixed: Array) -> Flipped:
        return flip_rows(table, components, mask, penalty, most_flips, is_fixed | frozen, clears=True)

    def trimmed(flipped: Flipped) -> Mask:
        gains = jnp.where(table.observed, jnp.where(flipped.reliable, -jnp.inf, flipped.surprise - penalty), jnp.nan)
        gains = gains.astype(jnp.float32).T
        kept = lax.map(
            lambda column: smallest(column[0], column[1], table.axis, table.weights),
            (gains, table.min_kept),
            batch_size=len(gains) if paths.on_accelerator() else None,
        )
        return flipped.reliable | (kept.T & ~frozen)

    return _within_budget(table, _unflipped(table, components, reliable), flip, trimmed, jnp.bool_(False), is_idle)


def flip_within_budget(
    table: Table, components: Components, reliable: Mask, penalty: Cells, is_idle: Any = np.False_
) -> Flipped:
    """`flip_rows`, unless a budget binds. Then cells must trade places within a column, by `flag_columns`."""

    def flip(mask: Mask, most_flips: int, is_fixed: Array) -> Flipped:
        return flip_rows(table, components, mask, penalty, most_flips, is_fixed)

    def by_columns(_: Flipped) -> Mask:
        return flag_columns(table, components, reliable, quick_surprise, Costs(penalty), budget_rule(table))

    # A column at its limit binds, unless that limit is all its cells and no row has yet tried to flag one.
    kept = table.count(reliable)
    binds = ((kept <= table.min_kept) & (kept < table.count(table.observed))).any()
    return _within_budget(table, _unflipped(table, components, reliable), flip, by_columns, binds, is_idle)
