"""Sorted columns with weights, for their quantiles and their runs of equal values. In NumPy or JAX."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from cellgmm_jax.backend.order import running_maximum, sort_with
from cellgmm_jax.backend.reductions import count
from cellgmm_jax.backend.trees import library
from cellgmm_jax.core.types import Cells, Columns

ByColumn = Float[Array, "p n"]


class Ordered(NamedTuple):
    """Missing cells come last, as infinity."""

    values: ByColumn
    weights: ByColumn
    through: ByColumn  # the weight up to and including each cell

    @property
    def total(self) -> Columns:
        return self.through[:, -1]

    def at(self, ranks: Float[Array, "p k"]) -> Float[Array, "p k"]:
        """The values with that much weight below them; 0 for an empty column."""
        xp, ranks = library(self.values), ranks.clip(0, self.total[:, None] * (1 - 1e-6))
        places = xp.minimum(count(self.through[:, None] <= ranks[..., None], 2), self.values.shape[1] - 1)
        return xp.where(self.total[:, None] > 0, xp.take_along_axis(self.values, places, 1), 0)

    def quantiles(self, levels: Float[np.ndarray, "k"]) -> Float[Array, "p k"]:
        # Nudged, so that rounding cannot decide a level that falls exactly between two cells.
        return self.at(self.total[:, None] * (levels * (1 + 1e-6)).astype(self.through.dtype))

    def without(self, cells: Bool[Array, "p n"]) -> "Ordered":
        weights = library(self.values).where(cells, 0, self.weights)
        return Ordered(values=self.values, weights=weights, through=weights.cumsum(1))

    def runs(self) -> tuple[ByColumn, ByColumn]:
        """At the last cell of each run of equal values: the weight below the run, and the run's own. Elsewhere, 0."""
        xp = library(self.values)
        ends = self.values != xp.pad(self.values[:, 1:], ((0, 0), (0, 1)), constant_values=np.inf)
        below = xp.pad(running_maximum(xp.where(ends, self.through, 0))[:, :-1], ((0, 0), (1, 0)))
        return xp.where(ends, below, 0), xp.where(ends, self.through - below, 0)


def ordered(x: Cells, weights: Float[Array, "n"] | None) -> Ordered:
    xp = library(x)
    weights = xp.ones_like(x[:, 0]) if weights is None else weights
    values, weights = sort_with(xp.where(xp.isfinite(x.T) & (weights > 0), x.T, np.nan), weights)
    weights = xp.where(values < np.inf, weights, 0)
    return Ordered(values=values, weights=weights, through=weights.cumsum(1))
