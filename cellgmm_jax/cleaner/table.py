"""The posterior of a whole table: that of each part, in the table's own columns, with the slips behind its errors."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy.special import logit

from cellgmm_jax.backend.trees import take
from cellgmm_jax.cleaner.function import cleaner_options
from cellgmm_jax.cleaner.model import CERTAIN, CHUNK, CellPosterior
from cellgmm_jax.cleaner.parts import Part, fit_parts
from cellgmm_jax.cleaner.roles import Role, Use
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.slips import SWAPPED_CELLS, Suspects, likeliest_slips, swapped_neighbours
from cellgmm_jax.estimators import inputs
from cellgmm_jax.estimators.findings import NEAR_MISS, CellIndex, Values


class TablePosterior(NamedTuple):
    """A label is held as its place among its column's levels."""

    log_odds: Values
    expected: Values
    low: Values
    high: Values
    residuals: Values
    slips: Int[np.ndarray, "n p"]  # places in `SLIPS`
    suggestions: Values  # the values before those slips
    unusual: Bool[np.ndarray, "n"]


def _suspects(part: Part, x: Values, found: CellPosterior) -> tuple[CellIndex, Suspects]:
    """The numbers that might be listed, and where they are in the table."""
    survey, prediction, p = part.model.survey, found.numbers.prediction, len(part.model.survey.numeric)
    values = part.pack(x)[:, :p]
    cells = np.nonzero((found.log_odds[:, :p] > logit(NEAR_MISS)) & np.isfinite(found.residuals) & np.isfinite(values))
    return (cells[0], part.columns[cells[1]]), Suspects(
        value=values[cells],
        transform=take(survey.transform, cells[1]),
        per_unit=survey.per_unit[cells[1]],
        least=survey.bounds[0, cells[1]],
        centre=prediction.centre[cells],
        sd=prediction.sd[cells],
        error_density=found.numbers.error_density[cells],
    )


def _of_chunk(parts: list[Part], x: Values, settings: CleanerSettings) -> TablePosterior:
    table = TablePosterior(
        log_odds=np.full_like(x, -CERTAIN),
        expected=x.copy(),
        low=x.copy(),
        high=x.copy(),
        residuals=np.full_like(x, np.nan),
        slips=np.zeros(x.shape, np.int8),
        suggestions=np.full_like(x, np.nan),
        unusual=np.zeros(len(x), bool),
    )
    is_numeric = np.zeros(x.shape[1], bool)
    for part in parts:
        found, used, numeric = part.posterior(x, settings), part.columns >= 0, np.flatnonzero(part.model.survey.numeric)
        for name in ("log_odds", "expected", "low", "high"):
            getattr(table, name)[:, part.columns[used]] = getattr(found, name)[:, used]
        table.residuals[:, part.columns[numeric]], is_numeric[part.columns[numeric]] = found.residuals[:, numeric], True
        table.unusual[:] |= found.unusual
        cells, suspects = _suspects(part, x, found)
        table.slips[cells], table.suggestions[cells] = likeliest_slips(suspects, settings)

    rows, left = np.nonzero(swapped_neighbours(x, (table.log_odds > 0) & is_numeric, table.low, table.high))
    for here, there in ((left, left + 1), (left + 1, left)):
        table.slips[rows, here], table.suggestions[rows, here] = SWAPPED_CELLS, x[rows, there]
    return table


def table_posterior(parts: list[Part], x: Values, settings: CleanerSettings) -> TablePosterior:
    return inputs.by_chunks(lambda rows: _of_chunk(parts, x[rows], settings), len(x), CHUNK)


def default_posterior(key: np.ndarray, x: Values) -> TablePosterior:
    """What `CellCleaner()` finds in a table of numbers, for a caller that cannot wait for scikit-learn to load."""
    options, settings = cleaner_options(threshold=0.5, error_rate=None, power=True, dtype=x.dtype), CleanerSettings()
    parts = fit_parts(key, x, None, [Role(use=Use.NUMERIC)] * x.shape[1], options, settings, verbose=False)
    return table_posterior(parts, x, settings)
