"""Bounds on the eigenvalues of covariance matrices, with derivatives that survive tied eigenvalues."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.lapack import eigh, eigh_workspace
from cellgmm_jax.backend.reductions import diagonals
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.core.types import Matrices, Scalar

Spectra = Float[Array, "G p"]


def optimal_floor(values: Spectra, weights: Float[Array, "G"], max_ratio: ArrayLike) -> Scalar:
    """The m for which clipping to [m, m max_ratio] loses least likelihood (Fritz et al. 2013).

    The loss's slope is piecewise linear and rising in m, so find the piece where it changes sign.
    """
    weight = jnp.broadcast_to(weights[:, None], values.shape).ravel()
    low, high = values.ravel(), values.ravel() / max_ratio
    knots = jnp.concatenate([low, high])
    slope = (jnp.maximum(knots[:, None] - low, 0) - jnp.maximum(high - knots[:, None], 0)) @ weight
    knot = jnp.where(slope <= 0, knots, knots.min()).max()
    raised, lowered = weight * (low <= knot), weight * (high > knot)
    return (raised @ low + lowered @ high) / (raised + lowered).sum()


def eigenvalue_bound_numbers(g: int, p: int) -> int:
    """Held by an accelerator's `eigh`; on a CPU by `optimal_floor`, which has a number for each knot and eigenvalue."""
    return g * eigh_workspace(p) if paths.on_accelerator() else 2 * (g * p) ** 2


def _bounds(values: Spectra, weights: Array, max_ratio: Array, floor: Array) -> tuple[Scalar, Scalar]:
    # A ratio beyond the precision at hand would let a factorisation fail.
    ratio = jnp.minimum(max_ratio, 0.02 / jnp.finfo(values.dtype).eps)
    values = jnp.maximum(values, 0)
    binds = values.max() > ratio * jnp.maximum(values.min(), floor)
    low = jnp.where(binds, optimal_floor(values, weights, ratio), values.min() / 2)
    return jnp.maximum(low, floor), jnp.where(binds, jnp.maximum(low, floor) * ratio, jnp.inf)


def _rebuild(vectors: Matrices, values: Spectra) -> Matrices:
    matrices = (vectors * values[:, None]) @ vectors.mT
    return (matrices + matrices.mT) / 2


def bounded_spectra(values: Spectra, weights: Array, max_ratio: Array, floor: Array) -> Spectra:
    """The eigenvalues of `constrain`'s result."""
    return jnp.clip(values, *_bounds(values, weights, max_ratio, floor))


@jax.custom_jvp
def constrain(covariances: Matrices, weights: Float[Array, "G"], max_ratio: Scalar, floor: Scalar) -> Matrices:
    """The likeliest covariances whose eigenvalues are at least `floor` and within `max_ratio` of each other."""
    values, vectors = eigh(covariances)
    clipped = bounded_spectra(values, weights, max_ratio, floor)
    return jnp.where((clipped == values).all(), (covariances + covariances.mT) / 2, _rebuild(vectors, clipped))


@constrain.defjvp
@with_standard_settings
def _constrain_jvp(primals: tuple, tangents: tuple) -> tuple[Matrices, Matrices]:
    """The Daleckii-Krein formula, in which a tie takes the slope in place of a divided difference."""
    values, vectors = eigh(primals[0])
    turned = vectors.mT @ ((tangents[0] + tangents[0].mT) / 2) @ vectors
    d_values = diagonals(turned)
    (low, high), (d_low, d_high) = jax.jvp(_bounds, (values, *primals[1:]), (d_values, *tangents[1:]))
    clipped = jnp.clip(values, low, high)
    gaps = values[:, :, None] - values[:, None]
    slopes = jnp.where(
        gaps == 0,
        (clipped == values)[:, None],
        (clipped[:, :, None] - clipped[:, None]) / jnp.where(gaps == 0, 1, gaps),
    )
    d_bounds = jnp.where(values < low, d_low, 0) + jnp.where(values > high, d_high, 0)
    return constrain(*primals), vectors @ (slopes * turned) @ vectors.mT + _rebuild(vectors, d_bounds)
