"""The prior that the components' covariances are alike, and how strong to make it.

Its strength, `shrinkage`, is in rows: each covariance is pulled towards the common one as if by that many more.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cellgmm_jax.backend.trees import library
from cellgmm_jax.core.components import Inverted, invert
from cellgmm_jax.core.settings import DEFAULT
from cellgmm_jax.core.types import Params, Scalar


class CommonCovariance(NamedTuple):
    covariance: Float[Array, "p p"]  # the harmonic mean of the covariances
    divergence: Scalar  # the sum of twice its KL divergences from them


def common_covariance(params: Params, inverted: Inverted | None = None) -> CommonCovariance:
    used = params.weights > 0
    precisions, log_dets = inverted or invert(params.covariances)
    common, log_det = invert(precisions.mean(0, where=used[:, None, None])[None])
    return CommonCovariance(covariance=common[0], divergence=jnp.where(used, log_dets + log_det, 0).sum())


def log_prior(common: CommonCovariance, shrinkage: Scalar) -> Scalar:
    """At most 0, and 0 when the covariances are equal. No change of units alters it."""
    return -shrinkage * common.divergence / 2


def _free_parameters(counts: Float[Array | np.ndarray, "G"], p: int) -> Scalar:
    """Of one covariance, beside its share of the common one."""
    return (1 - 1 / (counts > 0).sum(dtype=counts.dtype)) * p * (p + 1) / 2


def log_occam_factor(counts: Float[Array | np.ndarray, "G"], p: int, shrinkage: Scalar) -> Scalar:
    """What components of these sizes must earn before they count as better than others. Within one fit it is left out.

    It is Laplace's estimate of `log_prior`'s normaliser, without which less shrinkage would always fit better, plus a
    Dirichlet prior on the weights, without which a few wrong rows would earn a component.
    """
    xp, used = library(counts), counts > 0
    normaliser = -_free_parameters(counts, p) * xp.log1p(counts / xp.maximum(shrinkage, 1)).sum() / 2
    return normaliser + DEFAULT.prior_rows * xp.log(xp.where(used, counts * used.sum() / counts.sum(), 1)).sum()


def revised_shrinkage(common: CommonCovariance, counts: Float[Array, "G"], shrinkage: Scalar) -> Scalar:
    """One empirical-Bayes step: the covariances' effective parameters over their divergence.

    Rounded to a power of two, so that a small change in the data leaves it, and so the derivative, alone.
    Capped near the rows of an average component, since more adds little and slows EM.
    """
    freedom = (counts / (counts + shrinkage + 1)).sum() * _free_parameters(counts, len(common.covariance))
    estimate = jnp.clip(freedom / jnp.maximum(common.divergence, 1e-6), 1, counts.sum() / (counts > 0).sum())
    return jnp.round(jnp.exp2(jnp.floor(jnp.log2(estimate) + 0.25)))


def supported_shrinkage(common: CommonCovariance, counts: Float[Array, "G"], shrinkage: Scalar) -> Scalar:
    """`revised_shrinkage`, raised until the smallest component's rows and its shrinkage add up to those `needed`.

    A few rows that happen to lie near a plane would otherwise earn a component, and pass for proof that shapes differ.
    """
    needed = DEFAULT.least_rows + DEFAULT.least_rows_per_column * len(common.covariance)
    lacking = needed - counts.min(where=counts > 0, initial=jnp.inf)
    least = jnp.round(jnp.exp2(jnp.round(jnp.log2(jnp.maximum(lacking, 1)))))
    return jnp.maximum(revised_shrinkage(common, counts, shrinkage), least)
