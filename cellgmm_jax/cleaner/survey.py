"""What each column of a raw table is like: its levels, a value that fills it, a code for missing, its decimals."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.backend.reductions import add_up, count
from cellgmm_jax.backend.trees import library, take
from cellgmm_jax.cleaner.arrays import largest, needed, put_back, widened
from cellgmm_jax.cleaner.power import PowerTransform, choose_transform
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.core.types import Cells, Columns, Mask
from cellgmm_jax.starts.ordered import Ordered, ordered
from cellgmm_jax.tables.columns import FEW_VALUES

MOST_LEVELS = 32  # of one column; rarer ones are not modelled

_NINES = [10.0**k - 1 for k in range(2, 10)] + [99.9, 99.99, 999.9, 999.99, 9999.9, 888, 8888, 998, 9998, 777, 7777]
_MISSING_CODES = np.array([-1, -7, -8, -9, -77, -88, *_NINES, *(-code for code in _NINES)])
_BULK = np.array([0.02, 0.98])  # the quantiles between which a column's range is measured
_MOST_DECIMALS = 8
_ROUNDED_SHARE = 0.95  # of a column's cells, since a wrong one may have more decimals

Levels = Int[Array, "n columns"]  # each cell's place among its column's levels; -1 if it has none


class Treatment(enum.IntEnum):
    """What the user asks for a column."""

    AUTOMATIC = 0  # categorical if it has few values, and else numeric
    NUMERIC = 1
    CATEGORICAL = 2
    IGNORED = 3


class Survey(NamedTuple):
    """Of the table's columns, only the first p can be numeric.

    A numeric column is *inflated* if one value fills it, as 0 may. That value is then its first level and any other
    its second, and only those others are modelled as numbers.
    """

    numeric: Bool[Array, "p"]
    trusted: Bool[Array, "p"]  # never flagged, since they hold what other rows predict
    inflated: Bool[Array, "p"]
    categorical: Bool[Array, "columns"]
    level_values: Float[Array, "columns K"]  # commonest first; NaN where there is none
    code_bounds: Float[Array, "2 columns"]  # a well-known code for missing is taken as such outside these
    transform: PowerTransform
    rounding: Columns  # the variance that it adds, in working units
    per_unit: Columns  # 10 to the number of decimals; 0 if the column is not rounded
    bounds: Float[Array, "2 p"]  # of a replacement

    @property
    def own_numbers(self) -> Bool[Array, "p"]:
        """The numeric columns that are the table's own, and so are judged."""
        return self.numeric & ~self.trusted

    def is_code(self, x: Cells) -> Mask:
        columns = needed(library(x).isfinite(self.code_bounds).any(0))
        if not len(columns):
            return library(x).zeros(x.shape, bool)
        cells, (low, high) = x[:, columns], self.code_bounds[:, columns]
        return put_back(((cells < low) | (cells > high)) & looks_like_code(cells), columns, x.shape[1], 1)

    def working(self, x: Cells) -> Cells:
        """The numeric cells, transformed. A column that is not numeric is padding: 0 in every row."""
        xp, p = library(x), len(self.numeric)
        absent = self.is_code(x)[:, :p] | (self.inflated & (x[:, :p] == self.level_values[:p, 0]))
        return xp.where(self.numeric, xp.where(absent, np.nan, self.transform.working(x[:, :p])), 0)

    def levels(self, x: Cells) -> Levels:
        xp, columns = library(x), needed(~library(x).isnan(self.level_values[:, 0]))
        found = x[:, columns, None] == self.level_values[columns]
        is_number = (widened(self.inflated, x.shape[1]) & xp.isfinite(x) & ~self.is_code(x))[:, columns]
        places = xp.where(found.any(2), found.argmax(2), xp.where(is_number, 1, -1)).astype(np.int32)
        return put_back(places + 1, columns, x.shape[1], 1) - 1

    def nearest_valid(self, x: Cells) -> Cells:
        """The nearest value that each numeric column could hold."""
        return nearest_valid(x, self.per_unit, *self.bounds)


def nearest_valid(x: Array, per_unit: Array, least: Array, most: Array) -> Array:
    xp, x = library(x), x.clip(least, most)
    # A divisor for each cell: XLA would multiply by a column's reciprocal, and give 153.70000000000002.
    divisor = xp.where(xp.isnan(x), x, xp.maximum(per_unit, 1))
    return xp.where(per_unit > 0, xp.round(x * divisor) / divisor, x) + 0.0


def looks_like_code(x: Array) -> Array:
    return library(x).isin(x, _MISSING_CODES.astype(x.dtype))


