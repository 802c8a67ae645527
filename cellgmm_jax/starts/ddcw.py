"""DDCW, cellMCD's start (Raymaekers and Rousseeuw 2024, section A.4): wrapping after DDC's imputation."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float
from scipy.special import chdtri

from cellgmm_jax.backend.lapack import eigh
from cellgmm_jax.backend.order import median, order_statistics
from cellgmm_jax.backend.reductions import count
from cellgmm_jax.core.components import invert
from cellgmm_jax.core.constraints import constrain
from cellgmm_jax.core.types import Cells, Scalar
from cellgmm_jax.starts.ddc import detect_deviating_cells
from cellgmm_jax.starts.univariate import weighted_mean, wrap, wrapped_location_and_scale

Matrix = Float[Array, "p p"]


def _covariance(columns: Float[Array, "p n"], used: Bool[Array, "n"]) -> Matrix:
    centred = jnp.where(used, columns - weighted_mean(columns, used.astype(columns.dtype))[:, None], 0)
    return centred @ centred.T / (count(used, 0) - 1)


def _rescale(covariance: Matrix, scale: Array | float = 1.0) -> Matrix:
    factor = scale * lax.rsqrt(jnp.maximum(jnp.diagonal(covariance), 1e-30))
    return covariance * jnp.outer(factor, factor)


def _wrapped_covariance(columns: Float[Array, "p n"], used: Bool[Array, "n"], guide: Matrix, floor: Scalar) -> Matrix:
    """Wrap the rows along the principal axes of `guide`, and turn their covariance back."""
    axes = eigh(guide)[1]
    scores = jnp.where(used, axes.T @ columns, jnp.nan)
    location, scale = wrapped_location_and_scale(scores)
    scale = jnp.maximum(scale, floor)
    return axes @ _rescale(_covariance(wrap((scores - location[:, None]) / scale[:, None]), used), scale) @ axes.T


def _floored(covariance: Matrix, floor: Scalar) -> Matrix:
    return constrain(covariance[None], jnp.ones(1, floor.dtype), jnp.full_like(floor, jnp.inf), floor)[0]


def ddcw(z: Cells, min_reliable: Scalar, floor: Scalar) -> Matrix:
    """The correlation matrix of columns that have wrapped location 0 and scale 1."""
    present, p = ~jnp.isnan(z).all(1), z.shape[1]
    found = detect_deviating_cells(z, alpha=0.1)
    most = jnp.floor((1 - min_reliable) * count(present, 0)).astype(jnp.int32)
    size = jnp.where(jnp.isnan(z), 0, jnp.abs(found.residuals)).T
    worst = (size > -order_statistics(-size, jnp.full((p, 1), most))).T
    imputed = jnp.where(jnp.isnan(z) | (found.cells & worst), found.predictions, z).T
    used = present & ~found.rows
    clipped = jnp.clip(jnp.where(jnp.isnan(z.T), imputed, z.T), -2, 2)

    def wrap_and_reject(state: tuple[Matrix, Array], _: None) -> tuple[tuple[Matrix, Array], None]:
        guide, used = state
        covariance = _wrapped_covariance(imputed, used, guide, floor)
        # The next guide has no floor, since tied eigenvalues would leave its axes to rounding error.
        distances = jnp.where(
            used, (invert(_floored(covariance, floor)[None])[0][0] @ clipped * clipped).sum(0), jnp.nan
        )
        return (covariance, distances <= median(distances) * float(chdtri(p, 0.01) / chdtri(p, 0.5))), None

    return _rescale(_floored(lax.scan(wrap_and_reject, (_covariance(imputed, used), used), length=2)[0][0], floor))
