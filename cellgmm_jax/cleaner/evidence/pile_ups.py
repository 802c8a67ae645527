"""Flags that pile up in one column, with no slip in common, show that the model is wrong about it.

Errors are scattered, so a column should have about as many as the table's other columns: call that u. A suspect's
*company* is the column's other suspects that lie at least a set share as far out. With a the margin,

    surplus = max(0, company - a (u + sqrt(u) + 2 u / (u + 1))),    the last term since u is only an estimate
    P(wrong) is multiplied by (u + 1) / (u + 1 + weight x surplus)

A long tail is thus doubtful as a whole, while a cell far beyond it is not. Nor are a few gross cells that stand well
clear of all the others: in a tail, k log(the k-th largest residual / the next) is seldom large.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit, logit

from cellgmm_jax.cleaner.evidence.credence import FEWEST_ROWS, credence_of, plainness
from cellgmm_jax.cleaner.model import CERTAIN
from cellgmm_jax.cleaner.posterior import (
    DOUBTED,
    UNLIKELY,
    ByCell,
    Ground,
    Revision,
    cells_where,
    discounted,
    is_undecided,
    selected,
)
from cellgmm_jax.cleaner.rows import Evidence
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.slips import LONE_ZERO, SLIPS, WRONG_SIGN
from cellgmm_jax.estimators.findings import CellIndex

DISTANCES = 2 * 1.15 ** np.arange(64)  # in standard deviations; the shares are kept for these
_COUNTED = 0.2  # the probability from which a suspect counts


class PileUps(NamedTuple):
    shares: Float[np.ndarray, "p distances"]  # of the suspects that far out, those that are errors
    credence: float  # what the odds of an error that is not plain are multiplied by
    repeated: Float[np.ndarray, "2 k"]  # the columns and values of far cells that repeat, as a sale price does


def none_piled_up(p: int) -> PileUps:
    return PileUps(shares=np.ones((p, len(DISTANCES))), credence=1.0, repeated=np.zeros((2, 0)))


def _undecided(found: Evidence) -> CellIndex:
    """The suspect numbers that only their rows accuse."""
    posterior = found.posterior
    cells = cells_where(posterior.log_odds > UNLIKELY)
    return selected(cells, is_undecided(posterior, cells) & np.isfinite(posterior.residuals[cells]))


def usual_rates(found: Evidence) -> Float[np.ndarray, "p"]:
    """For each column, the mean rate of scattered errors in the other columns of numbers, none of which may count for
    much more than their median.
    """
    posterior, sizes = found.posterior, np.isfinite(found.posterior.residuals).sum(0)
    cells = cells_where(posterior.log_odds > logit(_COUNTED))
    cells = selected(cells, (posterior.log_odds[cells] < CERTAIN) & (posterior.slips[cells] != LONE_ZERO))
    counts, used = np.bincount(cells[1], expit(posterior.log_odds[cells]), len(sizes)), sizes > 0
    if used.sum() < 2:
        return np.zeros(len(sizes))
    median = np.sort(counts[used] / sizes[used])[(used.sum() - 1) // 2] * sizes
    counts = np.minimum(counts, median + 3 * median**0.5 + 2) * used
    return (counts.sum() - counts) / (sizes.sum() - sizes)


def _shares(distances: ByCell, probabilities: ByCell, usual: float, n: int, settings: CleanerSettings) -> np.ndarray:
    order = np.argsort(-distances)
    distances, ranks = distances[order], np.arange(1, len(order) + 1)
    as_far = np.searchsorted(-distances, -DISTANCES * settings.company_reach, "right")
    company = np.append(0, np.cumsum(probabilities[order]))[as_far] - 1
    surplus = np.maximum(company - settings.pile_margin * (usual + usual**0.5 + 2 * usual / (usual + 1)), 0)
    leaps = distances / np.maximum(np.append(distances[1:], 0), settings.plausible_distance)
    stands_clear = (leaps > 2) & (ranks * np.log(leaps) > settings.clear_leap) & (distances > settings.gross_error)
    edge = distances[stands_clear & (ranks <= max(2, settings.own_errors * n))].min(initial=np.inf)
    return np.where(edge < DISTANCES * 2**0.5, 1, (usual + 1) / (usual + 1 + settings.surplus_weight * surplus))


def _share_of(found: Evidence, cells: CellIndex, shares: np.ndarray) -> ByCell:
    places = np.searchsorted(DISTANCES, np.abs(found.posterior.residuals[cells]))
    return shares[cells[1], np.maximum(places - 1, 0)]


def _varied_slips(found: Evidence, settings: CleanerSettings) -> Float[np.ndarray, "p"]:
    """Plain slips beyond those of the column's commonest kind. They show that it has errors of its own."""
    posterior, counts = found.posterior, np.zeros((found.x.shape[1], len(SLIPS)))
    cells = cells_where((posterior.slips > 0) & (posterior.slips <= WRONG_SIGN))
    cells = selected(
        cells, (np.abs(posterior.residuals[cells]) > settings.plain_error) & (posterior.log_odds[cells] > 0)
    )
    np.add.at(counts, (cells[1], posterior.slips[cells]), 1)
    return 2 * (counts.sum(1) - counts.max(1))


