"""What each column of a raw table is like: its levels, a value that swamps it, a code for missing, its decimals."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.backend.reductions import add_up, count
from cellgmm_jax.backend.trees import library
from cellgmm_jax.core.types import Cells, Columns, Mask
from cellgmm_jax.starts.power import Straightening, straightening
from cellgmm_jax.starts.ties import Ordered, ordered

FEW_VALUES = 5
AUTOMATIC, NUMERIC, CATEGORICAL, IGNORED = range(4)

_NINES = [10.0**k - 1 for k in range(2, 10)] + [99.9, 99.99, 999.9, 999.99, 9999.9, 888, 8888, 998, 9998, 777, 7777]
MISSING_CODES = np.array([-1, -7, -8, -9, -77, -88, *_NINES, *(-code for code in _NINES)])
_FEWEST_CODES = 3
_LEAST_LEAP = 0.25  # from the other values to a code, as a share of their size: 99 among the years 92 and 95 is none
_MOST_DECIMALS = 8
_ROUNDED_SHARE = 0.95

Levels = Bool[Array, "n columns K"]


class Survey(NamedTuple):
    """Of the table's columns, only the first p can be numeric.

    A numeric column that is swamped by one value, as by 0, has that value as its first level and every other as its
    second, and only those others are modelled as numbers.
    """

    numeric: Bool[Array, "p"]
    swamped: Bool[Array, "p"]
    categorical: Bool[Array, "columns"]
    values: Float[Array, "columns K"]  # of each level, commonest first; NaN where there is none
    codes_beyond: Float[Array, "2 columns"]  # one of `MISSING_CODES` outside these bounds is taken as such
    straightening: Straightening
    rounding: Columns  # the variance that it adds, in working units
    per_unit: Columns  # 10 to the number of decimals; 0 if the column is not rounded
    bounds: Float[Array, "2 p"]  # of a replacement

    def is_code(self, x: Any) -> Mask:
        return _looks_like_code(x) & ((x < self.codes_beyond[0]) | (x > self.codes_beyond[1]))

    def working(self, x: Any) -> Cells:
        """The numeric cells, straightened. A column that is not numeric is padding: 0 in every row."""
        xp, p = library(x), len(self.numeric)
        absent = self.is_code(x)[:, :p] | (self.swamped & (x[:, :p] == self.values[:p, 0]))
        return xp.where(self.numeric, xp.where(absent, jnp.nan, self.straightening.working(x[:, :p])), 0)

    def levels(self, x: Cells) -> Levels:
        """One-hot; all false for a cell that is missing or has a level not seen before."""
        found = x[..., None] == self.values
        swamped = jnp.pad(self.swamped, (0, x.shape[1] - len(self.swamped)))
        other = swamped & jnp.isfinite(x) & ~self.is_code(x) & ~found[..., 0]
        return found | (other[..., None] & (jnp.arange(found.shape[2]) == 1))

    def holdable(self, x: Cells) -> Cells:
        """The nearest value that each numeric column could hold."""
        xp, x = library(x), x.clip(*self.bounds)
        # A divisor for each cell: XLA would multiply by a column's reciprocal, and give 153.70000000000002.
        per_unit = xp.where(xp.isnan(x), x, xp.maximum(self.per_unit, 1))
        return xp.where(self.per_unit > 0, xp.round(x * per_unit) / per_unit, x) + 0.0


def _looks_like_code(x: Array) -> Array:
    return (x == MISSING_CODES.astype(x.dtype).reshape(-1, *[1] * x.ndim)).any(0)


def _code_bounds(columns: Ordered) -> tuple[Float[Array, "2 columns"], Array]:
    """A code is a well-known number that stands, repeated, far outside all the column's other values."""
    suspect = _looks_like_code(columns.values)
    low, high = columns.without(suspect).quantiles(np.array([0.02, 0.98])).T
    margin = jnp.where(high > low, high - low, jnp.inf)
    # A negative value among positive ones needs less of a gap.
    low -= jnp.where(low >= 0, jnp.minimum(low + margin / 10, margin), jnp.maximum(margin, -_LEAST_LEAP * low))
    high += jnp.maximum(margin, _LEAST_LEAP * high)
    below, above = suspect & (columns.values < low[:, None]), suspect & (columns.values > high[:, None])
    repeated = columns.runs()[1] >= _FEWEST_CODES
    has_low, has_high = (count(side & repeated, 1) > 0 for side in (below, above))
    bounds = jnp.stack([jnp.where(has_low, low, -jnp.inf), jnp.where(has_high, high, jnp.inf)])
    return bounds, (below & has_low[:, None]) | (above & has_high[:, None])