def code_bounds(columns: Ordered, settings: CleanerSettings) -> tuple[Float[Array, "2 columns"], Array]:
    """A code is a well-known number that stands, repeated, a whole range outside the column's other values."""
    xp, suspect = library(columns.values), looks_like_code(columns.values)
    low, high = columns.without(suspect).quantiles(_BULK).T
    extent = xp.where(high > low, high - low, np.inf)
    is_scale = (low == 0) & (high <= 2)  # with a few values, -1 only continues it, as in "against, neutral, for"
    if_positive = xp.minimum(low + settings.negative_code_gap * extent, extent)
    low = low - xp.where(low >= 0, if_positive, xp.maximum(extent, -settings.code_leap * low))
    high = high + xp.maximum(extent, settings.code_leap * high)
    run_sizes = columns.runs()[1]
    low = xp.where(is_scale & (count(run_sizes > 0, 1) <= FEW_VALUES), xp.minimum(low, -1), low)
    below, above = suspect & (columns.values < low[:, None]), suspect & (columns.values > high[:, None])
    repeated = run_sizes >= settings.code_repeats
    has_low, has_high = (count(side & repeated, 1) > 0 for side in (below, above))
    bounds = xp.stack([xp.where(has_low, low, -np.inf), xp.where(has_high, high, np.inf)])
    return bounds, (below & has_low[:, None]) | (above & has_high[:, None])


def steps_per_unit(columns: Ordered) -> Columns:
    """10 to each column's number of decimals; 0 if it is not rounded."""
    xp, scales = library(columns.values), (10.0 ** np.arange(_MOST_DECIMALS + 1)).astype(columns.values.dtype)
    scaled = columns.values[:, None] * scales[:, None]
    # Loose enough for values that were once stored in single precision.
    whole = xp.abs(scaled - xp.round(scaled)) <= xp.minimum(2e-7 * xp.abs(scaled), 0.02)
    enough = add_up(xp.where(whole, columns.weights[:, None], 0), 2) >= _ROUNDED_SHARE * columns.total[:, None]
    return xp.where(enough.any(1), xp.where(enough, scales, np.inf).min(1), 0)


def replacement_bounds(columns: Ordered) -> Float[Array, "2 p"]:
    """Half a range beyond the values seen, but not across 0, nor across 1 or 100 if the column stops there."""
    xp, values = library(columns.values), columns.values
    least, low, high, most = columns.quantiles(np.array([0, *_BULK, 1])).T
    bottom, top = least - (high - low) / 2, xp.where(high <= 0, 0, most + (high - low) / 2)
    for ceiling in (100, 1):
        comes_near = (high <= ceiling) & (high > 0.9 * ceiling)
        goes_on = count((values > ceiling) & (values < 1.1 * ceiling), 1) > 0
        top = xp.where(comes_near & ~goes_on, xp.minimum(top, ceiling), top)
    return xp.stack([xp.where(low >= 0, xp.maximum(bottom, 0), bottom), top])


def _rounding_variance(columns: Ordered, transform: PowerTransform) -> Columns:
    """step^2 / 12, for the geometric mean of the steps between neighbouring values, which far values barely move."""
    xp = library(columns.values)
    steps = xp.diff(transform.working(columns.values.T), axis=0).T
    counted = (steps > 0) & (columns.weights[:, 1:] > 0) & (columns.through[:, :-1] > 0)
    n_steps = xp.maximum(count(counted, 1), 1).astype(steps.dtype)
    return xp.minimum(xp.exp(add_up(xp.log(xp.where(counted, steps, 1)), 1) / n_steps), 2) ** 2 / 12


def survey_columns(
    x: Cells,
    weights: Float[Array, "n"],
    treatments: Int[Array, "columns"],
    p: int,
    n_levels: int,
    may_bend: Bool[Array, ""] | bool,
    settings: CleanerSettings,
) -> Survey:
    xp, columns = library(x), ordered(x, weights)
    beyond, codes = code_bounds(columns, settings)
    columns = columns.without(codes)
    sizes = widened(columns.runs()[1], len(x) + n_levels)
    places, distinct = largest(sizes.astype(np.float32), n_levels), count(sizes > 0, 1)
    commonest = xp.take_along_axis(sizes, places, 1)
    values = xp.where(commonest > 0, xp.take_along_axis(columns.values, xp.minimum(places, len(x) - 1), 1), np.nan)

    has_few = (treatments == Treatment.AUTOMATIC.value) & (distinct <= FEW_VALUES) & (columns.total >= 2 * distinct)
    categorical = ((treatments == Treatment.CATEGORICAL.value) | has_few) & (distinct > 1)
    numeric = ((treatments <= Treatment.NUMERIC.value) & ~categorical & (distinct > 1))[:p]
    inflated = numeric & ((commonest[:, 0] >= settings.inflated_share * columns.total) & (distinct > 2))[:p]

    numbers = take(columns, slice(p))
    others = numbers.without(inflated[:, None] & (numbers.values == values[:p, :1]))
    transform = choose_transform(others, may_bend, settings)
    # A constant column keeps its value too, to fill its gaps with.
    is_kept = categorical[:, None] | (
        (widened(inflated, len(values)) | (distinct == 1))[:, None] & (np.arange(n_levels) == 0)
    )
    return Survey(
        numeric=numeric,
        trusted=xp.zeros_like(numeric),
        inflated=inflated,
        categorical=categorical,
        level_values=xp.where(is_kept, values, np.nan),
        code_bounds=beyond,
        transform=transform,
        rounding=_rounding_variance(others, transform),
        per_unit=steps_per_unit(others),
        bounds=replacement_bounds(numbers),
    )
