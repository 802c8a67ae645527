"""Flags that pile up in one column, with no slip in common, show that the model is wrong about it.

Errors are scattered, so a column should have about as many as the table's median column: call that u. A suspect's
*company* is the column's other suspects that lie at least a set share as far out. With a the margin,

    surplus = max(0, company - a u - a sqrt(u)),    P(wrong) is multiplied by (u + 1) / (u + 1 + weight x surplus)

A long tail is thus doubtful as a whole, while a cell far beyond it is not. Nor are a few gross cells that stand well
clear of all the others: in a tail, k log(the k-th largest residual / the next) is seldom large (Renyi 1953).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from cellgmm_jax.cleaner.model import CERTAIN
from cellgmm_jax.cleaner.posterior import ByCell, Ground, Revision, discounted, selected
from cellgmm_jax.cleaner.rows import Evidence
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.estimators.findings import CellIndex

DISTANCES = 2 * 1.15 ** np.arange(64)  # in standard deviations; the shares are kept for these
_COUNTED = 0.2  # the probability from which a suspect counts
_FEWEST_ROWS = 5  # with errors, for these to be scattered
_FEWEST_COLUMNS = 3  # in which one value must be suspect, for it to be usual there


class PileUps(NamedTuple):
    shares: Float[np.ndarray, "p distances"]  # of the suspects that far out, those that are errors
    is_cautious: bool  # whether to repair only gross errors and slips
    common_value: float  # one that is suspect in many columns, as 1 is in a table of correlations; or NaN


def none_piled_up(p: int) -> PileUps:
    return PileUps(shares=np.ones((p, len(DISTANCES))), is_cautious=False, common_value=np.nan)


def _undecided(found: Evidence, cells: CellIndex) -> CellIndex:
    posterior = found.posterior
    is_open = (posterior.grounds[cells] == Ground.ROW) & (posterior.log_odds[cells] < CERTAIN)
    return selected(cells, is_open & np.isfinite(posterior.residuals[cells]))


def usual_rates(found: Evidence) -> Float[np.ndarray, "p"]:
    """For each column, the median rate of errors in the other columns of numbers."""
    log_odds, sizes = found.posterior.log_odds, np.isfinite(found.posterior.residuals).sum(0)
    cells = np.nonzero((log_odds > np.log(_COUNTED / (1 - _COUNTED))) & (log_odds < CERTAIN))
    rates, used = (
        np.bincount(cells[1], expit(log_odds[cells]), len(sizes)) / np.maximum(sizes, 1),
        np.flatnonzero(sizes),
    )
    if len(used) < 2:
        return np.zeros(len(sizes))
    usual, order = np.full(len(sizes), np.median(rates[used])), used[np.argsort(rates[used])]
    middles = np.array([[(len(used) - 2) // 2], [(len(used) - 1) // 2]])
    usual[order] = rates[order][middles + (middles >= np.arange(len(used)))].mean(0)
    return usual


def _shares(distances: ByCell, probabilities: ByCell, usual: float, n: int, settings: CleanerSettings) -> np.ndarray:
    order = np.argsort(-distances)
    distances, ranks = distances[order], np.arange(1, len(order) + 1)
    as_far = np.searchsorted(-distances, -DISTANCES * settings.company_reach, "right")
    company = np.append(0, np.cumsum(probabilities[order]))[as_far] - 1
    surplus = np.maximum(company - settings.pile_margin * (usual + usual**0.5), 0)
    leaps = distances / np.maximum(np.append(distances[1:], 0), settings.plausible_distance)
    stands_clear = (leaps > 2) & (ranks * np.log(leaps) > settings.clear_leap) & (distances > settings.gross_error)
    edge = distances[stands_clear & (ranks <= max(2, settings.own_errors * n))].min(initial=np.inf)
    return np.where(edge < DISTANCES * 2**0.5, 1, (usual + 1) / (usual + 1 + settings.surplus_weight * surplus))


def _share_of(found: Evidence, cells: CellIndex, shares: np.ndarray) -> ByCell:
    places = np.searchsorted(DISTANCES, np.abs(found.posterior.residuals[cells]))
    return shares[cells[1], np.maximum(places - 1, 0)]


def find_pile_ups(found: Evidence, settings: CleanerSettings) -> PileUps:
    posterior, p = found.posterior, found.x.shape[1]
    sizes = np.isfinite(posterior.residuals).sum(0)
    cells = _undecided(
        found, np.nonzero((np.abs(posterior.residuals) > settings.plausible_distance) | (posterior.log_odds > 0))
    )
    probabilities, distances = expit(posterior.log_odds[cells]), np.abs(posterior.residuals[cells])
    probabilities[probabilities < _COUNTED] = 0
    piles, usual = none_piled_up(p), usual_rates(found) * sizes
    for j in np.flatnonzero(np.bincount(cells[1], probabilities, p) > 1):
        own = cells[1] == j
        piles.shares[j] = _shares(distances[own], probabilities[own], usual[j], sizes[j], settings)

    rows, columns = cells = selected(cells, probabilities * _share_of(found, cells, piles.shares) > 0.5)
    if not len(rows):
        return piles
    values, counts = np.unique(found.x[cells], return_counts=True)
    is_common = (
        2 * counts.max() > len(rows) and len(set(columns[found.x[cells] == values[counts.argmax()]])) >= _FEWEST_COLUMNS
    )
    # A few flags are a large share of a small table, which has too few rows to show how long its tails are.
    is_scattered = len(set(rows)) >= _FEWEST_ROWS and len(set(columns)) >= max(
        _FEWEST_COLUMNS, np.count_nonzero(sizes) / 2
    )
    return piles._replace(
        is_cautious=bool(len(rows) >= settings.few_errors * found.x.size and not is_scattered),
        common_value=float(values[counts.argmax()]) if is_common else np.nan,
    )


def revise_pile_ups(found: Evidence, piles: PileUps, settings: CleanerSettings) -> Revision:
    posterior = found.posterior
    cells = _undecided(found, np.nonzero((np.abs(posterior.residuals) > DISTANCES[0]) | (posterior.log_odds > -2)))
    share, grounds = _share_of(found, cells, piles.shares), np.full(len(cells[0]), Ground.PILE_UP)
    if piles.is_cautious:
        residuals = posterior.residuals[cells]
        z = found.numbers.centre[cells] + residuals * found.numbers.sd[cells]
        is_gross = np.minimum(np.abs(z), np.abs(residuals)) > settings.gross_error
        is_weak = ~(is_gross & (found.x.shape[1] > 1)) & (posterior.slips[cells] == 0) & (share > 0.5)
        share[is_weak], grounds[is_weak] = 0.4, Ground.LITTLE_EVIDENCE
    is_common = found.x[cells] == piles.common_value
    share[is_common], grounds[is_common] = 0.1, Ground.COMMON_VALUE
    return discounted(posterior, selected(cells, share < 1), share[share < 1], grounds[share < 1])
