"""What a subject's other rows say of a cell. A *panel* is a table with several rows for each subject.

They predict its numbers (`neighbours`). And a column may be *steady*: nearly always equal to most of its neighbours,
as a patient's sex or height is. Then a missing cell has their value, and one that departs from them is wrong. That is
trusted less the more cells depart, as in `labels`, and separately at the ends of a series, where real changes fall.
It is also trusted less where values change for good, as an address does, since they may then change back.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logit

from cellgmm_jax.backend.trees import take
from cellgmm_jax.cleaner.arrays import as_array, evenly
from cellgmm_jax.cleaner.evidence.labels import trust_given
from cellgmm_jax.cleaner.evidence.level_scales import LevelScale, is_surely_wrong
from cellgmm_jax.cleaner.evidence.neighbours import Predictor, fit_predictor, predict
from cellgmm_jax.cleaner.evidence.pile_ups import usual_rates
from cellgmm_jax.cleaner.evidence.series import ByRow, Keys, Series, arranged
from cellgmm_jax.cleaner.posterior import (
    DOUBTED,
    UNLIKELY,
    Ground,
    Revision,
    discounted,
    in_column,
    is_undecided,
    selected,
)
from cellgmm_jax.cleaner.power import PowerTransform, choose_transform
from cellgmm_jax.cleaner.rows import Evidence, as_inputs, straightened
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.survey import code_bounds
from cellgmm_jax.cleaner.training import MOST_ROWS
from cellgmm_jax.estimators.findings import Values
from cellgmm_jax.starts.ordered import ordered

_SUREST = 0.99
_FEWEST_ROWS = 20  # whose neighbours agree, for a column to be steady


class Context(NamedTuple):
    """The rows to be judged, and after them any that the fit saw of the same subjects."""

    x: Values
    keys: Keys
    n: int  # to be judged


class Agreement(NamedTuple):
    """For each row."""

    value: ByRow  # that most of its neighbours have; NaN if there is none
    departs: Bool[np.ndarray, "n"]  # from that value, and from the cells beside it
    is_end: Bool[np.ndarray, "n"]
    adjacent: Float[np.ndarray, "2 n"]  # the cells before and after


def context_of(x: Values, keys: Keys | None) -> Context | None:
    """Of a table on its own."""
    return None if keys is None else Context(x=x, keys=keys, n=len(x))


def in_series(context: Context, columns: list[int], scales: list[LevelScale]) -> list[Series]:
    shared, labels = arranged(context.keys), {scale.column: scale.label for scale in scales}
    return [arranged(context.keys, context.x[:, labels[j]]) if j in labels else shared for j in columns]


def fit_predictors(
    context: Context, numeric: np.ndarray, scales: list[LevelScale], may_bend: bool, settings: CleanerSettings
) -> list[Predictor]:
    if not len(numeric):
        return []
    x, found = straightened(context.x, scales, settings), []
    columns = ordered(as_array(x[evenly(len(x), MOST_ROWS)][:, numeric]), None)
    transform = choose_transform(columns.without(code_bounds(columns, settings)[1]), may_bend, settings)
    for k, (j, series) in enumerate(zip(numeric.tolist(), in_series(context, numeric.tolist(), scales), strict=True)):
        own = take(transform, k)
        found.append(fit_predictor(series, j, _without_codes(x[series.rows, j], own, settings), own, settings))
    return [each for each in found if each]


def _without_codes(values: ByRow, transform: PowerTransform, settings: CleanerSettings) -> ByRow:
    x = as_array(values)
    return np.where(is_surely_wrong(x, transform.working(x), settings), np.nan, values)


def _predictions(
    context: Context, predictors: list[Predictor], scales: list[LevelScale], settings: CleanerSettings
) -> Values:
    x, found = straightened(context.x, scales, settings), np.empty((context.n, len(predictors)))
    all_series = in_series(context, [each.column for each in predictors], scales)
    for into, predictor, series in zip(found.T, predictors, all_series, strict=True):
        values = _without_codes(x[series.rows, predictor.column], predictor.transform, settings)
        into[:] = series.in_table_order(predict(series, predictor, values))[: context.n]
    return found


def inputs_with_neighbours(
    x: Values,
    context: Context | None,
    predictors: list[Predictor],
    scales: list[LevelScale],
    settings: CleanerSettings,
    rows: np.ndarray | slice = np.s_[:],
) -> Values:
    """The inputs of a `RowModel` for `x`, which stands for those `rows` of the context."""
    if context is None or not len(x):
        return as_inputs(x, x[:, :0], scales, settings)
    return as_inputs(x, _predictions(context, predictors, scales, settings)[rows], scales, settings)


def agreement(series: Series, values: ByRow, n: int) -> Agreement:
    values = values[series.rows]
    window, adjacent = series.window(values)
    votes = (window[:, None] == window).sum(1)
    has_majority = (votes.max(0) > 1) & (2 * votes.max(0) > np.isfinite(window).sum(0))
    value = np.where(has_majority, np.take_along_axis(window, votes.argmax(0)[None], 0)[0], np.nan)
    departs = has_majority & np.isfinite(values) & (values != value) & (values != adjacent).all(0)
    found = Agreement(
        value=value, departs=departs, is_end=np.isnan(adjacent).any(0) & series.is_ordered, adjacent=adjacent
    )
    return Agreement(*(series.in_table_order(each)[..., :n] for each in found))


def find_steadiness(
    found: Evidence, context: Context, columns: np.ndarray, settings: CleanerSettings
) -> Float[np.ndarray, "p 2"]:
    """For each column, P(wrong) for a cell that departs, inside a series and at its end; NaN if it is not steady."""
    steadiness, rates = np.full((found.x.shape[1], 2), np.nan), usual_rates(found)
    for j, series in zip(columns.tolist(), in_series(context, columns.tolist(), found.model.scales), strict=True):
        agreed, known = agreement(series, context.x[:, j], context.n), np.isfinite(found.x[:, j])
        counted = known & ~np.isnan(agreed.value)
        if counted.sum() < max(_FEWEST_ROWS, np.sum(known & ~np.isnan(agreed.adjacent).all(0)) / 2):
            continue
        by_chance = 1 - np.unique(found.x[known, j], return_counts=True)[1].max() / known.sum()
        if (n_departures := agreed.departs.sum()) / counted.sum() < by_chance / 3:
            # A departure inside a series makes two changes, and one at its end makes one. The others last.
            n_changes = np.sum(np.abs(found.x[:, j] - agreed.adjacent[0]) > 0)
            n_lasting = max(n_changes - 2 * n_departures + np.sum(agreed.departs & agreed.is_end), 0)
            for place, some in enumerate((counted & ~agreed.is_end, counted & agreed.is_end)):
                surplus = max(agreed.departs[some if some.any() else counted].mean() - rates[j], 0) / by_chance
                is_constant = (n_departures + 1) / (n_departures + 1 + 2 * n_lasting)
                steadiness[j, place] = is_constant * trust_given(surplus, settings)
    return steadiness


def _revise_steps(found: Evidence, j: int, agreed: Agreement, is_ordered: bool, settings: CleanerSettings) -> Revision:
    """A number that is close to a neighbour, or between two, is part of a step or a swing in its series."""
    posterior, offsets = found.posterior, found.x[:, j] - agreed.adjacent
    is_close = np.fmin(*np.abs(offsets)) <= settings.group_tolerance * np.abs(found.x[:, j] - posterior.expected[:, j])
    is_step = (is_close | (offsets.prod(0) < 0) & is_ordered) & ~agreed.departs & is_undecided(posterior, np.s_[:, j])
    return discounted(posterior, in_column(np.flatnonzero(is_step), j), settings.step_share, Ground.STEP)


def _revise_departures(
    found: Evidence, j: int, agreed: Agreement, steadiness: np.ndarray, settings: CleanerSettings
) -> list[Revision]:
    posterior, x, is_open = found.posterior, found.x[:, j], is_undecided(found.posterior, np.s_[:, j])
    keeps, departs = (in_column(np.flatnonzero(is_open & each), j) for each in (x == agreed.value, agreed.departs))
    probability = _SUREST * steadiness[agreed.is_end[departs[0]].astype(int)]
    if np.isfinite(found.numbers.centre[:, j]).any():
        transform = found.model.units(found.x, departs).transform
        change = np.subtract(*transform.forward(as_array(np.stack([x, agreed.value])[:, departs[0]])))
        probability /= 1 + (settings.negligible_error / change) ** 2
    is_right = np.minimum(posterior.log_odds[keeps], UNLIKELY)
    # Where departures are common, the row alone decides.
    departs, log_odds = selected(departs, probability > DOUBTED), logit(probability[probability > DOUBTED])
    log_odds = np.maximum(log_odds, posterior.log_odds[departs])
    return [
        Revision(cells=keeps, log_odds=is_right, suspicion=is_right),
        Revision(cells=departs, log_odds=log_odds, suspicion=log_odds, grounds=Ground.STEADY_SERIES),
    ]


def _revise_values(found: Evidence, j: int, agreed: Agreement) -> list[Revision]:
    """A lone neighbour is no majority, but is still the best guess."""
    posterior, x = found.posterior, found.x[:, j]
    value = np.where(np.isnan(agreed.value) & np.isnan(agreed.adjacent).any(0), np.fmin(*agreed.adjacent), agreed.value)
    is_replaced = agreed.departs | np.isnan(x) | (posterior.log_odds[:, j] > 0) & (x != value)
    cells = in_column(np.flatnonzero(is_replaced & ~np.isnan(value)), j)
    is_same = posterior.suggestions[cells] == (value := value[cells[0]])
    return [
        Revision(
            cells=cells,
            expected=value,
            slips=np.where(is_same, posterior.slips[cells], 0),
            suggestions=np.where(is_same, value, np.nan),
        ),
        Revision(
            cells=in_column(np.flatnonzero(np.isnan(x) & ~np.isnan(agreed.value)), j), grounds=Ground.STEADY_SERIES
        ),
    ]


def revise_series(
    found: Evidence, context: Context, predicted: list[int], steadiness: np.ndarray, settings: CleanerSettings
) -> list[Revision]:
    steady, revisions = np.flatnonzero(~np.isnan(steadiness[:, 0])).tolist(), []
    columns = sorted({*predicted, *steady})
    for j, series in zip(columns, in_series(context, columns, found.model.scales), strict=True):
        agreed = agreement(series, context.x[:, j], context.n)
        if j in predicted:
            revisions.append(_revise_steps(found, j, agreed, series.is_ordered, settings))
        if j in steady:
            revisions += _revise_departures(found, j, agreed, steadiness[j], settings) + _revise_values(
                found, j, agreed
            )
    return revisions
