"""Simple slips that would explain a flagged number: a misplaced decimal point, a lost sign, swapped digits or cells."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from cellgmm_jax.starts.power import Straightening

Numbers = Float[Any, "cells"]

_FACTORS = {10: 0.1, 100: 0.01, 1000: 0.01}  # with the share of errors that each is taken to make, either way
_SIGN_SHARE, _DIGITS_SHARE = 0.02, 0.035
_PLACES = 7  # of digits that may be swapped
_FREEDOM = 5.0
SLIPS = (
    "",
    *(f"{factor:,} times too {size}" for factor in _FACTORS for size in ("large", "small")),
    "wrong sign",
    "two digits swapped",
    "swapped with the cell beside it",
)
SWAPPED_CELLS = len(SLIPS) - 1


class Suspects(NamedTuple):
    """Flagged numbers, each with what its column and its row say of it."""

    value: Numbers
    straightening: Straightening
    per_unit: Numbers
    least: Numbers
    centre: Numbers
    sd: Numbers
    wrong_density: Numbers  # of an error of no particular kind, in working units


def _candidates(cells: Suspects) -> Iterator[tuple[int, Numbers, Numbers]]:
    """Each slip, the value that it would have come from, and its weight."""
    x, per_unit = cells.value, cells.per_unit
    rounded, steps = per_unit > 0, np.abs(x) * per_unit
    # In a rounded column a slip must start from a value that the column could hold. If the cell itself has more
    # decimals than the column, other errors explain that less well.
    on_grid = np.abs(steps - np.round(steps)) <= 1e-6 * steps
    for place, (factor, share) in enumerate(_FACTORS.items()):
        holdable = np.abs(steps / factor - np.round(steps / factor)) <= 1e-6 * steps / factor
        yield 2 * place + 1, x / factor, share * np.where(rounded, holdable, 1 / factor)
        holdable = np.abs(steps * factor - np.round(steps * factor)) <= 1e-6 * steps * factor
        yield 2 * place + 2, x * factor, share * np.where(rounded, holdable * np.where(on_grid, 1, 4 * factor), factor)
    yield SLIPS.index("wrong sign"), -x, np.full_like(x, _SIGN_SHARE)
    whole = np.round(steps)
    for place in 10.0 ** np.arange(_PLACES):
        right, left = whole // place % 10, whole // (10 * place) % 10
        swapped = np.sign(x) * (whole + 9 * place * (right - left)) / per_unit
        possible = rounded & on_grid & (whole >= 10 * place)
        yield SLIPS.index("two digits swapped"), swapped, _DIGITS_SHARE * possible


def likeliest_slips(cells: Suspects) -> tuple[np.ndarray, Numbers]:
    """For each cell, the slip that is likelier than all other causes together, or 0; and the value before it."""
    with np.errstate(all="ignore"):
        slips, values, weights = map(np.array, zip(*_candidates(cells), strict=True))
        scale = cells.sd * np.sqrt(1 - 2 / _FREEDOM)
        residuals = (cells.straightening.forward(values) - cells.centre) / scale
        density = (
            0.38 / scale * (1 + residuals**2 / _FREEDOM) ** (-(_FREEDOM + 1) / 2) * cells.straightening.slope(values)
        )
        fits = (np.abs(residuals) < 4) & (values >= cells.least) & (values != cells.value)
        odds = np.where(fits, np.nan_to_num(weights * density), 0)
        other = 0.7 * cells.wrong_density * cells.straightening.slope(cells.value)
    best, each = odds.argmax(0), np.arange(odds.shape[1])
    found = 2 * odds[best, each] > odds.sum(0) + other
    # Rounded to 15 digits, so that a tenth of 3.3 is 0.33.
    value = np.array([float(f"{each:.15g}") for each in values[best, each].tolist()])
    return np.where(found, slips[best], 0), np.where(found, value, np.nan)
