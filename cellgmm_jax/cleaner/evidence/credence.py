"""Whether a table has errors at all. A few stray flags do not show that it has, least of all in a table that is too
short to show how long its tails are. The odds of every error that is not plain are multiplied by the *credence*.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from cellgmm_jax.cleaner.posterior import selected
from cellgmm_jax.cleaner.rows import Evidence
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.slips import SWAPPED_DIGITS
from cellgmm_jax.estimators.findings import CellIndex

FEWEST_ROWS, _FEWEST_COLUMNS = 5, 3  # with errors, for these to be scattered
_SHORTEST_TABLE = 30  # in which they can be seen to be


class Plainness(NamedTuple):
    """Of some suspects."""

    is_gross: Bool[np.ndarray, "cells"]  # very far from what its row predicts, and unusual in its column
    is_alone: Bool[np.ndarray, "cells"]  # by far the most extreme number of its row
    is_plain: Bool[np.ndarray, "cells"]  # far from what its row predicts; and with a slip, or extreme and alone


def plainness(found: Evidence, cells: CellIndex, settings: CleanerSettings) -> Plainness:
    """In a table of one column no row contradicts a cell, so no error is plain."""
    distances, slips = np.abs(found.posterior.residuals[cells]) * (found.x.shape[1] > 1), found.posterior.slips[cells]
    z = np.abs(found.working(cells[0]))
    own = z[np.arange(len(slips)), cells[1]]
    is_alone, has_slip = (1.5 * z > own[:, None]).sum(1) == 1, (slips > 0) & (slips != SWAPPED_DIGITS)
    return Plainness(
        is_gross=(distances > settings.gross_error) & (own > settings.plausible_distance),
        is_alone=is_alone,
        is_plain=(distances > settings.plain_error) & (has_slip | is_alone & (own > settings.plain_error)),
    )


def credence_of(
    found: Evidence, cells: CellIndex, repeats: Bool[np.ndarray, "cells"], settings: CleanerSettings
) -> float:
    """Of these flags. They are believed if some are plain, or they are scattered over rows, columns and values. Both
    are harder to show for flags that make up a large share of the table.
    """
    (n_rows, n_columns), (is_gross, is_alone, is_plain) = map(_n_distinct, cells), plainness(found, cells, settings)
    if len(repeats) < settings.few_errors * found.x.size:
        is_believed = not n_rows or (is_gross | is_plain).any() or min(n_rows, n_columns) >= _FEWEST_COLUMNS
        return 1.0 if is_believed else settings.stray_flags
    n_numeric = np.isfinite(found.posterior.residuals).any(0).sum()
    is_wide = n_rows >= FEWEST_ROWS and n_columns >= max(_FEWEST_COLUMNS, n_numeric / 2)
    is_scattered = is_wide and len(found.x) >= _SHORTEST_TABLE and repeats.mean() < 1 / 3
    is_clear = (is_plain | is_gross & is_alone) & ~repeats
    if not is_scattered and (min(map(_n_distinct, selected(cells, is_clear))) < 2 or is_clear.mean() <= 1 / 3):
        return 0.0
    return 1.0 if n_rows >= 2 * FEWEST_ROWS else settings.stray_flags


def _n_distinct(values: np.ndarray) -> int:
    return len(set(values.tolist()))
