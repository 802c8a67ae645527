"""Why a cell was flagged, in words."""

import numpy as np
from jaxtyping import Bool, Float, Int

from cellgmm_jax.estimators.findings import CellIndex, Explanations, Findings
from cellgmm_jax.estimators.judgement import Judgement
from cellgmm_jax.estimators.parts import Part
from cellgmm_jax.estimators.reports import brief
from cellgmm_jax.estimators.slips import SLIPS

_MOST_WITNESSES = 3
_LEAST_RISE = 1.15  # in the squared standardised residual, for another cell to be named
_EXTREME = 3.0  # standard deviations of its own column
_CELLS_AT_ONCE = 50_000

Witnesses = Int[np.ndarray, "cells 3"]  # columns of the part; -1 for none


def _for_numbers(
    part: Part, z: Float[np.ndarray, "cells p"], usable: Bool[np.ndarray, "cells p"], own: np.ndarray
) -> Witnesses:
    """Condition on one cell after another, each time on that which makes the flagged one most surprising.

    It uses the ensemble's member of one component. `gap` and `variance` are those of every cell given the chosen ones.
    """
    covariance, each = np.asarray(part.model.params.covariances[0]), np.arange(len(z))
    gap, variance = np.nan_to_num(z - part.model.params.means[0]), np.tile(np.diag(covariance), (len(z), 1))
    chosen, factors = np.full((len(z), _MOST_WITNESSES), -1), list[np.ndarray]()

    def covariance_with(column: np.ndarray) -> np.ndarray:
        return covariance[column] - sum(factor * factor[each, column, None] for factor in factors)

    going = np.ones(len(z), bool)
    for turn in range(_MOST_WITNESSES):
        shared, now = covariance_with(own), gap[each, own] ** 2 / variance[each, own]
        left = np.maximum(variance[each, own, None] - shared**2 / variance, 1e-12)
        surprise = np.where(usable, (gap[each, own, None] - shared / variance * gap) ** 2 / left, -1)
        best = surprise.argmax(1)
        ordinary = (turn == 0) & (now < _EXTREME**2) & usable.any(1)
        going &= (surprise[each, best] > _LEAST_RISE * now) | ordinary
        chosen[:, turn], usable[each, best] = np.where(going, best, -1), False
        factors.append(covariance_with(best) / np.sqrt(variance[each, best, None]))
        gap = gap - factors[-1] * (gap[each, best] / np.sqrt(variance[each, best]))[:, None]
        variance = np.maximum(variance - factors[-1] ** 2, 1e-12)
    return chosen


def _for_labels(
    part: Part, packed: np.ndarray, z: np.ndarray, usable: np.ndarray, own: np.ndarray, expected: np.ndarray
) -> Witnesses:
    """The cells that are much likelier under the expected label than under the one given."""
    model, each, p = part.model, np.arange(len(z)), z.shape[1]
    levels, variances = (
        packed[..., None] == model.survey.values,
        np.diagonal(model.params.covariances, axis1=1, axis2=2),
    )

    def log_likelihood(value: np.ndarray) -> np.ndarray:
        level = (model.survey.values[own] == value[:, None]).argmax(1)
        shares = model.params.weights * model.chances[:, own, level].T + 1e-30
        shares /= shares.sum(1, keepdims=True)
        mean = shares @ model.params.means
        variance = shares @ (variances + model.params.means**2) - mean**2
        found = np.log((np.tensordot(shares, model.chances, 1) * levels).sum(2) + 1e-9)
        found[:, :p] = np.where(
            model.survey.numeric, -(np.nan_to_num(z - mean) ** 2 / variance + np.log(variance)) / 2, found[:, :p]
        )
        return found

    evidence = np.where(usable, log_likelihood(expected) - log_likelihood(packed[each, own]), -np.inf)
    best = np.argsort(-evidence, 1)[:, :_MOST_WITNESSES]
    strength = np.take_along_axis(evidence, best, 1)
    return np.where(np.isfinite(strength) & (strength >= np.minimum(strength[:, :1], strength[:, :1] / 3)), best, -1)


def _witnesses(part: Part, found: Findings, cells: CellIndex) -> Witnesses:
    """As columns of the table; -2 for a code for missing."""
    survey, each = part.model.survey, np.arange(len(cells[0]))
    own, packed, p = (
        (part.columns == cells[1][:, None]).argmax(1),
        part.pack(found.x[cells[0]], len(each)),
        len(survey.numeric),
    )
    usable = ~found.flagged[cells[0]][:, part.columns] & ~np.isnan(packed)
    with np.errstate(all="ignore"):
        z = np.where(survey.numeric, survey.straightening.working(packed[:, :p]), 0)
        is_number = np.append(survey.numeric, np.zeros(len(part.columns) - p, bool))[own]
        chosen = _for_labels(part, packed, z, usable, own, found.predictions[cells])
        chosen[is_number] = _for_numbers(part, z[is_number], usable[is_number, :p] & survey.numeric, own[is_number])
    chosen[np.isinf(packed[each, own])] = -1
    return np.where(survey.is_code(packed)[each, own, None], -2, np.where(chosen < 0, -1, part.columns[chosen]))


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def explain(parts: list[Part], judgement: Judgement, found: Findings, cells: CellIndex) -> Explanations:
    witnesses = np.full((len(cells[0]), _MOST_WITNESSES), -1)
    for part in parts:
        ours = np.flatnonzero(np.isin(cells[1], part.columns))
        for some in np.array_split(ours, 1 + len(ours) // _CELLS_AT_ONCE) if len(ours) else []:
            witnesses[some] = _witnesses(part, found, (cells[0][some], cells[1][some]))
    names, reasons = [found.column_name(j) for j in range(len(found.columns))], []
    slips, suggestions = [SLIPS[slip] for slip in judgement.slips[cells]], judgement.suggestions[cells].tolist()
    described = zip(
        cells[1],
        found.shown(found.x, cells),
        found.shown(judgement.expected, cells),
        witnesses.tolist(),
        slips,
        suggestions,
        strict=True,
    )
    for j, value, expected, others, slip, suggestion in described:
        guess = (
            f"expected {brief(expected)}" if found.is_label(j) else f"expected about {brief(float(f'{expected:.4g}'))}"
        )
        if others[0] == -2:
            why = f"likely a code for a missing value; {guess}"
        elif others[0] == -1:
            why = f"extreme on its own; {guess}"
        else:
            why = f"{guess}, given {_listed([names[k] for k in others if k >= 0])}"
        reasons.append(
            f"{names[j]}{'' if isinstance(found.columns[j].name, str) else ' is'} {brief(value)}; {why}"
            + (f"; perhaps {brief(suggestion)} ({slip})" if slip else "")
        )
    return Explanations(reasons, slips, suggestions)
