"""What is written must keep the exact relations.

A cell that satisfies a relation is wrong only if another in it is. And the missing or wrong cells of a relation share
its gap by their variances, so that it holds once they are replaced. With c_k a coefficient, and s_k the standard
deviation of t(cell k),

    t(cell k) changes by -gap c_k s_k^2 / (the sum of c^2 s^2 + the variance of a gap that is only rounding)
"""

import numpy as np
from jaxtyping import Bool

from cellgmm_jax.backend.trees import take
from cellgmm_jax.cleaner.evidence.relations import BROKEN, Relation, Terms
from cellgmm_jax.cleaner.model import CERTAIN
from cellgmm_jax.cleaner.posterior import UNLIKELY, Ground, Revision, repairs
from cellgmm_jax.cleaner.rows import Evidence
from cellgmm_jax.estimators.findings import Flags

_SLIGHT = 1e-3  # of a standard deviation or of a value


def revise_satisfied(found: Evidence, relation: Relation) -> Revision:
    """P(a cell is wrong) is at most that of the likeliest other cell of the relation."""
    posterior = found.posterior
    rows = np.flatnonzero((posterior.log_odds[:, relation.columns] > UNLIKELY).any(1))
    rows = rows[relation.misses(found.x[rows]) <= BROKEN]
    log_odds = posterior.log_odds[rows[:, None], relation.columns]
    cells, after = (rows, relation.columns[log_odds.argmax(1)]), np.sort(log_odds, 1)[:, -2].clip(1 - CERTAIN)
    is_overruled = (log_odds.max(1) > 0) & (after <= 0)
    return Revision(
        cells=cells, log_odds=after, grounds=np.where(is_overruled, Ground.KEEPS_RELATION, posterior.grounds[cells])
    )


def _closed(relation: Relation, x: Terms, sd: Terms, has_slip: Bool[np.ndarray, "rows k"]) -> tuple[Terms, Terms]:
    """The rows after that change, and the share of each cell's standard deviation that is left."""
    gap, tolerance, pulls = relation.gap(x), relation.tolerance(x), sd**2 * relation.coefficients
    noise = np.where(has_slip.any(1), 0, (relation.noise * tolerance) ** 2)
    total = pulls @ relation.coefficients + noise
    moved = np.where(sd > 0, relation.moved(x, -(gap / total)[:, None] * pulls), x)
    # Rounding several cells leaves a small gap, which the least certain of them takes.
    last = np.arange(len(x)), np.abs(pulls).argmax(1)
    moved[last] = np.where(noise < 0.01 * total, relation.solved(moved)[last], moved[last])
    moved = np.where((np.abs(gap) <= tolerance)[:, None] & has_slip, x, moved)
    return moved, np.sqrt(np.maximum(1 - pulls * relation.coefficients / total[:, None] - 1e-12, 0))


def deduce(found: Evidence, relation: Relation, replaced: Flags, unknown: Flags, is_alone: bool) -> Revision:
    """For the `unknown` cells: those to be `replaced` that no relation has yet given. It takes the rows in which such a
    cell `is_alone`, or else those with several. The value before a slip stays, unless the relation gainsays it.
    """
    posterior, n_unknown = found.posterior, unknown[:, relation.columns].sum(1)
    if not len(rows := np.flatnonzero(n_unknown == 1 if is_alone else n_unknown > 1)):
        return Revision(cells=(rows, rows))
    index, cells = (rows[:, None], relation.columns), relation.cells(rows)
    x = np.where(replaced[index], repairs(posterior, index), found.x[index])
    half_width = np.maximum(posterior.high[index] - posterior.low[index], _SLIGHT * np.abs(x) + 1e-9) / 2
    has_slip = unknown[index] & ~np.isnan(posterior.suggestions[index])
    sd = np.where(unknown[index], half_width / 2 / (x if relation.on_logarithms else 1), 0)
    moved, left = _closed(relation, x, np.where(has_slip, _SLIGHT * sd, sd), has_slip)

    reach = relation.tolerance(x)[:, None] / np.abs(relation.slopes(moved)) * (not relation.is_exact)
    values, margin = moved.ravel(), np.maximum(half_width * left, np.minimum(reach, half_width)).ravel()
    is_possible = (found.could_hold(cells, values).reshape(x.shape) | ~unknown[index]).all(1, keepdims=True)
    loses_slip, grounds = (has_slip & (moved != x)).ravel(), posterior.grounds[cells]
    revision = Revision(
        cells=cells,
        grounds=np.where(is_alone & (grounds == Ground.ROW), Ground.BREAKS_RELATION, grounds),
        expected=values,
        low=np.maximum(values - margin, np.where(posterior.low[cells] >= 0, 0, -np.inf)),
        high=values + margin,
        slips=np.where(loses_slip, 0, posterior.slips[cells]),
        suggestions=np.where(loses_slip, np.nan, posterior.suggestions[cells]),
    )
    return take(revision, (unknown[index] & is_possible).ravel())