def _column_shares(found: Evidence, cells: CellIndex, fewest: float, settings: CleanerSettings) -> np.ndarray:
    """From those suspects, in the columns that have more than the `fewest`."""
    posterior, p = found.posterior, found.x.shape[1]
    probabilities, distances = expit(posterior.log_odds[cells]), np.abs(posterior.residuals[cells])
    probabilities[probabilities < _COUNTED] = 0
    shares = none_piled_up(p).shares
    if len(crowded := np.flatnonzero(np.bincount(cells[1], probabilities, p) > fewest)):
        # Long tails alone give a table a low rate, and that vouches for no column.
        sizes, rates = np.isfinite(posterior.residuals).sum(0), usual_rates(found)
        usual = sizes * rates**2 / (rates + settings.tail_rate + 1e-12) + _varied_slips(found, settings)
        for j in crowded:
            shares[j] = _shares(distances[cells[1] == j], probabilities[cells[1] == j], usual[j], sizes[j], settings)
    return shares


def with_new_rows(found: Evidence, piles: PileUps, settings: CleanerSettings) -> PileUps:
    """Flags may pile up in new rows too. A few are judged as the fit would judge each alone."""
    shares = _column_shares(found, _undecided(found), FEWEST_ROWS - 1, settings)
    return piles._replace(shares=np.minimum(piles.shares, shares))


def find_pile_ups(found: Evidence, settings: CleanerSettings) -> PileUps:
    posterior, cells = found.posterior, _undecided(found)
    shares = _column_shares(found, cells, 1, settings)
    cells = selected(cells, expit(posterior.log_odds[cells]) * _share_of(found, cells, shares) > 0.5)
    pairs, places, counts = np.unique(cells[1] + 1j * found.x[cells], return_inverse=True, return_counts=True)
    repeats = (counts[places] >= FEWEST_ROWS) & (posterior.slips[cells] == 0)
    repeated = pairs[np.unique(places[repeats & (np.abs(found.working(cells)) > settings.plausible_distance)])]
    credence = credence_of(found, cells, repeats, settings)
    return PileUps(shares=shares, credence=credence, repeated=np.stack([repeated.real, repeated.imag]))


def revise_pile_ups(found: Evidence, piles: PileUps, settings: CleanerSettings) -> Revision:
    cells = _undecided(found)
    share, grounds = _share_of(found, cells, piles.shares), np.full(len(cells[0]), Ground.PILE_UP)
    if piles.credence < 1:
        probability = expit(found.posterior.log_odds[cells])
        believed = np.maximum(piles.credence / (1 - probability + piles.credence * probability + 1e-12), DOUBTED / 2)
        is_weak = ~plainness(found, cells, settings).is_plain & (believed < share)
        share[is_weak], grounds[is_weak] = believed[is_weak], Ground.LITTLE_EVIDENCE
    is_common = np.isin(cells[1] + 1j * found.x[cells], piles.repeated[0] + 1j * piles.repeated[1])
    share[is_common], grounds[is_common] = DOUBTED, Ground.COMMON_VALUE
    return discounted(found.posterior, selected(cells, share < 1), share[share < 1], grounds[share < 1])
