"""Multiple imputation from a cleaner: each row is completed by one random component of the ensemble."""

import numpy as np

from cellgmm_jax.backend.trees import take
from cellgmm_jax.cleaner.arrays import as_array
from cellgmm_jax.cleaner.model import CHUNK
from cellgmm_jax.cleaner.parts import Part
from cellgmm_jax.cleaner.posterior import Ground
from cellgmm_jax.cleaner.reasons import Case
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.estimators import draws, inputs
from cellgmm_jax.estimators.findings import Findings, Values


def _completions(
    random: np.random.RandomState, part: Part, x: Values, n_draws: int, settings: CleanerSettings
) -> list[Values]:
    """Rows for the missing cells of `x`, in the part's own columns."""
    survey, ensemble, p, packed = part.model.survey, part.model.ensemble, len(part.model.survey.numeric), part.pack(x)
    prediction = inputs.by_chunks(lambda rows: part.posterior(x[rows], settings).numbers.prediction, len(x), CHUNK)
    probabilities = np.asarray(part.model.levels.probabilities(settings))

    def draw() -> Values:
        z, components = np.asarray(survey.working(packed)), draws.choose(random, prediction.responsibilities)
        z = draws.complete(random, ensemble.params, ensemble.freedom, z, ~np.isnan(z), components)
        levels = draws.choose(random, probabilities[components].reshape(packed.size, -1)).reshape(packed.shape)
        drawn = np.asarray(survey.level_values)[np.arange(packed.shape[1]), levels]
        is_number = survey.numeric & ~(survey.inflated & (levels[:, :p] == 0))
        drawn[:, :p] = np.where(is_number, survey.nearest_valid(survey.transform.back(as_array(z))), drawn[:, :p])
        return drawn

    with np.errstate(all="ignore"):
        return [draw() for _ in range(n_draws)]


def completed_tables(random: np.random.RandomState, case: Case, found: Findings, n_draws: int) -> np.ndarray:
    """A cell that a steady series gives is not drawn, and each draw keeps the exact relations."""
    model, tables, replaced = case.model, np.stack([found.x] * n_draws), found.replaced
    if not len(rows := np.flatnonzero(replaced.any(1))):
        return tables
    x, p = np.where(found.flagged[rows], np.nan, found.x[rows]), len(found.columns)
    with np.errstate(all="ignore"):
        given, drawn = case.inputs(x, rows), np.stack([x] * n_draws)
        for part in model.rows.parts:
            used = part.is_own(p)
            drawn[..., part.columns[used]] = np.array(_completions(random, part, given, n_draws, case.settings))[
                ..., used
            ]
        for scale in model.rows.scales:
            drawn[..., scale.label] = labels = found.imputed[rows, scale.label]
            drawn[..., scale.column] = take(scale.units, scale.places(labels)).written(drawn[..., scale.column])
        is_given = (case.posterior.grounds[rows] == Ground.STEADY_SERIES) | (found.low[rows] == found.high[rows])  # type: ignore[index]
        drawn = np.where(replaced[rows], np.where(is_given, found.predictions[rows], drawn), found.x[rows])
        for relation in model.relations:
            for table in drawn if relation.is_binding else ():
                relation.close(table, replaced[rows] & ~is_given)
    tables[:, rows] = drawn
    return tables
