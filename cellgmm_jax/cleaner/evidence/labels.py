"""A label is repaired only if its row *determines* it. One that is only unlikely, as an outcome may be, is doubtful.

Take the cells of a column that are not suspect and yet differ from what their rows predict, as a share u of those that
differ from the commonest level. Then P(wrong) is multiplied by 1 / (1 + (u / `undetermined`)^4).

The prediction is the ensemble's, or that of the best *rule*: a table that gives the label from one other column, as
"graduate" follows from the years of schooling. A label that obeys such a rule is right.

The usual value of an inflated column is a label too.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cellgmm_jax.cleaner.arrays import evenly
from cellgmm_jax.cleaner.evidence.level_scales import LevelScale
from cellgmm_jax.cleaner.model import CERTAIN
from cellgmm_jax.cleaner.posterior import (
    DOUBTED,
    UNLIKELY,
    Ground,
    Revision,
    cells_where,
    discounted,
    in_column,
    is_undecided,
    selected,
)
from cellgmm_jax.cleaner.rows import Evidence
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.slips import error_weight
from cellgmm_jax.cleaner.survey import MOST_LEVELS
from cellgmm_jax.estimators.findings import Values

_MOST_ROWS = 4096
_BINS = MOST_LEVELS + 1  # the last is for a missing cell


class Rule(NamedTuple):
    column: int
    predictor: int
    starts: Float[np.ndarray, "bins"]  # the predictor's least and greatest value in each bin
    ends: Float[np.ndarray, "bins"]
    labels: Float[np.ndarray, "bins"]  # NaN where the bin's rows disagree

    def predict(self, x: Values) -> Float[np.ndarray, "n"]:
        places = np.maximum(np.searchsorted(self.starts, x[:, self.predictor], "right") - 1, 0)
        is_inside = (x[:, self.predictor] >= self.starts[places]) & (x[:, self.predictor] <= self.ends[places])
        return np.where(is_inside, self.labels[places], np.nan)


class LabelEvidence(NamedTuple):
    trust: Float[np.ndarray, "p"]  # the factor above
    rules: list[Rule]
    common_levels: Float[np.ndarray, "p K"]  # of a column in which few rows have any other; else NaN


class _Labels(NamedTuple):
    column: int
    values: Float[np.ndarray, "K"]
    frequencies: Float[np.ndarray, "K"]
    is_inflated: bool
    predictors: Int[np.ndarray, "k"]  # for a rule: the other columns of its part, if it is related to any


def no_label_evidence(p: int) -> LabelEvidence:
    return LabelEvidence(trust=np.ones(p), rules=[], common_levels=np.full((p, MOST_LEVELS), np.nan))


def trust_given(unexplained: float, settings: CleanerSettings) -> float:
    """The factor above, from u."""
    return 1 / (1 + (unexplained / settings.undetermined) ** 4)


def _bins(x: Values) -> Int[np.ndarray, "p n"]:
    """Each of a column's values has a bin of its own if they are few. Otherwise the bins hold equal shares."""
    order = np.argsort(x.T, 1)
    ranked = np.take_along_axis(x.T, order, 1)
    is_new = np.pad(ranked[:, 1:] > ranked[:, :-1], ((0, 0), (1, 0)))
    by_value, known = is_new.cumsum(1), ~np.isnan(ranked)
    by_rank = (
        np.maximum.accumulate(is_new * np.arange(len(x)), 1) * MOST_LEVELS // np.maximum(known.sum(1, keepdims=True), 1)
    )
    bins = np.empty_like(order)
    np.put_along_axis(
        bins, order, np.where(known, np.where(by_value[:, -1:] < MOST_LEVELS, by_value, by_rank), MOST_LEVELS), 1
    )
    return bins


def _best_rule(bins: np.ndarray, j: int, predictors: np.ndarray) -> tuple[int, np.ndarray, int]:
    """Its predictor, its counts by bin and level, and its mistakes. A row that is alone in its bin counts as one."""
    known = bins[j] < MOST_LEVELS
    own, k = bins[j, known], bins[j, known].max() + 1
    places = (np.arange(len(predictors))[:, None] * _BINS + bins[predictors][:, known]) * k + own
    counts = np.bincount(places.ravel(), minlength=len(predictors) * _BINS * k).reshape(-1, _BINS, k)
    largest = counts.max(2)
    mistakes = len(own) - np.where(largest > 1, largest, 0).sum(1)
    best = mistakes.argmin()
    return int(predictors[best]), counts[best], int(mistakes[best])


