"""The ensemble's density of whole rows, in NumPy, by which the ways to mend a row are compared."""

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln

from cellgmm_jax.cleaner.levels import log_level_likelihoods
from cellgmm_jax.cleaner.parts import Part
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.estimators.findings import Values

_ROWS_AT_ONCE = 4096


def log_density(part: Part, x: Values, settings: CleanerSettings) -> Float[np.ndarray, "n"]:
    """The mean over the mixtures of log sum w_g t_g(the row's numbers) P(its labels | g), in working units.

    Constants are left out. A missing number is put at its component's mean.
    """
    survey, ensemble = part.model.survey, part.model.ensemble
    used, numeric = np.asarray(ensemble.params.weights) > 0, np.flatnonzero(survey.numeric)
    weights, means, covariances, freedom = (np.asarray(a, float)[used] for a in (*ensemble.params, ensemble.freedom))
    roots, means = np.linalg.cholesky(covariances[:, numeric[:, None], numeric]), means[:, numeric, None]
    whiten, owned, power = np.linalg.inv(roots), np.asarray(ensemble.ownership)[:, used], (freedom + len(numeric)) / 2
    constants = gammaln(power) - gammaln(freedom / 2) - len(numeric) / 2 * np.log(freedom)
    constants += np.log(weights) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(1)

    def of_some(rows: Values) -> Float[np.ndarray, "rows"]:
        packed = part.pack(rows)
        distances = ((whiten @ np.nan_to_num(survey.working(packed)[:, numeric].T - means)) ** 2).sum(1)
        joint = constants[:, None] - power[:, None] * np.log1p(distances / freedom[:, None])
        joint += log_level_likelihoods(part.model.levels, survey.levels(packed), settings).T[used]
        return np.mean([np.logaddexp.reduce(joint[own]) for own in owned if own.any()], 0)

    return np.concatenate([of_some(x[first : first + _ROWS_AT_ONCE]) for first in range(0, len(x), _ROWS_AT_ONCE)])
