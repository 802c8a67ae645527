"""What exact relations say of a row's cells.

A broken relation has a wrong cell. With v_k the value of cell k that would mend it, and h the density of errors,

    P(it is cell k) is proportional to h(x_k) f(the row, with v_k) / |d gap / d v_k|

where h includes the slips that would turn v_k into x_k. A cell that another relation vouches for has no share, and one
that would mend a second relation too has most of it.

A cell that satisfies a relation is wrong only if another in it is. And the missing or wrong cells of a relation share
its gap by their variances, so that it holds once they are replaced.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logit, softmax

from cellgmm_jax.cleaner.density import log_density
from cellgmm_jax.cleaner.evidence.relations import Relation, Terms
from cellgmm_jax.cleaner.model import CERTAIN
from cellgmm_jax.cleaner.posterior import Ground, Revision, TablePosterior, selected
from cellgmm_jax.cleaner.rows import Evidence
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.slips import SWAPPED_CELLS, error_weight, likeliest_slips
from cellgmm_jax.estimators.findings import CellIndex, Flags, Values

BROKEN = 2.0  # tolerances
Rows = Int[np.ndarray, "rows"]


def _cells(rows: Rows, relation: Relation) -> CellIndex:
    return np.repeat(rows, len(relation.columns)), np.tile(relation.columns, len(rows))


def repairs(posterior: TablePosterior, index: tuple) -> np.ndarray:
    """What would be written in those cells: the value before a slip if there is one, and else the expected one."""
    return np.where(np.isnan(posterior.suggestions[index]), posterior.expected[index], posterior.suggestions[index])


def _cleaned(found: Evidence, rows: Rows) -> Values:
    x = found.x[rows]
    return np.where((found.posterior.log_odds[rows] > 0) | np.isnan(x), repairs(found.posterior, (rows,)), x)


def _log_densities(
    found: Evidence, rows: Rows, x: Values, columns: np.ndarray, settings: CleanerSettings
) -> np.ndarray:
    given = found.model.inputs(x, found.inputs[rows, x.shape[1] :], settings)
    parts = [part for part in found.model.parts if np.isin(columns, part.columns).any()]
    return np.sum([log_density(part, given, settings) for part in parts], 0)


def _blame(
    found: Evidence, relation: Relation, others: list[Relation], rows: Rows, settings: CleanerSettings
) -> tuple[Terms, Terms, Float[np.ndarray, "rows"]]:
    """Each cell's share, and its v; and how much likelier the row is with all its flagged cells replaced."""
    cells, k, x = _cells(rows, relation), len(relation.columns), found.x[rows[:, None], relation.columns]
    solved, cleaned, numbers = relation.solved(x), _cleaned(found, rows), found.suspects(cells)
    as_given = cleaned.copy()
    as_given[:, relation.columns] = x
    mended, each = np.repeat(as_given, k, 0), np.arange(len(rows) * k)
    mended[each, cells[1]] = v = solved.ravel()
    densities = _log_densities(
        found, np.append(cells[0], rows), np.vstack([mended, cleaned]), relation.columns, settings
    )

    is_number, slope = np.isfinite(numbers.centre), numbers.transform.slope(v)
    by_gap = np.abs(relation.slopes(solved)).ravel()
    reach = np.maximum(relation.noise, 0.1) * np.repeat(relation.tolerance(x), k) / by_gap
    h = error_weight(numbers._replace(centre=numbers.transform.forward(v), sd=reach * slope), settings)
    h = np.where(is_number, h / numbers.transform.slope(numbers.value), 1 / 3)
    weights = np.log(h * slope / by_gap) + densities[: len(each)]
    as_read = np.repeat(found.x[rows], k, 0)
    as_read[each, cells[1]] = v
    for other in others:
        before, after = np.repeat(other.misses(found.x[rows]), k), other.misses(as_read)
        mends = ((before > BROKEN) & (after <= BROKEN)).astype(float) - ((before <= BROKEN) & (after > BROKEN))
        weights += settings.relation_evidence * mends
    is_possible = (
        np.isfinite(weights)
        & (v >= np.where(numbers.least >= 0, 0, -np.inf))
        & (is_number | _is_level(found, cells, v))
    )
    shares = softmax(np.where(is_possible, weights, -np.inf).reshape(-1, k), 1)
    best = np.where(is_possible, densities[: len(each)], -np.inf).reshape(-1, k).max(1)
    return np.nan_to_num(shares), solved, densities[len(each) :] - best


