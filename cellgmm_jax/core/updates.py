"""The EM update of a mixture from its moments, with an optional prior that the covariances are alike."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from cellgmm_jax.core.constraints import constrain
from cellgmm_jax.core.expectation import Moments
from cellgmm_jax.core.kernel import invert
from cellgmm_jax.core.types import Matrices, Params, Scalar


class Regularity(NamedTuple):
    """What keeps covariances sound. A component of weight 0 is a spare slot, and takes no part."""

    max_ratio: Scalar | None
    floor: Scalar
    shrinkage: Scalar | None = None  # rows' worth of pull towards the components' common covariance


def _common_covariance(params: Params) -> tuple[Float[Array, "p p"], Scalar]:
    """The harmonic mean of the covariances, and the sum of twice its KL divergences from them."""
    used = params.weights > 0
    precisions, log_dets = invert(params.covariances)
    common, log_det = invert(precisions.mean(0, where=used[:, None, None])[None])
    return common[0], jnp.where(used, log_dets + log_det, 0).sum()


def log_prior(params: Params, shrinkage: Scalar) -> Scalar:
    """At most 0, and 0 when the covariances are equal. No change of units alters it."""
    return -shrinkage * _common_covariance(params)[1] / 2


def revised_shrinkage(params: Params, n_rows: Array, shrinkage: Scalar) -> Scalar:
    """One empirical-Bayes step: the covariances' effective parameters over their divergence.

    Rounded to a power of two, so that a small change in the data leaves it, and so the derivative, alone.
    Capped near the rows of an average component, since more adds little and slows EM.
    """
    counts = params.weights * n_rows
    g, p = (counts > 0).sum(dtype=counts.dtype), params.means.shape[1]
    freedom = (counts / (counts + shrinkage + 1)).sum() * (1 - 1 / g) * p * (p + 1) / 2
    estimate = jnp.clip(freedom / jnp.maximum(_common_covariance(params)[1], 1e-6), 1, counts.sum() / g)
    return jnp.exp2(jnp.floor(jnp.log2(estimate) + 0.25))


def _scatter(moments: Moments) -> tuple[Float[Array, "G p"], Matrices]:
    """How far each mean moves, and the expected scatter about the new one."""
    shift = moments.sums / jnp.where(moments.counts > 0, moments.counts, 1)[:, None]
    return shift, moments.outer + moments.uncertainty - moments.sums[:, :, None] * shift[:, None]


def em_update(params: Params, moments: Moments, regularity: Regularity) -> Params:
    """Maximise the expected log-likelihood, plus the prior, within the eigenvalue bounds."""
    shift, scatter = _scatter(moments)
    used, counts = moments.counts > 0, moments.counts
    if regularity.shrinkage is not None:
        scatter = scatter + regularity.shrinkage * _common_covariance(params)[0]
        counts = counts + regularity.shrinkage * used
    covariances = scatter / jnp.where(used, counts, 1)[:, None, None]
    covariances = jnp.where(used[:, None, None], covariances, covariances[used.argmax()])
    covariances = constrain(covariances, counts, regularity.max_ratio, regularity.floor)
    return Params(moments.counts / moments.counts.sum(), params.means + shift, covariances)
