"""DetectDeviatingCells (Rousseeuw and Van den Bossche 2018), on columns already standardised."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erf
from jaxtyping import Array, Bool, Float

from cellgmm_jax.backend.order import median
from cellgmm_jax.core.evidence import chi2_cutoff
from cellgmm_jax.core.types import Cells, Mask
from cellgmm_jax.starts.scales import MAD_TO_SD
from cellgmm_jax.starts.univariate import Estimate, Values, huber_scale, weighted_mean

_LEAST_CORRELATION = 0.5
_ALPHA = 0.01


class Deviations(NamedTuple):
    predictions: Cells
    residuals: Cells  # robustly scaled
    cells: Mask
    rows: Bool[Array, "n"]


def _correlation(a: Values, b: Values) -> Estimate:
    """Pearson's, within the 99% ellipse of the Gnanadesikan-Kettenring correlation."""
    plus, minus = huber_scale(jnp.stack([a + b, a - b]))
    rough = jnp.clip((plus**2 - minus**2) / 4, -0.99, 0.99)[..., None]
    inside = (a**2 - 2 * rough * a * b + b**2) / (1 - rough**2) < -2 * jnp.log(_ALPHA)
    weights = inside.astype(a.dtype)
    a, b = a - weighted_mean(a, weights)[..., None], b - weighted_mean(b, weights)[..., None]
    squares = weighted_mean(a**2, weights) * weighted_mean(b**2, weights)
    return weighted_mean(a * b, weights) / jnp.sqrt(jnp.maximum(squares, 1e-30))


def _slope(response: Values, predictor: Values) -> Estimate:
    """Least squares through the origin, on the points near the line of the median ratio."""
    ratios = response / predictor
    residuals = response - median(jnp.where(jnp.isfinite(ratios), ratios, jnp.nan))[..., None] * predictor
    near = (residuals**2 <= chi2_cutoff(_ALPHA) * huber_scale(residuals)[..., None] ** 2).astype(response.dtype)
    return weighted_mean(response * predictor, near) / jnp.maximum(weighted_mean(predictor**2, near), 1e-30)


def detect_deviating_cells(z: Cells, alpha: float = _ALPHA) -> Deviations:
    """`alpha` sets the cutoff for cells."""
    cutoff, p = chi2_cutoff(alpha), z.shape[1]
    blanked = jnp.where(z**2 <= cutoff, z, jnp.nan).T

    def relations(column: Float[Array, "n"]) -> tuple[Array, Array]:
        column = jnp.broadcast_to(column, blanked.shape)
        return jnp.abs(_correlation(column, blanked)), _slope(column, blanked)

    strength, slopes = lax.map(relations, blanked)
    itself = jnp.eye(p, dtype=bool)
    weights = jnp.where(itself, 1, jnp.where(strength >= _LEAST_CORRELATION, strength, 0))
    connected = (weights > 0).sum(1, keepdims=True) > 1
    known = (~jnp.isnan(blanked)).astype(z.dtype)
    predictions = (weights * jnp.where(itself, 1, slopes)) @ jnp.nan_to_num(blanked) / (weights @ known)
    predictions = jnp.where(connected, jnp.nan_to_num(predictions * _slope(z.T, predictions)[:, None]), 0)
    residuals = z.T - predictions
    residuals = (residuals / jnp.where(connected, jnp.maximum(huber_scale(residuals), 1e-12)[:, None], 1)).T

    outlyingness = jnp.nanmean(erf(jnp.abs(residuals) / jnp.sqrt(2)), 1)
    excess = outlyingness - median(outlyingness)
    rows = excess > jnp.sqrt(chi2_cutoff(_ALPHA)) * MAD_TO_SD * median(jnp.abs(excess))
    return Deviations(predictions=predictions.T, residuals=residuals, cells=residuals**2 > cutoff, rows=rows)