def _is_level(found: Evidence, cells: CellIndex, values: np.ndarray) -> np.ndarray:
    """Whether a column of a few numbers has that one."""
    is_level = np.zeros(len(values), bool)
    for part in found.model.parts:
        for place in np.flatnonzero(part.model.survey.categorical & np.isin(part.columns, cells[1])):
            is_level |= (cells[1] == part.columns[place]) & np.isin(values, part.model.survey.level_values[place])
    return is_level


def revise_broken(
    found: Evidence, relation: Relation, others: list[Relation], settings: CleanerSettings
) -> list[Revision]:
    posterior, misses = found.posterior, relation.misses(found.x)
    rows = np.flatnonzero(np.isfinite(misses) & (misses > BROKEN) & relation.is_binding)
    index = rows[:, None], relation.columns
    # A code, a shared slip or another relation may have settled the matter.
    is_settled = (posterior.log_odds[index] > 0) & (
        (posterior.grounds[index] != Ground.ROW) | (posterior.slips[index] == SWAPPED_CELLS)
    )
    rows = rows[~(is_settled | (posterior.log_odds[index] >= CERTAIN)).any(1)]
    if not len(rows):
        return []
    shares, solved, gain = _blame(found, relation, others, rows, settings)
    n_flagged = (found.numbers.log_odds[rows[:, None], relation.columns] > 0).sum(1)
    has_one = (shares.sum(1) > 0) & ((n_flagged < 2) | (gain < settings.relation_evidence))
    rows, shares, solved = rows[has_one], shares[has_one], solved[has_one]
    cells, solved = _cells(rows, relation), solved.ravel()
    # A gap of a few tolerances is as often rounding that was done twice.
    probability = shares * (1 / (1 + (settings.negligible_gap / misses[rows]) ** 2))[:, None]
    log_odds = logit(probability.ravel().clip(1e-6, 0.999))
    is_likeliest = (shares == shares.max(1, keepdims=True)).ravel()
    numbers = found.suspects(cells)
    reach = (
        np.repeat(relation.tolerance(found.x[rows[:, None], relation.columns]), shares.shape[1])
        / np.abs(relation.slopes(solved.reshape(shares.shape))).ravel()
    )
    exact = numbers._replace(
        centre=numbers.transform.forward(solved), sd=reach * max(relation.noise, 0.1) * numbers.transform.slope(solved)
    )
    slips, suggestions = likeliest_slips(exact, settings)
    is_slip = np.abs(suggestions - solved) <= reach
    margin = reach * (relation.noise > 0.01)
    blamed = Revision(
        cells=cells,
        suspicion=np.where(is_likeliest, np.maximum(log_odds, 1), log_odds),
        grounds=Ground.BREAKS_RELATION,
        expected=solved,
        low=solved - margin,
        high=solved + margin,
        slips=np.where(is_slip, slips, 0),
        suggestions=np.where(is_slip, suggestions, np.nan),
    )
    named = is_likeliest | (shares.ravel() > 0.05)
    blamed = Revision(selected(cells, named), *(a[named] if isinstance(a, np.ndarray) else a for a in blamed[1:]))
    return [Revision(cells=cells, log_odds=log_odds, suspicion=log_odds), blamed]


