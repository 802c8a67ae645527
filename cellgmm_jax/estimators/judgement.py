"""The verdicts of a cleaner's parts, unpacked into the table's own columns, with the slips that explain them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from cellgmm_jax.backend.trees import take
from cellgmm_jax.engine.cleaning import CERTAIN, CHUNK
from cellgmm_jax.estimators import inputs
from cellgmm_jax.estimators.findings import Values
from cellgmm_jax.estimators.parts import Part
from cellgmm_jax.estimators.slips import SWAPPED_CELLS, Suspects, likeliest_slips
from cellgmm_jax.starts.survey import Survey

_SUSPECT = -3.0  # the log-odds from which a slip is looked for


class Judgement(NamedTuple):
    """About every cell of a table. A label is held as its place among its column's levels."""

    log_odds: Values
    expected: Values
    low: Values
    high: Values
    residuals: Values
    slips: Int[np.ndarray, "n p"]  # places in `SLIPS`
    suggestions: Values
    unusual: Bool[np.ndarray, "n"]


def _swapped_cells(x: Values, judgement: Judgement, numeric: Bool[np.ndarray, "p"]) -> None:
    """Two flagged neighbours, each of which fits the other's place."""
    flagged = (judgement.log_odds > 0) & numeric
    rows, columns = np.nonzero(flagged[:, :-1] & flagged[:, 1:])
    for_left, for_right = (rows, columns), (rows, columns + 1)

    def fits(here: tuple, there: tuple) -> np.ndarray:
        low, high = judgement.low[here], judgement.high[here]
        with np.errstate(all="ignore"):
            return np.abs(x[there] - (low + high) / 2) <= 0.75 * (high - low)

    swapped = fits(for_left, for_right) & fits(for_right, for_left)
    for here, there in ((for_left, for_right), (for_right, for_left)):
        cells = here[0][swapped], here[1][swapped]
        judgement.slips[cells], judgement.suggestions[cells] = SWAPPED_CELLS, x[there][swapped]


def _as_typed(values: Values, survey: Survey, used: Bool[np.ndarray, "c"]) -> Values:
    """Single precision holds 1.1 as 1.10000002, so the columns' decimals are restored."""
    if values.dtype == np.float64:
        return values
    per_unit, wide = inputs.pad_rows(survey.per_unit * survey.numeric, len(used), 0)[used], values.astype(float)
    wide = np.where(per_unit > 0, np.round(wide * per_unit) / np.maximum(per_unit, 1), wide)
    levels, places = np.unique(values[:, survey.categorical[used]].ravel(), return_inverse=True)
    wide[:, survey.categorical[used]] = levels.astype(str).astype(float)[places].reshape(len(wide), -1)
    return wide


def _judge_some(parts: list[Part], x: Values) -> Judgement:
    blank = np.full_like(x, np.nan)
    found = Judgement(
        np.full_like(x, -CERTAIN),
        x.copy(),
        x.copy(),
        x.copy(),
        blank,
        np.zeros(x.shape, np.int8),
        blank.copy(),
        np.zeros(len(x), bool),
    )
    is_numeric = np.zeros(x.shape[1], bool)
    for part in parts:
        verdict, survey, used = part.judge(x), part.model.survey, part.columns >= 0
        columns, numeric = part.columns[used], np.flatnonzero(survey.numeric)
        is_numeric[part.columns[numeric]] = True
        for name in ("log_odds", "expected", "low", "high"):
            values = getattr(verdict, name)[:, used]
            getattr(found, name)[:, columns] = values if name == "log_odds" else _as_typed(values, survey, used)
        found.residuals[:, part.columns[numeric]] = verdict.residuals[:, numeric]
        found.unusual[:] |= verdict.unusual
        numbers = x[:, part.columns[numeric]]
        rows, places = np.nonzero(
            (verdict.log_odds[:, numeric] > _SUSPECT)
            & np.isfinite(verdict.residuals[:, numeric])
            & np.isfinite(numbers)
        )
        cells, j = (rows, numeric[places]), numeric[places]
        suspects = Suspects(
            numbers[rows, places],
            take(survey.straightening, j),
            survey.per_unit[j],
            survey.bounds[0, j],
            verdict.centre[cells],
            verdict.sd[cells],
            verdict.wrong_density[cells],
        )
        found.slips[rows, part.columns[j]], found.suggestions[rows, part.columns[j]] = likeliest_slips(suspects)
    _swapped_cells(x, found, is_numeric)
    return found


def judge_table(parts: list[Part], x: Values) -> Judgement:
    return inputs.by_chunks(lambda rows: _judge_some(parts, x[rows]), len(x), CHUNK)
