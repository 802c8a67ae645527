"""A column that has *shifted* in new rows, as prices do. The model is out of date there, and its cells are not wrong.

A column has shifted if its residuals' median is beyond a standard deviation, by more than chance, with three quarters
of them on that side; or if a quarter or more are suspect on one side, and few on the other. But where the suspects
share a slip, and other rows are as before, they have that slip. A total has shifted if most rows break its relation.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from cellgmm_jax.cleaner.evidence.relations import BROKEN, Relation
from cellgmm_jax.cleaner.model import CERTAIN
from cellgmm_jax.cleaner.rows import Evidence
from cellgmm_jax.cleaner.settings import CleanerSettings

_FEWEST_ROWS = 5
_MEDIAN_ERROR = 3 * 1.25  # three standard errors of the median of one standard normal value


class Shift(NamedTuple):
    """The typical value in the new rows is `factor` times the expected one, plus `offset`. One of them does nothing."""

    column: int
    factor: float
    offset: float
    share: float  # of the rows that have moved

    def __str__(self) -> str:
        way = "above" if self.factor > 1 or self.offset > 0 else "below"
        size = f"{abs(self.offset):.3g} {way}" if self.offset else f"{abs(self.factor - 1):.0%} {way}"
        size = f"{self.factor:.4g} times" if not 0.5 < self.factor < 2 else size
        which = "its values" if self.share == 1 else f"{self.share:.0%} of its values"
        return f"{which} are typically {size} what the model expects"


def _moved_rows(
    residuals: np.ndarray, log_odds: np.ndarray, has_slip: np.ndarray, settings: CleanerSettings
) -> Bool[np.ndarray, "n"] | None:
    n, (low, middle, high) = len(residuals), np.quantile(residuals, [0.25, 0.5, 0.75])
    is_far = np.abs(residuals) > settings.plausible_distance
    if has_slip[is_far].sum() > settings.nearly_all * is_far.sum() and np.mean(~is_far) > (1 - settings.nearly_all) / 2:
        return None
    if low * high > 0 and abs(middle) > 1 + _MEDIAN_ERROR / n**0.5:
        return np.ones(n, bool)
    fewer, more = sorted(((log_odds > 0) & (sign * residuals > 0) for sign in (1, -1)), key=np.count_nonzero)
    return more if more.sum() >= max(2 * _FEWEST_ROWS, settings.shifted_share * n, 10 * fewer.sum()) else None


def _measured(column: int, x: np.ndarray, expected: np.ndarray, share: float, settings: CleanerSettings) -> Shift:
    factor, offset = float(np.median(x / expected)), float(np.median(x - expected))
    by_factor, by_offset = (np.median(np.abs(each - expected)) for each in (x / factor, x - offset))
    # Of two that fit alike, a percentage says more, unless it is too small to show.
    if (x * expected > 0).mean() > settings.nearly_all and by_factor < 1.1 * by_offset and abs(factor - 1) > 0.01:
        return Shift(column=column, factor=factor, offset=0, share=share)
    return Shift(column=column, factor=1, offset=offset, share=share)


def find_shifts(found: Evidence, relations: list[Relation], settings: CleanerSettings) -> list[Shift]:
    posterior, shifts = found.posterior, list[Shift]()
    usable = np.isfinite(posterior.residuals) & (posterior.log_odds < CERTAIN)
    n, n_far = usable.sum(0), (np.abs(posterior.residuals) > 1).sum(0)
    could_have = (2 * n_far >= n) | ((posterior.log_odds > 0).sum(0) >= settings.shifted_share * n)
    for j in np.flatnonzero((n >= _FEWEST_ROWS) & could_have).tolist():
        cells = np.flatnonzero(usable[:, j]), j
        moved = _moved_rows(posterior.residuals[cells], posterior.log_odds[cells], posterior.slips[cells] > 0, settings)
        if moved is not None:
            shifts.append(_measured(j, found.x[cells][moved], posterior.expected[cells][moved], moved.mean(), settings))
    for relation in relations:
        x = found.x[np.isfinite(relation.misses(found.x))][:, relation.columns]
        gaps = relation.gap(x) / relation.tolerance(x)
        is_known = any(shift.column in relation.columns for shift in shifts) or not relation.is_binding
        if not is_known and max(np.sum(gaps > BROKEN), np.sum(gaps < -BROKEN)) >= max(_FEWEST_ROWS, 0.75 * len(x)):
            shifts.append(_measured(int(relation.columns[0]), x[:, 0], relation.solved(x)[:, 0], 1, settings))
    return shifts