def revise_satisfied(found: Evidence, relation: Relation) -> Revision:
    """P(a cell is wrong) is at most that of the likeliest other cell of the relation."""
    posterior = found.posterior
    log_odds = posterior.log_odds[:, relation.columns]
    rows = np.flatnonzero((relation.misses(found.x) <= BROKEN) & (log_odds.max(1) > -6))
    log_odds = log_odds[rows]
    cells = rows, relation.columns[log_odds.argmax(1)]
    after = np.sort(log_odds, 1)[:, -2].clip(1 - CERTAIN)
    is_overruled = (posterior.suspicion[cells] > 0) & (after <= 0) & (log_odds.max(1) > 0)
    return Revision(
        cells=cells, log_odds=after, grounds=np.where(is_overruled, Ground.KEEPS_RELATION, posterior.grounds[cells])
    )


def deduce(found: Evidence, relation: Relation, replaced: Flags, deduced: Flags, alone: bool) -> Revision:
    """New expected values for the `replaced` cells, but for those that another relation has `deduced`.

    With c_k a coefficient, and s_k the standard deviation of t(cell k),

        t(cell k) changes by -gap c_k s_k^2 / (the sum of c^2 s^2 + the variance of a gap that is only rounding)
    """
    posterior, columns = found.posterior, relation.columns
    n_unknown = (replaced[:, columns] & ~deduced[:, columns]).sum(1)
    rows = np.flatnonzero(n_unknown == 1 if alone else n_unknown > 1)
    if not len(rows):
        return Revision(cells=(rows, rows))
    index = rows[:, None], columns
    x, has_slip = (
        np.where(replaced[index], repairs(posterior, index), found.x[index]),
        replaced[index] & ~np.isnan(posterior.suggestions[index]),
    )
    width = np.maximum(posterior.high[index] - posterior.low[index], 1e-3 * np.abs(x) + 1e-9) / 4
    sd = np.where(replaced[index] & ~deduced[index], width / (x if relation.on_logarithms else 1), 0)
    sd = np.where(has_slip, 1e-3 * sd, sd)  # the value before a slip is exact, unless the relation gainsays it
    gap, tolerance, pulls = relation.gap(x), relation.tolerance(x), sd**2 * relation.coefficients
    noise = np.where(has_slip.any(1), 0, (relation.noise * tolerance) ** 2)
    total = pulls @ relation.coefficients + noise
    moved = np.where(sd > 0, relation.moved(x, -(gap / total)[:, None] * pulls), x)
    # Rounding several cells leaves a small gap, which the least certain of them takes.
    last = np.arange(len(rows)), np.abs(pulls).argmax(1)
    moved[last] = np.where(noise < 0.01 * total, relation.solved(moved)[last], moved[last])
    moved = np.where((np.abs(gap) <= tolerance)[:, None] & has_slip, x, moved)

    cells = _cells(rows, relation)
    least, is_number = found.model.units(found.x, cells).least, np.isfinite(found.numbers.centre[cells])
    is_valid = (
        np.isfinite(moved.ravel())
        & (moved.ravel() >= np.where(least >= 0, 0, -np.inf))
        & (is_number | _is_level(found, cells, moved.ravel()))
    )
    changed = ((sd > 0) & (is_valid.reshape(x.shape) | (sd == 0)).all(1, keepdims=True)).ravel()
    left = np.sqrt(np.maximum(1 - pulls * relation.coefficients / total[:, None], 0))
    margin = np.where(left > 1e-6, 2 * width * left, 0).ravel()[changed]
    cells, values, keeps_slip = (
        selected(cells, changed),
        moved.ravel()[changed],
        (has_slip & (moved == x)).ravel()[changed],
    )
    return Revision(
        cells=cells,
        grounds=np.where(
            alone & (posterior.grounds[cells] == Ground.ROW), Ground.BREAKS_RELATION, posterior.grounds[cells]
        ),
        expected=values,
        low=np.maximum(values - margin, np.where(least[changed] >= 0, 0, -np.inf)),
        high=values + margin,
        slips=np.where(keeps_slip | np.isnan(posterior.suggestions[cells]), posterior.slips[cells], 0),
        suggestions=np.where(keeps_slip, values, np.nan),
    )
