"""Random draws from a fitted mixture of Gaussians, or of t's if there are degrees of `freedom`."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from cellgmm_jax.core.types import Params
from cellgmm_jax.engine.cleaning import CleanerModel
from cellgmm_jax.estimators.findings import Flags, Values

_ENTRIES_AT_ONCE = 2**22
Labels = Int[np.ndarray, "n"]


def _noise(random: np.random.RandomState, params: Params, labels: Labels) -> Values:
    rows = random.standard_normal((len(labels), params.means.shape[1]))
    for index, covariance in enumerate(params.covariances):
        rows[labels == index] = rows[labels == index] @ np.linalg.cholesky(covariance).T
    return rows


def choose(random: np.random.RandomState, chances: Any) -> Labels:
    """One index for each row of `chances`."""
    cumulative = chances.cumsum(1)
    return (cumulative[:, :-1] < random.random_sample((len(chances), 1)) * cumulative[:, -1:]).sum(1)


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


def complete_cleaned(random: np.random.RandomState, model: CleanerModel, x: Values, shares: Any) -> Values:
    """Rows for the missing cells of `x`, each from one component of one member of a cleaner's ensemble."""
    survey, p, labels = model.survey, len(model.survey.numeric), choose(random, shares)
    with np.errstate(all="ignore"):
        z = np.asarray(survey.working(x), float)
        z = complete(random, model.params, model.freedom, z, ~np.isnan(z), labels)
        numbers = survey.holdable(survey.straightening.back(z))
    levels = choose(random, np.asarray(model.chances)[labels].reshape(x.size, -1)).reshape(x.shape)
    drawn = np.asarray(survey.values, float)[np.arange(x.shape[1]), levels]
    drawn[:, :p] = np.where(survey.numeric & ~(survey.swamped & (levels[:, :p] == 0)), numbers, drawn[:, :p])
    return drawn
