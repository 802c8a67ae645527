"""Robust location and scale along the last axis, as DDC and DDCW use them. NaN is skipped."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cellgmm_jax.backend.order import median, order_statistics, sort
from cellgmm_jax.backend.reductions import count
from cellgmm_jax.core.evidence import chi2_cutoff

Values = Float[Array, "*batch n"]
Estimate = Float[Array, "*batch"]

# Wrapping with b = 1.5 and c = 4 (Raymaekers and Rousseeuw 2021, "Fast robust correlation").
_WRAP_INNER, _WRAP_OUTER, _WRAP_HEIGHT, _WRAP_RATE = 1.5, 4.0, 1.540793, 0.8622731
_REWEIGHTED_MCD_FACTOR = 1.0835
_RAW_LOSS, _REWEIGHTED_LOSS = 3, 1.4  # small samples: each of the two scales is multiplied by n / (n - loss)
_HUBER_CAP, _HUBER_MEAN = 2.5, 0.844472


def weighted_mean(values: Values, weights: Values) -> Estimate:
    """Values of weight 0 leave no trace."""
    total = weights.sum(-1)
    return (jnp.where(weights > 0, values, 0) * weights).sum(-1) / jnp.where(total > 0, total, 1)


def wrap(z: Values) -> Values:
    """The identity near 0, falling back to 0 for far and missing values."""
    size = jnp.where(jnp.abs(z) < _WRAP_OUTER, jnp.abs(z), _WRAP_OUTER)
    return jnp.where(
        size < _WRAP_INNER, z, jnp.where(z > 0, 1, -1) * _WRAP_HEIGHT * jnp.tanh(_WRAP_RATE * (_WRAP_OUTER - size))
    )


def _mcd_inliers(values: Values) -> Values:
    """1 for the values within the 97.5% interval of the half with the least variance, else 0."""
    known = count(~jnp.isnan(values), -1)[..., None]
    half, index = (known + 1) // 2, jnp.arange(values.shape[-1])
    ordered = jnp.where(index < known, sort(values), 0)
    # Every window reaches the middle value, so sums run outwards from it and far values spoil no other window.
    middle = known // 2
    centre = jnp.take_along_axis(ordered, middle, -1)
    powers = jnp.stack([ordered - centre, (ordered - centre) ** 2])
    left = lax.cumsum(jnp.where(index < middle, powers, 0), powers.ndim - 1, reverse=True)
    right = jnp.cumsum(jnp.where(index > middle, powers, 0), -1)
    sums, squares = left + jnp.take_along_axis(right, jnp.minimum(index + half - 1, len(index) - 1)[None], -1)
    best = jnp.where(index + half <= known, squares - sums**2 / half, jnp.inf).argmin(-1, keepdims=True)
    squared = (values - centre - jnp.take_along_axis(sums, best, -1) / half) ** 2
    share = (half / jnp.maximum(known, half + 1)).astype(values.dtype)
    variance = order_statistics(squared, half - 1) / chi2_cutoff(1 - share)
    variance *= (known / jnp.maximum(known - _RAW_LOSS, 1)).astype(values.dtype) ** 2
    return (squared <= variance * chi2_cutoff(0.025)).astype(values.dtype)


def wrapped_location_and_scale(values: Values) -> tuple[Estimate, Estimate]:
    """The reweighted univariate MCD's scale, and one step of the wrapping M-estimate from its location."""
    weights = _mcd_inliers(lax.stop_gradient(values))
    centre, kept = weighted_mean(values, weights)[..., None], weights.sum(-1)
    deviation = jnp.where(jnp.isnan(values), centre, values) - centre
    variance = weighted_mean(deviation**2, weights) * kept / jnp.maximum(kept - 1, 1)
    scale = _REWEIGHTED_MCD_FACTOR * jnp.sqrt(jnp.where(variance > 0, variance, 1))
    known = count(~jnp.isnan(values), -1).astype(values.dtype)
    scale *= known / jnp.maximum(known - _REWEIGHTED_LOSS, 1)
    z = deviation / scale[..., None]
    inner = jnp.abs(z) < _WRAP_INNER
    weights = jnp.where(jnp.isnan(values), 0, jnp.where(inner, 1, wrap(z) / jnp.where(inner, 1, z)))
    return weighted_mean(values, weights), jnp.where(variance > 0, scale, 0)


def huber_scale(centred: Values) -> Estimate:
    """One step of a bounded M-estimate of scale about 0 (Rousseeuw and Van den Bossche 2018, appendix)."""
    start = median(jnp.abs(centred))[..., None]
    capped = jnp.minimum(centred**2, (_HUBER_CAP * start) ** 2)
    return jnp.sqrt(weighted_mean(capped, (~jnp.isnan(centred)).astype(centred.dtype)) / _HUBER_MEAN)
