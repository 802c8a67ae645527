"""Random draws from a fitted mixture of Gaussians, or of t's if there are degrees of `freedom`."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from cellgmm_jax.core.types import Params
from cellgmm_jax.estimators.findings import Flags, Values

_ENTRIES_AT_ONCE = 2**22
Labels = Int[np.ndarray, "n"]


def _noise(random: np.random.RandomState, params: Params, labels: Labels) -> Values:
    rows = random.standard_normal((len(labels), params.means.shape[1]))
    for index, covariance in enumerate(params.covariances):
        rows[labels == index] = rows[labels == index] @ np.linalg.cholesky(covariance).T
    return rows


def choose(random: np.random.RandomState, probabilities: Any) -> Labels:
    """One index for each row of `probabilities`."""
    cumulative = probabilities.cumsum(1)
    return (cumulative[:, :-1] < random.random_sample((len(probabilities), 1)) * cumulative[:, -1:]).sum(1)


def sample(random: np.random.RandomState, params: Params, freedom: Any, n: int) -> tuple[Values, Labels]:
    weights = np.asarray(params.weights, float)
    labels = random.choice(len(weights), n, p=weights / weights.sum())
    noise = _noise(random, params, labels)
    if freedom is not None:
        noise *= np.sqrt(freedom / random.chisquare(freedom, (n, 1)))
    return np.asarray(params.means)[labels] + noise, labels


def complete(
    random: np.random.RandomState, params: Params, freedom: Any, x: Values, reliable: Flags, labels: Labels
) -> Values:
    """A cell's expectation given the reliable ones, plus the part of a fresh row's noise that those do not explain."""
    noise, means, p = _noise(random, params, labels), np.asarray(params.means)[labels], x.shape[1]
    drawn, needed = x.copy(), np.flatnonzero(~reliable.all(1))
    for rows in np.array_split(needed, 1 + len(needed) * p * p // _ENTRIES_AT_ONCE):
        keep, covariances = reliable[rows], np.asarray(params.covariances)[labels[rows]]
        blocks = np.where(keep[:, :, None] & keep[:, None], covariances, np.eye(p))
        kept: Float[np.ndarray, "rows p 2"] = np.where(
            keep[..., None], np.stack([x[rows] - means[rows], noise[rows]], 2), 0
        )
        scores = np.linalg.solve(blocks, kept)
        expected, explained = np.moveaxis(covariances @ scores, 2, 0)
        scale = np.ones(len(rows))
        if freedom is not None:
            own = np.broadcast_to(freedom, len(params.weights))[labels[rows]]
            scale = np.sqrt((own + (scores * kept)[..., 0].sum(1)) / random.chisquare(own + keep.sum(1)))
        drawn[rows] = means[rows] + expected + scale[:, None] * (noise[rows] - explained)
    return np.where(reliable, x, drawn)
