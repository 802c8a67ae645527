"""A broken relation has a wrong cell. With v_k the value of cell k that would mend it, and h the density of errors,

    P(it is cell k) is proportional to h(x_k) f(the row, with v_k) / |d gap / d v_k|

where h includes the slips that would turn v_k into x_k. A cell that another relation vouches for has little share, and
one that would mend a second relation too has most of it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logit, softmax

from cellgmm_jax.backend.trees import take
from cellgmm_jax.cleaner.arrays import as_array
from cellgmm_jax.cleaner.density import log_density
from cellgmm_jax.cleaner.evidence.relations import BROKEN, Relation
from cellgmm_jax.cleaner.model import CERTAIN
from cellgmm_jax.cleaner.posterior import ByCell, Ground, Revision, discounted, repairs, selected
from cellgmm_jax.cleaner.rows import Evidence, as_inputs
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.slips import SWAPPED_CELLS, Suspects, error_weight, likeliest_slips
from cellgmm_jax.estimators.findings import NEAR_MISS, CellIndex, Values

Rows = Int[np.ndarray, "rows"]

_LEAST_NOISE = 0.1  # tolerances, within which a slip must come to the mending value
_SUREST = 0.999


class _Mendings(NamedTuple):
    """Of each cell of a relation, row by row."""

    cells: CellIndex
    values: ByCell  # v
    slopes: ByCell  # |d gap / d v|
    reach: ByCell  # the tolerance, in the cell's own units
    numbers: Suspects  # with v for their prediction


def _mendings(found: Evidence, relation: Relation, rows: Rows) -> _Mendings:
    cells, x = relation.cells(rows), found.x[rows[:, None], relation.columns]
    solved, numbers = relation.solved(x), found.suspects(cells)
    slopes, values = np.abs(relation.slopes(solved)), as_array(solved.ravel())
    reach = (relation.tolerance(x)[:, None] / slopes).ravel()
    sd = max(relation.noise, _LEAST_NOISE) * reach * numbers.transform.slope(values)
    numbers = numbers._replace(centre=numbers.transform.forward(values), sd=sd)
    return _Mendings(cells=cells, values=solved.ravel(), slopes=slopes.ravel(), reach=reach, numbers=numbers)


def _mended(rows: Values, mendings: _Mendings) -> Values:
    """A copy of each row for each of its mendings."""
    copies = np.repeat(rows, len(mendings.values) // len(rows), 0)
    copies[np.arange(len(copies)), mendings.cells[1]] = mendings.values
    return copies


def _log_densities(
    found: Evidence, relation: Relation, rows: Rows, mendings: _Mendings, settings: CleanerSettings
) -> tuple[ByCell, Float[np.ndarray, "rows"]]:
    """Of each mended row; and of each row with all its flagged cells replaced instead."""
    x, p = found.x[rows], found.x.shape[1]
    cleaned = np.where((found.posterior.log_odds[rows] > 0) | np.isnan(x), repairs(found.posterior, rows), x)
    both = np.vstack([_mended(np.where(np.isin(np.arange(p), relation.columns), x, cleaned), mendings), cleaned])
    given = as_inputs(both, found.inputs[np.append(mendings.cells[0], rows), p:], found.model.scales, settings)
    part = next(part for part in found.model.parts if relation.columns[0] in part.columns)
    densities = log_density(part, given, settings)
    return densities[: -len(rows)], densities[-len(rows) :]


def _log_weights(
    found: Evidence, others: list[Relation], rows: Rows, mendings: _Mendings, settings: CleanerSettings
) -> ByCell:
    """All of the formula but f, in working units. A column of a few numbers holds any of them in error as often."""
    numbers, transform = mendings.numbers, mendings.numbers.transform
    h = np.nan_to_num(error_weight(numbers, settings) / transform.slope(numbers.value), nan=1 / 3)
    weights, mended = (
        np.log(h * transform.slope(as_array(mendings.values)) / mendings.slopes),
        _mended(found.x[rows], mendings),
    )
    for other in others:
        held, holds = other.misses(found.x[mendings.cells[0]]) <= BROKEN, other.misses(mended) <= BROKEN
        weights += settings.relation_evidence * (holds.astype(float) - held)
    return np.where(np.isfinite(weights) & found.could_hold(mendings.cells, mendings.values), weights, -np.inf)


def _unsettled_rows(found: Evidence, relation: Relation, misses: np.ndarray) -> Rows:
    """Those that break it, unless a code, a shared slip, a swap or another relation has named their wrong cell."""
    posterior, rows = found.posterior, np.flatnonzero(np.isfinite(misses) & (misses > BROKEN))
    index = rows[:, None], relation.columns
    is_named = (posterior.grounds[index] != Ground.ROW) | (posterior.slips[index] == SWAPPED_CELLS)
    return rows[~(posterior.log_odds[index] >= np.where(is_named, 0, CERTAIN)).any(1)]


def _blamed(mendings: _Mendings, suspicion: ByCell, is_exact: bool, settings: CleanerSettings) -> Revision:
    slips, suggestions = likeliest_slips(mendings.numbers, settings)
    is_slip, margin = np.abs(suggestions - mendings.values) <= mendings.reach, mendings.reach * (not is_exact)
    return Revision(
        cells=mendings.cells,
        suspicion=suspicion,
        grounds=Ground.BREAKS_RELATION,
        expected=mendings.values,
        low=mendings.values - margin,
        high=mendings.values + margin,
        slips=np.where(is_slip, slips, 0),
        suggestions=np.where(is_slip, suggestions, np.nan),
    )


def revise_broken(
    found: Evidence, relation: Relation, others: list[Relation], settings: CleanerSettings
) -> list[Revision]:
    """`others` share a cell with it. The likeliest cell of a broken row is doubtful at the least."""
    misses, k = relation.misses(found.x), len(relation.columns)
    if not len(rows := _unsettled_rows(found, relation, misses)):
        return []
    if not relation.is_binding:
        return [_revise_exceptions(found, relation.cells(rows), settings)]
    mendings = _mendings(found, relation, rows)
    mended, cleaned = _log_densities(found, relation, rows, mendings, settings)
    weights = (_log_weights(found, others, rows, mendings, settings) + mended).reshape(-1, k)
    best = np.where(weights > -np.inf, mended.reshape(-1, k), -np.inf).max(1)
    has_two = (found.numbers.log_odds[rows[:, None], relation.columns] > 0).sum(1) > 1
    has_one = (best > -np.inf) & ~(has_two & (cleaned > best + settings.relation_evidence))

    shares, mendings = softmax(weights[has_one], 1), take(mendings, np.repeat(has_one, k))
    # A gap of a few tolerances is as often rounding that was done twice.
    probability = (relation.trust * shares / (1 + (settings.negligible_gap / misses[rows[has_one], None]) ** 2)).ravel()
    log_odds, is_likeliest = logit(probability.clip(1e-6, _SUREST)), (shares == shares.max(1, keepdims=True)).ravel()
    suspicion, is_named = np.where(is_likeliest, np.maximum(log_odds, 1), log_odds), shares.ravel() > NEAR_MISS
    blamed = _blamed(take(mendings, is_named), suspicion[is_named], relation.is_exact, settings)
    # Two columns that usually agree may differ for a reason, so their flags can still pile up as any others do.
    return [
        Revision(cells=mendings.cells, log_odds=log_odds, suspicion=log_odds),
        blamed if k > 2 else blamed._replace(grounds=None),
    ]


def _revise_exceptions(found: Evidence, cells: CellIndex, settings: CleanerSettings) -> Revision:
    """The ensemble learns a habit as a rule, so a row that departs from it is suspect. Only a far value stays so."""
    z = found.working(cells)
    return discounted(
        found.posterior, selected(cells, np.abs(z) < 2 * settings.plausible_distance), 0.1, Ground.PILE_UP
    )