def _rule(x: Values, bins: np.ndarray, j: int, predictor: int, counts: np.ndarray, settings: CleanerSettings) -> Rule:
    used = np.flatnonzero(counts[:-1].any(1))
    values, levels = [x[bins[predictor] == each, predictor] for each in used], counts[used].argmax(1)
    sizes, exceptions = counts[used].sum(1), counts[used].sum(1) - counts[used].max(1)
    # Wrong labels are scattered over the bins. Exceptions that pile up in one are real.
    usual = sizes * (exceptions.sum() - exceptions) / np.maximum(sizes.sum() - sizes, 1)
    allowed = np.minimum(1 + settings.pile_margin * (usual + usual**0.5), (1 - settings.nearly_all) * sizes + 1)
    is_pure = (exceptions <= allowed) & (sizes - exceptions > 2 * exceptions + 2)
    labels = np.array([x[np.argmax(bins[j] == level), j] for level in levels])
    starts, ends = np.array([[each.min(), each.max()] for each in values]).T
    return Rule(column=j, predictor=predictor, starts=starts, ends=ends, labels=np.where(is_pure, labels, np.nan))


def _label_columns(found: Evidence) -> Iterator[_Labels]:
    for part in found.model.parts:
        survey, levels = part.model.survey, part.model.levels
        own = part.columns[part.is_own(found.x.shape[1])]
        for place in (*np.flatnonzero(survey.inflated & ~survey.trusted), *np.flatnonzero(survey.categorical)):
            yield _Labels(
                column=int(part.columns[place]),
                values=np.asarray(survey.level_values[place]),
                frequencies=np.asarray(levels.frequencies[place]),
                is_inflated=not survey.categorical[place],
                predictors=own[(own != part.columns[place]) & levels.counts[:, place].any()],
            )


def find_label_evidence(found: Evidence, settings: CleanerSettings) -> LabelEvidence:
    evidence, rows = no_label_evidence(found.x.shape[1]), evenly(len(found.x), _MOST_ROWS)
    x, expected, bins = found.x[rows], found.posterior.expected[rows], None
    for j, values, frequencies, is_inflated, predictors in _label_columns(found):
        known = ~np.isnan(x[:, j])
        own, guess = (a[known, j] == values[0] if is_inflated else a[known, j] for a in (x, expected))
        mistakes, baseline = int(np.sum(own != guess)), max(len(own) * (1 - float(frequencies.max())), 1.0)
        if not is_inflated:
            common = values[frequencies * np.sum(~np.isnan(found.x[:, j])) >= settings.fewest_rows]
            if np.isin(own, common).mean() >= settings.nearly_all:
                evidence.common_levels[j, : len(common)] = common
        if not is_inflated and len(predictors) and 0 < len(np.unique(own)) <= MOST_LEVELS:
            bins = _bins(x) if bins is None else bins
            predictor, counts, by_rule = _best_rule(bins, j, predictors)
            if by_rule < min(mistakes, 3 * settings.undetermined * baseline) and counts[:-1].any():
                evidence.rules.append(_rule(x, bins, j, predictor, counts, settings))
            mistakes = min(mistakes, by_rule)
        unexplained = max(mistakes - int(np.sum(found.posterior.log_odds[rows, j] > 0)), 0) / baseline
        evidence.trust[j] = trust_given(unexplained, settings)
    return evidence


def revise_by_rule(found: Evidence, rule: Rule) -> list[Revision]:
    """Where the rule has real exceptions, or no verdict, a suspect label is only unlikely."""
    posterior, labels = found.posterior, rule.predict(found.x)
    can_tell = (posterior.log_odds[:, rule.predictor] <= 0) & ~np.isnan(found.x[:, rule.predictor])
    is_open = can_tell & is_undecided(posterior, np.s_[:, rule.column])
    told, untold = (
        in_column(np.flatnonzero(is_open & each), rule.column) for each in (~np.isnan(labels), np.isnan(labels))
    )
    log_odds = np.minimum(posterior.log_odds[told], np.where(found.x[told] == labels[told[0]], UNLIKELY, np.inf))
    return [
        Revision(cells=told, log_odds=log_odds, suspicion=log_odds, expected=labels[told[0]]),
        discounted(posterior, untold, DOUBTED, Ground.ONLY_UNLIKELY),
    ]


