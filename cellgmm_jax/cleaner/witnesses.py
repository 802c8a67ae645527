"""Which other cells of its row contradict a suspect one."""

import numpy as np
from jaxtyping import Bool, Float, Int

from cellgmm_jax.cleaner.ensemble import Ensemble
from cellgmm_jax.cleaner.parts import Part
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.estimators.findings import CellIndex, Findings, Flags, Values

_MOST_NAMED = 3
_LEAST_RISE = 1.15
_EXTREME = 3.0  # standard deviations of its own column
_CELLS_AT_ONCE = 50_000
NONE, CODE = -1, -2

Predictors = Int[np.ndarray, "cells 3"]  # columns, or NONE
ByCell = Float[np.ndarray, "cells p"]


def overall_gaussian(ensemble: Ensemble) -> tuple[Float[np.ndarray, "p"], Float[np.ndarray, "p p"]]:
    """The mean and covariance of the whole ensemble."""
    weights, means, covariances = (np.asarray(a, float) for a in ensemble.params)
    weights = weights * np.asarray(ensemble.ownership).any(0)
    mean = np.average(means, 0, weights)
    return mean, np.average(covariances + (means - mean)[:, None] * (means - mean)[..., None], 0, weights)


def predictors_of_numbers(
    centred: ByCell,
    covariance: Float[np.ndarray, "p p"],
    usable: Bool[np.ndarray, "cells p"],
    own: Int[np.ndarray, "cells"],
) -> Predictors:
    """Forward selection: condition on one cell after another, each time on that which makes the flagged one most
    surprising, while its squared standardised residual rises by `_LEAST_RISE`.

    `residual` and `variance` are those of every cell given the chosen ones.
    """
    each, usable = np.arange(len(centred)), usable.copy()
    residual, variance = np.nan_to_num(centred), np.tile(np.diag(covariance), (len(centred), 1))
    chosen, factors = np.full((len(centred), _MOST_NAMED), NONE), list[np.ndarray]()

    def covariance_with(column: np.ndarray) -> np.ndarray:
        return covariance[column] - sum(factor * factor[each, column, None] for factor in factors)

    going = np.ones(len(centred), bool)
    for turn in range(_MOST_NAMED):
        shared, now = covariance_with(own), residual[each, own] ** 2 / variance[each, own]
        left = np.maximum(variance[each, own, None] - shared**2 / variance, 1e-12)
        squared = np.where(usable, (residual[each, own, None] - shared / variance * residual) ** 2 / left, -1)
        best = squared.argmax(1)
        needs_one = (turn == 0) & (now < _EXTREME**2) & usable.any(1)
        going &= (squared[each, best] > _LEAST_RISE * now) | needs_one
        chosen[:, turn], usable[each, best] = np.where(going, best, NONE), False
        factors.append(covariance_with(best) / np.sqrt(variance[each, best, None]))
        residual = residual - factors[-1] * (residual[each, best] / np.sqrt(variance[each, best]))[:, None]
        variance = np.maximum(variance - factors[-1] ** 2, 1e-12)
    return chosen


def _log_likelihoods(
    part: Part, x: ByCell, z: ByCell, own: np.ndarray, label: np.ndarray, settings: CleanerSettings
) -> ByCell:
    """Of each cell of the rows, if the cell in column `own` had this label."""
    survey, probabilities = part.model.survey, np.asarray(part.model.levels.probabilities(settings))
    weights, means, covariances = (np.asarray(a, float) for a in part.model.ensemble.params)
    weights = weights * probabilities[:, own, (survey.level_values[own] == label[:, None]).argmax(1)].T + 1e-30
    weights /= weights.sum(1, keepdims=True)
    mean = weights @ means
    variance = weights @ (np.diagonal(covariances, axis1=1, axis2=2) + means**2) - mean**2
    found = np.log((np.tensordot(weights, probabilities, 1) * (x[..., None] == survey.level_values)).sum(2) + 1e-9)
    as_numbers = -(np.nan_to_num(z - mean) ** 2 / variance + np.log(variance)) / 2
    found[:, : z.shape[1]] = np.where(survey.numeric, as_numbers, found[:, : z.shape[1]])
    return found


def _strongest(evidence: ByCell) -> Predictors:
    """Those with at least a third of the strongest one's evidence."""
    best = np.argsort(-evidence, 1)[:, :_MOST_NAMED]
    strength = np.take_along_axis(evidence, best, 1)
    return np.where(np.isfinite(strength) & (strength >= np.minimum(strength[:, :1], strength[:, :1] / 3)), best, NONE)


def _predictors(
    part: Part, rows: Values, flagged: Flags, columns: np.ndarray, values: np.ndarray, settings: CleanerSettings
) -> Predictors:
    """As columns of the inputs; CODE for a code for missing. `values` holds the cells as expected, and as given."""
    survey, each, p = part.model.survey, np.arange(len(rows)), len(part.model.survey.numeric)
    own, packed = (part.columns == columns[:, None]).argmax(1), part.pack(rows)
    x, usable = np.asarray(packed), ~flagged[:, part.columns] & ~np.isnan(packed)
    is_number = np.isin(own, np.flatnonzero(survey.numeric))
    with np.errstate(all="ignore"):
        mean, covariance = overall_gaussian(part.model.ensemble)
        z = np.where(survey.numeric, survey.transform.working(packed[:, :p]), 0)
        says_nothing = np.isnan(survey.working(packed))  # as a number: it is a code, or its column's common value
        # For a label, the cells that are much likelier under the expected one than under the one given.
        expected, given = (_log_likelihoods(part, x, z, own, each, settings) for each in values)
        chosen = _strongest(np.where(usable, expected - given, -np.inf))
        chosen[is_number] = predictors_of_numbers(
            z[is_number] - mean,
            covariance,
            (usable[:, :p] & ~says_nothing)[is_number] & np.asarray(survey.numeric),
            own[is_number],
        )
    chosen[is_infinite := np.isinf(x[each, own])] = NONE
    is_code = survey.is_code(packed)[each, own] | is_infinite & np.isfinite(values[1])
    return np.where(is_code[:, None], CODE, np.where(chosen < 0, NONE, part.columns[chosen]))


def witnesses(
    parts: list[Part], given: Values, flagged: Flags, found: Findings, cells: CellIndex, settings: CleanerSettings
) -> Predictors:
    """`given` and `flagged` are of the model's inputs, in the cells' own rows."""
    chosen, values = np.full((len(cells[0]), _MOST_NAMED), NONE), np.stack([found.predictions[cells], found.x[cells]])
    for part in parts:
        ours = np.flatnonzero(np.isin(cells[1], part.columns))
        for some in np.array_split(ours, 1 + len(ours) // _CELLS_AT_ONCE) if len(ours) else []:
            chosen[some] = _predictors(part, given[some], flagged[some], cells[1][some], values[:, some], settings)
    return chosen