def _per_unit(columns: Ordered) -> Columns:
    scales = (10.0 ** np.arange(_MOST_DECIMALS + 1)).astype(columns.values.dtype)
    scaled = columns.values[:, None] * scales[:, None]
    # Loose enough for values that were once stored in single precision.
    whole = jnp.abs(scaled - jnp.round(scaled)) <= jnp.minimum(2e-7 * jnp.abs(scaled), 0.02)
    enough = add_up(jnp.where(whole, columns.weights[:, None], 0), 2) >= _ROUNDED_SHARE * columns.total[:, None]
    return jnp.where(enough.any(1), jnp.where(enough, scales, jnp.inf).min(1), 0)


def _bounds(columns: Ordered) -> Float[Array, "2 p"]:
    """A little beyond the values seen, but not across 0, nor across 1 or 100 if the column stops there."""
    least, low, high, most = columns.quantiles(np.array([0, 0.02, 0.98, 1])).T
    margin = (high - low) / 2
    top = jnp.where(high <= 0, 0, most + margin)
    for ceiling in (100, 1):
        top = jnp.where(
            (high <= ceiling) & (high > 0.9 * ceiling),
            jnp.minimum(
                top,
                jnp.where(count((columns.values > ceiling) & (columns.values < 1.1 * ceiling), 1) > 0, top, ceiling),
            ),
            top,
        )
    return jnp.stack([jnp.where(low >= 0, jnp.maximum(least - margin, 0), least - margin), top])


def survey(
    x: Cells, weights: Float[Array, "n"], kinds: Int[Array, "columns"], p: int, n_levels: int, may_bend: Array
) -> Survey:
    columns = ordered(x, weights)
    codes_beyond, codes = _code_bounds(columns)
    columns = columns.without(codes)
    sizes = columns.runs()[1]
    commonest, places = lax.top_k(jnp.pad(sizes, ((0, 0), (0, n_levels))).astype(jnp.float32), n_levels)
    values = jnp.where(commonest > 0, jnp.take_along_axis(columns.values, places, 1, mode="clip"), jnp.nan)
    distinct = count(sizes > 0, 1)
    few = (distinct <= FEW_VALUES) & (columns.total >= 2 * distinct)
    categorical = ((kinds == CATEGORICAL) | ((kinds == AUTOMATIC) & few)) & (distinct > 1)
    numeric = ((kinds <= NUMERIC) & ~categorical & (distinct > 1))[:p]
    swamps = (commonest[:, 0] >= columns.total / 2) & (commonest[:, 0] >= 4 * commonest[:, 1])
    swamped = numeric & (swamps & (distinct > 2))[:p]

    numbers = Ordered(*(a[:p] for a in columns))
    rest = numbers.without(swamped[:, None] & (numbers.values == values[:p, :1]))
    straight = straightening(rest, may_bend)
    # The typical step between neighbouring values, as a geometric mean, which far values barely move.
    steps = jnp.diff(straight.working(numbers.values.T), axis=0).T
    counted = (steps > 0) & (rest.weights[:, 1:] > 0) & (rest.through[:, :-1] > 0)
    step = jnp.exp(add_up(jnp.where(counted, jnp.log(steps), 0), 1) / jnp.maximum(count(counted, 1), 1))
    has_levels = categorical[:, None] | (jnp.pad(swamped, (0, len(kinds) - p))[:, None] & (jnp.arange(n_levels) == 0))
    rounding = jnp.minimum(step, 2) ** 2 / 12
    # A constant column keeps its value, to fill its gaps with.
    values = jnp.where(has_levels | (distinct == 1)[:, None], values, jnp.nan)
    return Survey(
        numeric, swamped, categorical, values, codes_beyond, straight, rounding, _per_unit(rest), _bounds(numbers)
    )
