"""The papers' flagging step: at fixed parameters, a rule decides one column at a time, given the others' latest flags.

Flagging a cell gains its statistic less its penalty. When a column changes, only the rows that changed are conditioned
again.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.loops import repeat, when
from cellgmm_jax.backend.order import smallest
from cellgmm_jax.backend.reductions import at
from cellgmm_jax.backend.sharding import max_over_devices
from cellgmm_jax.core.components import Components
from cellgmm_jax.core.expectation import Moments, empty_row_responsibilities, gather_moments, no_moments, tile_moments
from cellgmm_jax.core.kernel import Conditional, posterior
from cellgmm_jax.core.tiles import Rows, condition_rows
from cellgmm_jax.core.types import Cells, Mask, Responsibilities, Table

Statistic = Callable[[Components, Rows, Conditional], Float[Array, "p rows"]]

_BEFORE_GAINS = -1  # the place of a turn that only finds every row's gains, so that the kernel is compiled once


class ColumnRule(NamedTuple):
    """How a column's cells are flagged. Gains are NaN where a cell is missing."""

    keep: Callable[[Int[Array, ""], Float[Array, "n"]], Bool[Array, "n"]]  # from its index and its cells' gains
    # From all the gains and a mask. It may name a column that `keep` would leave as it is, but must miss none.
    may_change: Callable[[Cells, Mask], Bool[Array, "p"]]


class Costs(NamedTuple):
    """What a statistic may read about a row."""

    penalty: Cells
    weights: Responsibilities | None = None  # for a statistic that holds them fixed


class _Progress(NamedTuple):
    reliable: Mask
    gains: Cells  # under that mask
    place: Int[Array, ""]  # in the order, of the next column to decide; p if none is left


def _gains(statistic: Statistic, components: Components, rows: Rows, conditional: Conditional) -> Array:
    return jnp.where(rows.observed, statistic(components, rows, conditional) - rows.extras.penalty, jnp.nan)


def costs_and_gains(
    table: Table, components: Components, reliable: Mask, statistic: Statistic, penalty: Cells
) -> tuple[Costs, Cells]:
    """For `flag_columns`, with the responsibilities under this mask, from one pass over the rows."""

    def read(components: Components, rows: Rows, conditional: Conditional) -> tuple[tuple[Array, Array], None]:
        weights = posterior(conditional)[0]
        rows = rows._replace(extras=Costs(penalty=rows.extras, weights=weights))
        return (weights, _gains(statistic, components, rows, conditional)), None

    blank = jnp.zeros((len(table.x), len(components.means)), table.x.dtype), jnp.full_like(table.x, jnp.nan)
    weights, gains = condition_rows(read, components, table, reliable, penalty, blank)[0]
    return Costs(penalty=penalty, weights=weights), gains


def expect_with_gains(
    table: Table, components: Components, reliable: Mask, statistic: Statistic, costs: Costs
) -> tuple[Moments, Responsibilities, Cells]:
    """The E-step, and the gains for `flag_columns`, from one pass over the rows."""

    def read(components: Components, rows: Rows, conditional: Conditional) -> tuple[tuple[Array, Array], Moments]:
        responsibilities, log_likelihood = posterior(conditional)
        moments = tile_moments(components, conditional, responsibilities * rows.weight, log_likelihood)
        return (responsibilities, _gains(statistic, components, rows, conditional)), moments

    blank = empty_row_responsibilities(table, components), jnp.full_like(table.x, jnp.nan)
    (responsibilities, gains), moments = condition_rows(
        read, components, table, reliable, costs, blank, no_moments(components)
    )
    return gather_moments(table, components, moments), responsibilities, gains


def flag_columns(
    table: Table,
    components: Components,
    reliable: Mask,
    statistic: Statistic,
    costs: Costs,
    rule: ColumnRule,
    order: Int[Array, "p"] | None = None,
    gains: Cells | None = None,
    is_held: Bool[Array, ""] | bool = False,
) -> Mask:
    """`rule` decides the columns in `order`. Known `gains` spare the first pass, and then `is_held` spares all."""
    p = table.x.shape[1]
    places = jnp.arange(p, dtype=jnp.int32)
    order = places if order is None else order

    def read(components: Components, rows: Rows, conditional: Conditional) -> tuple[Array, None]:
        return _gains(statistic, components, rows, conditional), None

    def from_place(first: Array, reliable: Mask, gains: Cells) -> _Progress:
        """Once a mask is nearly still, most columns would change nothing, and are passed over."""
        is_due = (places >= first) & rule.may_change(gains, reliable)[order]
        return _Progress(reliable=reliable, gains=gains, place=jnp.where(is_due, places, p).min())

    def decide(_: Array, progress: _Progress) -> _Progress:
        reliable, gains, place = progress
        column = at(order, place)
        keep = rule.keep(column, at(gains.T, column))
        changed = (keep != at(reliable.T, column)) & table.present & (place != _BEFORE_GAINS) & (place < p)
        reliable ^= changed[:, None] & (places == column)
        # Nothing reads the gains after the last column.
        stale = jnp.where(place == _BEFORE_GAINS, table.present, changed & (place + 1 < p))
        gains = condition_rows(read, components, table.replace(present=stale), reliable, costs, gains, few=True)[0]
        return from_place(place + 1, reliable, gains)

    if gains is None:
        start = _Progress(reliable=reliable, gains=jnp.full_like(table.x, jnp.nan), place=jnp.int32(_BEFORE_GAINS))
    else:
        start = from_place(jnp.where(is_held, p, 0), reliable, gains)
    return repeat(decide, start, lambda _, progress: progress.place < p).reliable


def budget_rule(table: Table, keeps_fewest: Array | bool = False) -> ColumnRule:
    """Keep the cells that gain nothing from a flag, and at least the column's quota."""

    def keep(column: Array, gain: Array) -> Array:
        min_kept = table.min_kept[column]
        binds = keeps_fewest | (table.count(gain <= 0) < min_kept)
        return when(binds, lambda _: smallest(gain, min_kept, table.axis, table.weights), gain <= 0)

    def may_change(gains: Cells, reliable: Mask) -> Array:
        gains = jnp.where(jnp.isnan(gains), jnp.inf, gains)
        kept = reliable & table.present[:, None]
        most_kept = max_over_devices(jnp.where(kept, gains, -jnp.inf).max(0), table.axis)
        least_flagged = -max_over_devices(jnp.where(kept, -jnp.inf, -gains).max(0), table.axis)
        n_kept = table.count(kept)
        is_split_at_zero = (most_kept <= 0) & (least_flagged > 0) & (n_kept >= table.min_kept)
        is_at_quota = (most_kept < least_flagged) & (n_kept == table.min_kept)
        return ~jnp.where(keeps_fewest, is_at_quota, is_split_at_zero | (is_at_quota & (most_kept > 0)))

    return ColumnRule(keep=keep, may_change=may_change)


def rule_of(keep: Callable[[Array, Array], Array]) -> ColumnRule:
    """For a rule with no quicker test than to apply it, which an accelerator does to all the columns at once."""

    def may_change(gains: Cells, reliable: Mask) -> Array:
        columns = jnp.arange(gains.shape[1])
        if not paths.on_accelerator():
            return jnp.ones(len(columns), bool)
        return (jax.vmap(keep)(columns, gains.T) != reliable.T).any(1)

    return ColumnRule(keep=keep, may_change=may_change)
