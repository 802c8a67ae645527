"""Tied values. A tie stands for an interval, so no component may be much narrower than it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from cellgmm_jax.backend.order import sort_with
from cellgmm_jax.backend.reductions import count
from cellgmm_jax.core.types import Cells, Columns, Scalar, Table

ByColumn = Float[Array, "p n"]

_FEWEST_TIES = 8  # at or next to its median, for a column to count as rounded
_FEWEST_REPEATS = 4  # of one value, for it to count as a tie and not as chance
_FAR, _WIDEST_FAR_TIE = 2.0, 0.25  # in robust standard deviations
_LARGE_TIE = 0.2  # of a column


class Ordered(NamedTuple):
    """Each column sorted, with its weights summed along it. Missing cells come last, as infinity."""

    values: ByColumn
    weights: ByColumn
    through: ByColumn  # the weight up to and including each cell

    @property
    def total(self) -> Columns:
        return self.through[:, -1]

    def at(self, ranks: Float[Array, "p k"]) -> Float[Array, "p k"]:
        """The values with that much weight below them; 0 for an empty column."""
        ranks = jnp.clip(ranks, 0, self.total[:, None] * (1 - 1e-6))
        places = count(self.through[:, None] <= ranks[..., None], 2)
        return jnp.where(self.total[:, None] > 0, jnp.take_along_axis(self.values, places, 1, mode="clip"), 0)

    def quantiles(self, levels: Float[np.ndarray, "k"]) -> Float[Array, "p k"]:
        # Nudged, so that rounding cannot decide a level that falls exactly between two cells.
        return self.at(self.total[:, None] * (levels * (1 + 1e-6)).astype(self.through.dtype))

    def without(self, cells: Bool[Array, "p n"]) -> "Ordered":
        weights = jnp.where(cells, 0, self.weights)
        return Ordered(self.values, weights, jnp.cumsum(weights, 1))

    def runs(self) -> tuple[ByColumn, ByColumn]:
        """At the last cell of each run of equal values: the weight below the run, and the run's own. Elsewhere, 0."""
        following = jnp.pad(self.values[:, 1:], ((0, 0), (0, 1)), constant_values=jnp.inf)
        ends = self.values != following
        below = jnp.pad(lax.cummax(jnp.where(ends, self.through, 0), 1)[:, :-1], ((0, 0), (1, 0)))
        return jnp.where(ends, below, 0), jnp.where(ends, self.through - below, 0)


def ordered(x: Cells, weights: Float[Array, "n"] | None) -> Ordered:
    weights = jnp.ones_like(x[:, 0]) if weights is None else weights
    values, weights = sort_with(jnp.where(jnp.isfinite(x.T) & (weights > 0), x.T, jnp.nan), weights)
    weights = jnp.where(values < jnp.inf, weights, 0)
    return Ordered(values, weights, jnp.cumsum(weights, 1))


def tie_variances(table: Table) -> Columns:
    """width^2 / 12 for each column's commonest value, in a table that is robustly centred and scaled.

    Its width is the span that as many neighbouring cells take up. For a rounded column that is the step.
    """
    columns = ordered(table.x, table.weights)
    below, size = columns.runs()
    largest = size.max(1, keepdims=True)
    first = jnp.where(size == largest, below, 0).max(1, keepdims=True)
    span = columns.at(jnp.concatenate([first - largest / 2, first + 1.5 * largest], 1))
    # Out in a tail that span is only the gap to the other cells, and would widen every component. A tie too large to
    # be flagged keeps it, since a component has to sit there.
    is_far = (jnp.abs(columns.at(first + largest / 2)[:, 0]) > _FAR) & (largest[:, 0] <= _LARGE_TIE * columns.total)
    width = jnp.minimum((span[:, 1] - span[:, 0]) / 2, jnp.where(is_far, _WIDEST_FAR_TIE, 1))
    return jnp.where(largest[:, 0] >= _FEWEST_REPEATS, width**2 / 12, 0)


def least_eigenvalue(table: Table) -> Scalar:
    """One floor for all columns: if every one is rounded, the variance that the finest rounding adds."""
    distance, tiny = jnp.abs(lax.stop_gradient(table.x)), jnp.finfo(table.x.dtype).eps ** 0.75
    step = jnp.where(distance > 0, distance, jnp.inf).min(0)
    step = step if table.axis is None else lax.pmin(step, table.axis)
    rounded = (table.count(distance <= step) >= _FEWEST_TIES).all()
    return jnp.where(rounded, jnp.clip(step.min() ** 2 / 12, tiny, 1), tiny)
