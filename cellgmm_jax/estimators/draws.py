"""Random draws from a fitted mixture."""

import numpy as np
from jaxtyping import Bool, Float, Int

from cellgmm_jax.core.types import Params
from cellgmm_jax.estimators.inputs import Values

_ENTRIES_AT_ONCE = 2**22


def _rows_of(random: np.random.RandomState, params: Params, labels: Int[np.ndarray, "n"]) -> Values:
    rows = random.standard_normal((len(labels), params.means.shape[1]))
    for index, (mean, covariance) in enumerate(zip(params.means, params.covariances, strict=True)):
        rows[labels == index] = mean + rows[labels == index] @ np.linalg.cholesky(covariance).T
    return rows


def sample(random: np.random.RandomState, params: Params, n: int) -> tuple[Values, Int[np.ndarray, "n"]]:
    labels = random.choice(len(params.weights), n, p=params.weights / params.weights.sum())
    return _rows_of(random, params, labels), labels


def complete(
    random: np.random.RandomState,
    params: Params,
    x: Values,
    reliable: Bool[np.ndarray, "n p"],
    responsibilities: Float[np.ndarray, "n G"],
) -> Values:
    """Draw each row's component and a whole row from it, then correct that row by its gap in the reliable cells."""
    labels = (responsibilities.cumsum(1)[:, :-1] < random.random_sample((len(x), 1))).sum(1)
    drawn, p = _rows_of(random, params, labels), x.shape[1]
    needed = np.flatnonzero(~reliable.all(1))
    for rows in np.array_split(needed, 1 + len(needed) * p * p // _ENTRIES_AT_ONCE):
        keep, covariances = reliable[rows], np.asarray(params.covariances)[labels[rows]]
        blocks = np.where(keep[:, :, None] & keep[:, None], covariances, np.eye(p))
        drawn[rows] += (covariances @ np.linalg.solve(blocks, np.where(keep, x[rows] - drawn[rows], 0)[..., None]))[
            ..., 0
        ]
    return np.where(reliable, x, drawn)
