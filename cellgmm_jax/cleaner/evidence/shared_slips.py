"""A slip that several rows share is still a slip, though their company would otherwise excuse them.

A slip *explains* a suspect number if undoing it gives a plausible value. It is *shared* in a column if it explains at
least two cells, and most of those that lie half as far out or more, so that it is not just a stretch of a long tail.
With m such cells explained and r not, each is wrong with probability (m + 1) / (m + r + 2), by Laplace's rule.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import logit

from cellgmm_jax.cleaner.evidence.blanks import explaining_levels
from cellgmm_jax.cleaner.model import CERTAIN
from cellgmm_jax.cleaner.posterior import ByCell, Ground, Revision, in_column, selected
from cellgmm_jax.cleaner.rows import Evidence
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.slips import LONE_ZERO, SLIPS, UNDOING, WRONG_SIGN, tidy
from cellgmm_jax.estimators.findings import NEAR_MISS, CellIndex

SharedSlips = Float[
    np.ndarray, "p slips"
]  # the log-odds of a cell that the slip explains; -CERTAIN if it is not shared


def none_shared(p: int) -> SharedSlips:
    return np.full((p, len(SLIPS)), -CERTAIN)


def _explanations(found: Evidence, settings: CleanerSettings) -> tuple[CellIndex, Int[np.ndarray, "cells"], ByCell]:
    """The suspect numbers that a factor or a sign explains, with that slip and the value before it."""
    residuals = np.abs(found.posterior.residuals)
    cells = np.nonzero((residuals > settings.plausible_distance) & (found.numbers.log_odds > logit(NEAR_MISS)))
    cells = selected(cells, np.isfinite(found.x[cells]) & (found.posterior.log_odds[cells] < CERTAIN))
    numbers, each = found.suspects(cells), np.arange(len(cells[0]))
    values = numbers.value * UNDOING[:, None]
    distances = np.abs(numbers.transform.forward(values) - numbers.centre) / numbers.sd
    # Where 0 is plausible, any large factor gives a plausible value. The density of the value then chooses among them.
    density = np.log(np.abs(values) * numbers.transform.slope(values)) - distances**2 / 2
    is_plausible = (distances < settings.plausible_distance) & (values >= numbers.least)
    slips = np.where(is_plausible, density, -np.inf).argmax(0)
    values, per_unit = values[slips, each], numbers.per_unit
    values = np.where(per_unit > 0, np.round(values * per_unit) / per_unit, values)
    return selected(cells, slips > 0), slips[slips > 0], values[slips > 0]


def lone_zeros(values: Float[np.ndarray, "n"], settings: CleanerSettings) -> bool:
    """Whether the column has zeros, and its other values begin far above them."""
    others = np.sort(values[np.isfinite(values) & (values != 0)])
    if not len(others) or not (values == 0).any():
        return False
    foot, steps = others[len(others) // 50], np.diff(others)
    return bool(foot > max(settings.zero_gap * others[len(others) // 2], 3 * steps[steps > 0].min(initial=np.inf)))


def _candidates(found: Evidence, settings: CleanerSettings) -> dict[tuple[int, int], Int[np.ndarray, "rows"]]:
    """For each column and slip, the rows that it explains."""
    (rows, columns), slips, _ = _explanations(found, settings)
    is_away_from_0 = found.posterior.low[rows, columns] * found.posterior.high[rows, columns] > 0
    keys = (columns * len(SLIPS) + slips)[is_away_from_0]
    candidates = {
        divmod(int(key), len(SLIPS)): rows[is_away_from_0][keys == key] for key in np.flatnonzero(np.bincount(keys) > 1)
    }
    is_zero = found.x == 0
    n_suspect = (is_zero & (found.numbers.log_odds > 0) & np.isfinite(found.posterior.residuals)).sum(0)
    for j in np.flatnonzero((n_suspect > 1) & (3 * n_suspect >= is_zero.sum(0))).tolist():
        if lone_zeros(found.x[:, j], settings):
            candidates[j, LONE_ZERO] = np.flatnonzero(is_zero[:, j])
    return candidates


def find_shared_slips(found: Evidence, is_label: Bool[np.ndarray, "p"], settings: CleanerSettings) -> SharedSlips:
    """Rows that a label sets apart, as it does the houses with no garage, are a group and share no slip."""
    shared = none_shared(found.x.shape[1])
    for (j, slip), rows in _candidates(found, settings).items():
        residuals = found.posterior.residuals[:, j]
        has_slip, typical = np.isin(np.arange(len(residuals)), rows), np.nanmedian(residuals[rows])
        n_others = np.sum((residuals / typical > 0.5) & ~has_slip)
        if len(rows) > n_others:
            levels = explaining_levels(found.x, has_slip, np.flatnonzero(is_label), settings)
            if (
                2 * sum(level.covers(found.x[rows]) for level in levels).astype(bool).sum() <= len(rows)
                if levels
                else True
            ):
                shared[j, slip] = np.log((len(rows) + 1) / (n_others + 1))
    return shared


def revise_slips(found: Evidence, shared: SharedSlips, settings: CleanerSettings) -> list[Revision]:
    """A row with a shared slip in one cell is taken to have it in every cell that it explains."""
    posterior, revisions = found.posterior, []
    if (shared[:, : WRONG_SIGN + 1] > -CERTAIN).any():
        cells, slips, values = _explanations(found, settings)
        places = np.unique(cells[0] * len(SLIPS) + slips, return_inverse=True)[1]
        in_row = np.full(len(places), -CERTAIN)
        np.maximum.at(in_row, places, shared[cells[1], slips])
        cells, log_odds, slips, values = (
            a[..., in_row[places] > -CERTAIN] for a in (np.array(cells), in_row[places], slips, values)
        )
        revisions.append(Revision(cells=(cells[0], cells[1]), log_odds=log_odds, slips=slips, suggestions=tidy(values)))
    for j in np.flatnonzero(shared[:, LONE_ZERO] > -CERTAIN).tolist():
        cells = in_column(np.flatnonzero(found.x[:, j] == 0), j)
        revisions.append(Revision(cells=cells, log_odds=shared[j, LONE_ZERO], slips=LONE_ZERO, suggestions=np.nan))
    raised = [np.maximum(each.log_odds, posterior.log_odds[each.cells]) for each in revisions]
    return [
        each._replace(log_odds=odds, suspicion=odds, grounds=Ground.SHARED_SLIP)
        for each, odds in zip(revisions, raised, strict=True)
    ]
