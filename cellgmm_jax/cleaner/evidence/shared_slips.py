"""A slip that several rows share is still a slip, though their company would otherwise excuse them.

A slip *explains* a suspect number if undoing it gives a plausible value, and it would be the likeliest error were it
common. It is *shared* in a column if it explains at least two cells, and most of those that lie half as far out or
more, so that it is not just a stretch of a long tail. With m such cells explained and r not, each is wrong with
probability (m + 1) / (m + r + 2), by Laplace's rule.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import logit

from cellgmm_jax.backend.trees import take
from cellgmm_jax.cleaner.arrays import as_array
from cellgmm_jax.cleaner.evidence.blanks import explaining_levels
from cellgmm_jax.cleaner.model import CERTAIN
from cellgmm_jax.cleaner.posterior import ByCell, Ground, Revision, cells_where, in_column, selected
from cellgmm_jax.cleaner.rows import Evidence
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.slips import LONE_ZERO, SLIPS, likeliest_slips
from cellgmm_jax.estimators.findings import NEAR_MISS, CellIndex

# The log-odds of a cell that the slip explains; -CERTAIN if the slip is not shared in that column.
SharedSlips = Float[np.ndarray, "p slips"]

_COMMON = 0.1  # the share of all errors that each factor, and the sign, is given here


class Explained(NamedTuple):
    """Suspect numbers that a factor or a sign explains."""

    cells: CellIndex
    slips: Int[np.ndarray, "cells"]
    values: ByCell  # before the slip


def none_shared(p: int) -> SharedSlips:
    return np.full((p, len(SLIPS)), -CERTAIN)


def explained_cells(found: Evidence, settings: CleanerSettings) -> Explained:
    cells = cells_where(found.numbers.log_odds > logit(NEAR_MISS))
    is_far = np.abs(found.posterior.residuals[cells]) > settings.plausible_distance
    cells = selected(cells, is_far & (found.posterior.log_odds[cells] < CERTAIN))
    if len(cells[0]) == 0:
        return Explained(cells=cells, slips=cells[0], values=np.zeros(0))
    common = dataclasses.replace(settings, decimal_slips=(_COMMON,) * 3, sign_slips=_COMMON, digit_slips=0.0)
    slips, values = likeliest_slips(numbers := found.suspects(cells), common)
    residuals = (numbers.transform.forward(as_array(values)) - numbers.centre) / numbers.sd
    is_plausible = np.abs(residuals) < settings.plausible_distance
    return take(Explained(cells=cells, slips=slips, values=values), is_plausible)


def zero_gap(values: Float[np.ndarray, "n"]) -> float:
    """From 0 up to the foot of the column's other values, as a share of their median; 0 if that is only a few steps."""
    others = np.sort(values[np.isfinite(values) & (values != 0)])
    if not len(others):
        return 0.0
    foot, steps = others[len(others) // 50], np.diff(others)
    return float(foot / others[len(others) // 2]) if foot > 3 * steps[steps > 0].min(initial=np.inf) else 0.0


def _candidates(found: Evidence, explained: Explained, settings: CleanerSettings) -> dict[tuple[int, int], np.ndarray]:
    """For each column and slip, the rows that it explains."""
    # Where 0 is plausible, any large factor would explain any large value.
    is_away_from_0 = found.posterior.low[explained.cells] * found.posterior.high[explained.cells] > 0
    (rows, columns), slips, _ = take(explained, is_away_from_0)
    keys = columns * len(SLIPS) + slips
    candidates = {divmod(key, len(SLIPS)): rows[keys == key] for key in np.flatnonzero(np.bincount(keys) > 1).tolist()}

    zeros, p = cells_where(found.x == 0), found.x.shape[1]
    is_suspect = found.posterior.residuals[zeros] < -settings.plausible_distance
    n_suspect, n_zeros = np.bincount(zeros[1], is_suspect, p), np.bincount(zeros[1], minlength=p)
    for j in np.flatnonzero((n_suspect > 1) & (3 * n_suspect >= n_zeros)).tolist():
        if zero_gap(found.x[:, j]) > settings.zero_gap:
            candidates[j, LONE_ZERO] = zeros[0][zeros[1] == j]
    return candidates


def find_shared_slips(
    found: Evidence, explained: Explained, is_label: Bool[np.ndarray, "p"], settings: CleanerSettings
) -> SharedSlips:
    """Rows that a label sets apart, as it does the houses with no garage, are a group and share no slip."""
    shared = none_shared(found.x.shape[1])
    for (j, slip), rows in _candidates(found, explained, settings).items():
        residuals, has_slip = found.posterior.residuals[:, j], np.zeros(len(found.x), bool)
        has_slip[rows] = True
        typical = np.sort(residuals[rows])[len(rows) // 2]
        is_as_far = (residuals / typical > 0.5) | has_slip
        n_others = is_as_far.sum() - len(rows)
        if len(rows) > n_others and (slip == LONE_ZERO or abs(typical) > 2 * settings.plausible_distance):
            levels = explaining_levels(found.x, is_as_far, np.flatnonzero(is_label), settings)
            if np.mean(np.any([level.covers(found.x[rows]) for level in levels], 0)) <= 0.5:
                shared[j, slip] = np.log((len(rows) + 1) / (n_others + 1))
    return shared


def revise_slips(found: Evidence, explained: Explained, shared: SharedSlips) -> list[Revision]:
    """A row with a shared slip in one cell is taken to have it in every cell that it explains."""

    def raised(cells: CellIndex, log_odds: ByCell, slips: np.ndarray | int, values: ByCell | float) -> Revision:
        log_odds = np.maximum(log_odds, found.posterior.log_odds[cells])
        ground = Ground.SHARED_SLIP
        return Revision(
            cells=cells, log_odds=log_odds, suspicion=log_odds, grounds=ground, slips=slips, suggestions=values
        )

    (rows, columns), slips, _ = explained
    places, in_row = np.unique(rows * len(SLIPS) + slips, return_inverse=True)[1], np.full(len(rows), -CERTAIN)
    np.maximum.at(in_row, places, shared[columns, slips])
    (cells, slips, values), log_odds = take((explained, in_row[places]), in_row[places] > -CERTAIN)
    zeros = [
        raised(in_column(np.flatnonzero(found.x[:, j] == 0), j), shared[j, LONE_ZERO], LONE_ZERO, np.nan)
        for j in np.flatnonzero(shared[:, LONE_ZERO] > -CERTAIN).tolist()
    ]
    return [raised(cells, log_odds, slips, values), *zeros]
