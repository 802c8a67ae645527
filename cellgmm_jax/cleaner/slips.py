"""Simple slips that would explain a flagged number: a misplaced decimal point, a lost sign, swapped digits or cells.

A slip that turns a value v into the cell's x has the weight

    its share of all errors x f(v | the rest of the row) x |dv / dx|

In a rounded column the last factor is instead 1 if the column could hold v, and otherwise 0. All other errors together
have the weight (1 - those shares) h(x). A slip is named if it has over half of the total.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.cleaner.arrays import as_array
from cellgmm_jax.cleaner.power import PowerTransform
from cellgmm_jax.cleaner.rare_values import student_density
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.estimators.findings import Flags, Values

Numbers = Float[Array, "cells"]

_FACTORS = 10, 100, 1000
_MOST_DIGITS = 8
SLIPS = (
    "",
    *(f"{factor:,} times too {size}" for factor in _FACTORS for size in ("large", "small")),
    "wrong sign",
    "two digits swapped",
    "swapped with the cell beside it",
    "0 for a missing value",
)
WRONG_SIGN, SWAPPED_DIGITS, SWAPPED_CELLS, LONE_ZERO = range(len(SLIPS) - 4, len(SLIPS))


class Suspects(NamedTuple):
    """Numbers, each with what its column and its row say of it."""

    value: Numbers
    transform: PowerTransform
    per_unit: Numbers
    least: Numbers  # that its column could hold
    # In working units:
    centre: Numbers
    sd: Numbers
    error_density: Numbers


def _is_whole(steps: Array) -> Bool[np.ndarray, "cells"]:
    return np.abs(steps - np.round(steps)) <= 1e-6 * steps


def _candidates(cells: Suspects, settings: CleanerSettings) -> Iterator[tuple[int, Numbers, np.ndarray]]:
    """Each slip, the value that it would have come from, and its weight but for f."""
    x, per_unit = cells.value, cells.per_unit
    rounded, steps = per_unit > 0, abs(x) * per_unit
    for place, (factor, share) in enumerate(zip(_FACTORS, settings.decimal_slips, strict=True)):
        # An amount in euros among thousands of euros has digits that its column rounds away.
        if_not_whole = (factor == 1000) / factor
        smaller = as_array(np.where(rounded, np.round(x / factor * per_unit) / per_unit, x / factor))
        yield (
            2 * place + 1,
            smaller,
            share * np.where(rounded, np.where(_is_whole(steps / factor), 1, if_not_whole), 1 / factor),
        )
        # A cell with more decimals than its column is evidence too, as it is in a column that is not rounded.
        yield (
            2 * place + 2,
            x * factor,
            share * np.where(rounded, _is_whole(steps * factor), 1) * np.where(rounded & _is_whole(steps), 1, factor),
        )
    yield WRONG_SIGN, -x, np.full_like(x, settings.sign_slips)
    whole, places = steps.round(), 10.0 ** np.arange(_MOST_DIGITS - 1 if settings.digit_slips else 0)
    for place in places[10 * places <= np.fmax.reduce(whole, initial=0)]:
        right, left = whole // place % 10, whole // (10 * place) % 10
        swapped = (whole + 9 * place * (right - left)) / per_unit * np.sign(x)
        possible = _is_whole(steps) & rounded & (whole >= 10 * place) & ((right > 0) | (whole >= 100 * place))
        yield SWAPPED_DIGITS, swapped, settings.digit_slips * possible


def _weighed(cells: Suspects, settings: CleanerSettings) -> tuple[np.ndarray, np.ndarray, np.ndarray, Numbers]:
    """The slips, and for each the cells' earlier values and their weights; then the weight of all other errors."""
    transform, freedom = cells.transform, settings.slip_freedom
    with np.errstate(all="ignore"):
        slips, values, weights = (as_array(np.array(each)) for each in zip(*_candidates(cells, settings), strict=True))
        residuals = transform.forward(values) - cells.centre
        density = student_density(residuals, cells.sd * (1 - 2 / freedom) ** 0.5, freedom) * transform.slope(values)
        is_possible = (values >= cells.least) & (values != cells.value)
        weights = as_array(np.where(is_possible, np.nan_to_num(weights * density), 0))
        share_of_others = 1 - 2 * sum(settings.decimal_slips) - settings.sign_slips - settings.digit_slips
        others = share_of_others * cells.error_density * transform.slope(cells.value)
    return np.asarray(slips), np.asarray(values), np.asarray(weights), others


def error_weight(cells: Suspects, settings: CleanerSettings) -> Numbers:
    """Of every kind of error together."""
    _, _, weights, others = _weighed(cells, settings)
    return others + weights.sum(0)


def _tidy(values: np.ndarray) -> np.ndarray:
    """Rounded to 15 digits, so that a tenth of 3.3 is 0.33."""
    return np.array([float(f"{each:.15g}") for each in values.tolist()])


def likeliest_slips(cells: Suspects, settings: CleanerSettings) -> tuple[Int[np.ndarray, "cells"], np.ndarray]:
    """For each cell, its slip's place in `SLIPS` and the value before it; or 0 and NaN."""
    slips, values, weights, others = _weighed(cells, settings)
    best, each = weights.argmax(0), np.arange(weights.shape[1])
    found = 2 * weights[best, each] > weights.sum(0) + others
    before = np.full(len(found), np.nan)
    before[found] = _tidy(values[best, each][found])
    return np.where(found, slips[best], 0), before


def swapped_neighbours(x: Values, flagged: Flags, low: Values, high: Values) -> Bool[np.ndarray, "n p-1"]:
    """Whether a cell and the next are both flagged, and each lies in the other's interval, widened by half."""
    rows, left = np.nonzero(flagged[:, :-1] & flagged[:, 1:])

    def fits(here: np.ndarray, there: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            middle, half_width = (high[rows, here] + low[rows, here]) / 2, (high[rows, here] - low[rows, here]) / 2
            return np.abs(x[rows, there] - middle) <= 1.5 * half_width

    swapped = np.zeros_like(flagged[:, 1:])
    swapped[rows, left] = fits(left, left + 1) & fits(left + 1, left)
    return swapped
