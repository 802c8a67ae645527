"""Multiple imputation from a cleaner: each row is completed by one random component of the ensemble."""

import numpy as np

from cellgmm_jax.cleaner.arrays import as_array
from cellgmm_jax.cleaner.model import CHUNK
from cellgmm_jax.cleaner.parts import Part
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.estimators import draws, inputs
from cellgmm_jax.estimators.findings import Values


def completions(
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
