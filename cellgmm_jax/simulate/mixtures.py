"""Random mixtures whose components overlap by a chosen amount (Maitra and Melnykov 2010)."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from cellgmm_jax.backend.lapack import cholesky, eigh, invert_lower
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.trees import is_traced
from cellgmm_jax.core.arguments import as_float, default_float, with_shape
from cellgmm_jax.core.types import Matrices, Params, Scalar
from cellgmm_jax.engine import options as check
from cellgmm_jax.simulate.samples import random_key

_NARROWEST = 1 - 0.9**2  # a covariance's least eigenvalue over its largest: MixSim's eccentricity of 0.9
_NODES, _STEP = 512, 0.125  # of the integral
_BLUR = 0.06  # in standard deviations
_BISECTIONS = 24
_PAIRS_AT_ONCE = 64


def _largest_overlap(params: Params) -> Callable[[ArrayLike], Scalar]:
    """As a function of a factor on the means.

    For components i and j, let M(s) = (w_j / w_i)^s times the integral of f_i^(1 - s) f_j^s. It is the moment
    generating function under i of the log-odds for j. Inverting it along s = 1/2 + it gives

        overlap = the integral over t > 0 of Re M(s) (1 / s + (w_i / w_j) / (1 - s)) / pi

    In axes where i has variances 1 and j has v, and the means differ by d, the integral in M is the product of
    v^((1 - s) / 2) c^(-1/2) exp(-s (1 - s) d^2 / 2c), with c = s + (1 - s) v. One more axis, with a tiny d, makes M
    vanish by the last node.
    """
    weights, means, covariances = params
    whitening = invert_lower(cholesky(covariances))
    s = 0.5 + 1j * _STEP * (jnp.arange(_NODES, dtype=means.dtype) + 0.5)

    def terms(pair: Array) -> tuple[Array, Array]:
        i, j = pair
        variances, axes = eigh(whitening[i] @ covariances[j] @ whitening[i].T)
        gaps, odds = axes.T @ whitening[i] @ (means[j] - means[i]), weights[j] / weights[i]
        blend = s[:, None] + (1 - s[:, None]) * variances
        at_zero = s * jnp.log(odds) + ((1 - s) * jnp.log(variances).sum() - jnp.log(blend).sum(1)) / 2
        factors = jnp.exp(at_zero - s * (1 - s) * _BLUR**2 / 2) * (1 / s + 1 / (odds * (1 - s)))
        return factors, s * (1 - s) * (gaps**2 / blend).sum(1) / 2

    factors, rates = lax.map(terms, np.transpose(np.triu_indices(len(weights), 1)), batch_size=_PAIRS_AT_ONCE)
    return lambda scale: (factors * jnp.exp(-jnp.square(scale) * rates)).real.sum(1).max() * _STEP / np.pi


def _wishart(key: PRNGKeyArray, g: int, p: int) -> Matrices:
    """With p + 1 degrees of freedom, no narrower than the limit, and of mean variance 1."""
    noise = jax.random.normal(key, (g, p, p + 1))
    values, vectors = eigh(noise @ noise.mT)
    below = 1 - values / values[:, -1:]
    values = values[:, -1:] * (1 - below * (1 - _NARROWEST) / jnp.maximum(below[:, :1], 1 - _NARROWEST))
    covariances = (vectors * (values / values.mean())[:, None]) @ vectors.mT
    return (covariances + covariances.mT) / 2


@functools.partial(jax.jit, static_argnums=(1, 2))
@with_standard_settings
def _mixture(key: PRNGKeyArray, p: int, equal: bool, weights: Float[Array, "G"], overlap: Scalar) -> Params:
    g, (for_means, for_covariances) = len(weights), jax.random.split(key)
    means, own = jax.random.uniform(for_means, (g, p)), _wishart(for_covariances, 1 if equal else g, p)
    weights, means, shared = weights / weights.sum(), means - means.mean(0), own.mean(0)

    def at(difference: ArrayLike) -> Params:
        return Params(weights, means, jnp.broadcast_to(shared + difference * (own - shared), (g, p, p)))

    if g == 1:
        return at(1)

    # In many columns unlike covariances part the components even at one mean. Leave the means half of the work.
    def too_unlike(difference: Scalar) -> Array:
        return (difference > 1e-4) & (_largest_overlap(at(difference))(0) < jnp.sqrt(overlap))

    params = at(lax.while_loop(too_unlike, lambda difference: 0.7 * difference, jnp.ones_like(overlap)))
    largest = _largest_overlap(params)

    def halve(_: int, ends: Array) -> Array:
        middle = ends.mean()
        return jnp.where(largest(jnp.exp(middle)) > overlap, ends.at[0].set(middle), ends.at[1].set(middle))

    log_scale = lax.fori_loop(0, _BISECTIONS, halve, jnp.array([-10, 20], means.dtype)).mean()
    scale = jnp.where(check.SIMULATION_RANGES["overlap"].holds(overlap), jnp.exp(log_scale), jnp.nan)
    return params._replace(means=scale * means)


@with_standard_settings
def mixture(
    key: PRNGKeyArray,
    n_components: int,
    n_columns: int,
    overlap: ArrayLike = 0.01,
    *,
    weights: Float[ArrayLike, "G"] | None = None,
    equal_covariances: bool = False,
) -> Params:
    """A random mixture whose two closest components overlap by that much, in JAX's default float.

    The overlap of two components is the chance that a row of the first is likelier under the second, plus the same
    chance the other way. As in MixSim, the means are uniform in a cube and the covariances are Wishart. The variances
    are 1 on average, and the cube is centred and scaled to give the overlap. If unlike covariances alone would part
    the components by that much, they are made more alike first.

    Args:
        overlap: From 1e-6 to 0.9. Clusters are well apart at 0.001, and hard to tell apart at 0.1.
        weights: The components' relative sizes, equal by default.
        equal_covariances: Give every component the same covariance.
    """
    g, dtype = check.whole_number("n_components", n_components, check.MOST_COMPONENTS), default_float()
    p = check.whole_number("n_columns", n_columns, check.MOST_COLUMNS)
    sizes = as_float(np.ones(g) if weights is None else with_shape("weights", weights, (g,)), dtype)
    if not is_traced(sizes) and not (np.isfinite(sizes) & (np.asarray(sizes) > 0)).all():
        raise ValueError(f"weights must be above 0; got {weights!r}.")
    equal = bool(check.one_of("equal_covariances", equal_covariances, (True, False)))
    return _mixture(random_key(key), p, equal, sizes, check.number("overlap", overlap, dtype))
