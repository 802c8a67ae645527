"""What a mixture's errors look like, in words."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import bdtrc

from cellgmm_jax.core.types import ErrorModel
from cellgmm_jax.estimators.findings import Findings
from cellgmm_jax.estimators.reports import brief

# In the order of `ErrorModel.rates`.
_KINDS = (
    "like values from other rows",
    "scattered widely",
    "repeats of a few values",
    "in narrow ranges of their columns",
    "in a range that the columns share",
)
_FEWEST_CELLS = 4  # to speak of a pattern
_SURROUNDINGS = 10  # a gathering is compared with a range this many times as wide
_CHANCE = 2e-4
_MOST_GATHERINGS = 5


def _gathering(values: Float[np.ndarray, "k"], width: float) -> Float[np.ndarray, "m"]:
    """The most of these sorted values that lie within `width`, if their surroundings make that no chance; or none."""
    ends = np.searchsorted(values, values + width, "right")
    first = np.argmax(ends - np.arange(len(values)))
    gathered = values[first : ends[first]]
    around = np.sum(np.abs(values - np.median(gathered)) <= _SURROUNDINGS * width / 2)
    is_chance = len(gathered) < _FEWEST_CELLS or bdtrc(len(gathered) - 1, around, 1 / _SURROUNDINGS) > _CHANCE
    return gathered[:0] if is_chance else gathered


def _gatherings(found: Findings, widths: Float[np.ndarray, "3 p"], logged: Sequence[Any]) -> list[str]:
    lines = []
    for j in np.flatnonzero((found.flagged & np.isfinite(found.x)).sum(0) >= _FEWEST_CELLS):
        values = np.sort(found.x[found.flagged[:, j] & np.isfinite(found.x[:, j]), j])
        narrow, wide = (_gathering(values, width * found.scales[1, j]) for width in widths[:2, j])
        if len(gathered := narrow if 2 * len(narrow) >= len(wide) else wide):
            n_equal = np.sum(gathered == (middle := float(gathered[len(gathered) // 2])))
            middle = float(np.exp(middle)) if found.names[j] in logged else middle
            if 2 * n_equal > len(gathered):
                count, place = n_equal, f"are {brief(middle)}"
            else:
                count, place = len(gathered), f"gather near {brief(float(f'{middle:.4g}'))}"
            lines.append((count, f"{found.column_name(j)}: {count} of its {len(values)} flagged cells {place}."))
    lines.sort(key=lambda line: -line[0])
    more = [f"Errors gather in {len(lines) - _MOST_GATHERINGS} more column(s)."] * (len(lines) > _MOST_GATHERINGS)
    return [words for _, words in lines[:_MOST_GATHERINGS]] + more


def describe_errors(found: Findings, errors: ErrorModel, logged: Sequence[Any]) -> list[str]:
    """For the table that `errors` was learned from, in which the columns that are `logged` hold logarithms.

    A model from a version 2 file has learned no shape, so nothing is said of it.
    """
    if errors.widths is None or found.flagged.sum() < _FEWEST_CELLS:
        return []
    rates = np.asarray(errors.rates)
    shares = rates / rates.sum()
    kinds = [f"{shares[k]:.0%} are {_KINDS[k]}" for k in np.argsort(-shares)[:3] if shares[k] >= 0.15]
    overall = f"About {100 * rates.sum():.2g}% of the cells are errors, of which {', and '.join(kinds)}."
    return [overall, *_gatherings(found, np.asarray(errors.widths), logged)]
