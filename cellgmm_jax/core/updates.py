"""Updates of a mixture from its moments: EM, with an optional prior that covariances are alike, and MM."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cellgmm_jax.backend.lapack import eigh
from cellgmm_jax.backend.reductions import diagonals
from cellgmm_jax.backend.trees import choose
from cellgmm_jax.core.components import invert
from cellgmm_jax.core.constraints import constrain
from cellgmm_jax.core.expectation import Moments
from cellgmm_jax.core.shrinkage import CommonCovariance, common_covariance
from cellgmm_jax.core.types import Columns, Matrices, Params, Scalar


class Regularization(NamedTuple):
    """What keeps covariances sound. A component of weight 0 is a spare slot, and takes no part."""

    max_ratio: Scalar
    floor: Scalar
    shrinkage: Scalar | None = None  # made-up rows in each component, which have the components' common covariance
    tie_variances: Columns | None = None  # the least variance of each column given all the others


def no_ratio(floor: Scalar) -> Regularization:
    """Only the floor, and the largest ratio that the precision allows."""
    return Regularization(max_ratio=jnp.full_like(floor, jnp.inf), floor=floor)


def recentred(moments: Moments) -> tuple[Float[Array, "G p"], Matrices]:
    """How far each mean moves, and the expected scatter about the new one."""
    shift = moments.sums / jnp.where(moments.masses > 0, moments.masses, 1)[:, None]
    return shift, moments.outer + moments.uncertainty - moments.sums[:, :, None] * shift[:, None]


def unbounded_update(
    params: Params, moments: Moments, shrinkage: Scalar | None, common: CommonCovariance | None = None
) -> Params:
    """Maximise the expected log-likelihood, plus the prior."""
    shift, scatter = recentred(moments)
    used, counts = moments.counts > 0, moments.counts
    if shrinkage is not None:
        scatter = scatter + shrinkage * (common or common_covariance(params)).covariance
        counts = counts + shrinkage * used
    covariances = scatter / jnp.where(used, counts, 1)[:, None, None]
    covariances = jnp.where(used[:, None, None], covariances, covariances[used.argmax()])
    return Params(moments.counts / moments.counts.sum(), params.means + shift, covariances)


def within_bounds(params: Params, counts: Float[Array, "G"], regularization: Regularization) -> Params:
    if regularization.shrinkage is not None:
        counts = counts + regularization.shrinkage * (counts > 0)
    covariances = constrain(params.covariances, counts, regularization.max_ratio, regularization.floor)
    return params._replace(covariances=widened_for_ties(covariances, regularization))


def em_update(
    params: Params, moments: Moments, regularization: Regularization, common: CommonCovariance | None = None
) -> Params:
    return within_bounds(
        unbounded_update(params, moments, regularization.shrinkage, common), moments.counts, regularization
    )


def widened_for_ties(covariances: Matrices, regularization: Regularization) -> Matrices:
    """Adding to a diagonal entry adds just that much to the column's variance given the others."""
    if regularization.tie_variances is None:
        return covariances
    shortfall = jnp.maximum(regularization.tie_variances - 1 / diagonals(invert(covariances)[0]), 0)
    return covariances + shortfall[..., None] * np.eye(covariances.shape[-1], dtype=covariances.dtype)


def _power(matrices: Matrices, exponent: float) -> Matrices:
    values, vectors = eigh(matrices)
    return (vectors * values[:, None] ** exponent) @ vectors.mT


def mm_update(params: Params, moments: Moments, scatter_about: Callable[[Array], Matrices], floor: Scalar) -> Params:
    """RobGMM's majorization-minimization update (its equations 42, 44 and 55).

    `scatter_about(means)` is equation 49: the outer products of the rows completed about the new means.
    Equation 55 needs both its matrices positive definite and knows no floor, so EM stands in at the floor.
    """
    precisions = invert(params.covariances)[0]
    # Equation 47: a reliable block's inverse, padded with zeros, is P - P V P for conditional covariance V.
    information = moments.counts[:, None, None] * precisions - precisions @ moments.uncertainty @ precisions
    means = params.means + (invert(information)[0] @ precisions @ moments.sums[..., None])[..., 0]
    root = _power(scatter_about(means), 0.5)
    covariances = root @ _power(root @ information @ root, -0.5) @ root
    updated = Params(moments.counts / moments.counts.sum(), means, (covariances + covariances.mT) / 2)
    # Squaring the condition number, as equation 55 does, can also exhaust the digits.
    values = eigh(updated.covariances)[0]
    least = jnp.maximum(2 * floor, values.max(1) * jnp.finfo(values.dtype).eps ** 0.5)
    return choose((values.min(1) > least).all(), updated, em_update(params, moments, no_ratio(floor)))


def count_parameters(counts: Any, p: int, shrinkage: Any) -> Any:
    """For components of these sizes. Shrunken covariances count only as far as they are free to differ."""
    g = len(counts)
    free = 1 + (1 - 1 / g) * (counts / (counts + shrinkage)).sum()
    return g - 1 + g * p + free * p * (p + 1) / 2