def revise_labels(found: Evidence, evidence: LabelEvidence) -> Revision:
    posterior = found.posterior
    cells = cells_where((evidence.trust < 1) & (posterior.log_odds > UNLIKELY))
    as_number = found.numbers.log_odds[cells]
    is_odd_number = (as_number > 0) & np.isfinite(posterior.residuals[cells])
    cells = selected(cells, is_undecided(posterior, cells) & ~is_odd_number)
    return discounted(posterior, cells, evidence.trust[cells[1]], Ground.ONLY_UNLIKELY)


def has_rare_level(x: Values, evidence: LabelEvidence) -> Bool[np.ndarray, "n p"]:
    found = np.zeros(x.shape, bool)
    for j in np.flatnonzero(~np.isnan(evidence.common_levels[:, 0])):
        found[:, j] = ~np.isnan(x[:, j]) & ~(x[:, j, None] == evidence.common_levels[j]).any(1)
    return found


def revise_rare_levels(found: Evidence, evidence: LabelEvidence, settings: CleanerSettings) -> Revision:
    """A level with too few rows for a component of its own may explain a cell of its row, unless it has other rows and
    they are mostly usual in that column.
    """
    posterior = found.posterior
    rows, columns = cells = cells_where(posterior.log_odds > 0)
    is_excused = np.zeros(len(rows), bool)
    for j in np.flatnonzero(has_rare_level(found.x[rows], evidence).any(0)):
        labels = found.x[:, j]
        members = np.flatnonzero(~np.isnan(labels) & ~np.isin(labels, evidence.common_levels[j]))
        places, residuals = np.unique(labels[members], return_inverse=True)[1], np.abs(posterior.residuals[members])
        n_known, n_odd = np.zeros((2, places.max() + 1, len(evidence.trust)))
        np.add.at(n_known, places, np.isfinite(residuals))
        np.add.at(n_odd, places, residuals > settings.plausible_distance / 2)
        own = np.flatnonzero(np.isin(rows, members) & (columns != j))
        index = places[np.searchsorted(members, rows[own])], columns[own]
        is_excused[own] |= (n_known[index] < 2) | (2 * n_odd[index] > n_known[index])
    cells = selected(cells, is_excused & is_undecided(posterior, cells))
    return discounted(posterior, cells, DOUBTED, Ground.RARE_LEVEL)


def revise_other_levels(found: Evidence, scale: LevelScale, settings: CleanerSettings) -> Revision:
    """Where a label sets a column's scale, a value that suits another level may be right, and its label wrong.

    With h the density of errors, P(wrong) is multiplied by  h / (h + the sum over other levels of P(level) f(value)).
    The row's other columns of that label's scale must then suit the other level as well as they do its own.
    """
    posterior, j = found.posterior, scale.column
    is_open = np.isin(posterior.grounds[:, j], [Ground.ROW, Ground.PILE_UP]) & (posterior.log_odds[:, j] < CERTAIN)
    cells = in_column(np.flatnonzero(is_open & (posterior.log_odds[:, j] > UNLIKELY)), j)
    x = found.x[cells[0]]
    is_own = scale.places(x[:, scale.label])[:, None] == np.arange(len(scale.levels))
    weights = np.where(is_own, 0, scale.densities(x[:, j], settings)) * scale.shares
    for other in found.model.scales:
        if other.label == scale.label and other.column != j:
            densities = np.pad(other.densities(x[:, other.column], settings), ((0, 0), (0, 1)), constant_values=np.nan)
            own = densities[np.arange(len(x)), other.places(x[:, scale.label])]
            weights *= np.nan_to_num(densities[:, other.places(scale.levels)] / own[:, None], nan=1)
    h = error_weight(found.suspects(cells), settings)
    return discounted(posterior, cells, np.nan_to_num(h / (h + weights.sum(1)), nan=1), Ground.OTHER_LEVEL)
