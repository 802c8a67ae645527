"""The density of a row's reliable cells, stated plainly. The fast kernel is tested against it."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from cellgmm_jax.backend.compiling import full_precision
from cellgmm_jax.backend.lapack import cholesky, invert_lower
from cellgmm_jax.backend.reductions import diagonals
from cellgmm_jax.core.types import LOG_2PI, Cells, Mask, Params, Scalar

_ENTRIES_AT_ONCE = 2**20


@full_precision
def masked_logpdf(
    x: Float[ArrayLike, "*rows p"],
    reliable: Bool[ArrayLike, "*rows p"],
    mean: Float[ArrayLike, "p"],
    covariance: Float[ArrayLike, "p p"],
) -> Float[Array, "*rows"]:
    """Gaussian log-density of the reliable cells of each row; 0 for a row that has none.

    Cells that are NaN or not reliable leave no trace in the value or in any derivative.
    """
    keep = jnp.asarray(reliable, bool) & ~jnp.isnan(x)
    centred = jnp.where(keep, jnp.where(keep, x, 0) - jnp.asarray(mean), 0)
    p = centred.shape[-1]
    rows = centred.reshape(-1, p), jnp.broadcast_to(keep, centred.shape).reshape(-1, p)
    return _centred_logpdf(*rows, jnp.asarray(covariance)).reshape(centred.shape[:-1])


@jax.jit
def _centred_logpdf(centred: Cells, keep: Mask, covariance: Float[Array, "p p"]) -> Float[Array, "n"]:
    @jax.checkpoint
    def one_row(centred: Array, keep: Array) -> Scalar:
        identity = jnp.eye(len(keep), dtype=centred.dtype)
        factor = cholesky(jnp.where(keep[:, None] & keep, covariance, identity))
        white = invert_lower(factor) @ centred.astype(factor.dtype)
        return -jnp.where(keep, 0.5 * (white**2 + LOG_2PI) + jnp.log(diagonals(factor)), 0).sum()

    return lax.map(lambda row: one_row(*row), (centred, keep), batch_size=max(1, _ENTRIES_AT_ONCE // covariance.size))


@jax.jit
def log_likelihood(params: Params, x: Float[ArrayLike, "n p"], reliable: Bool[ArrayLike, "n p"]) -> Scalar:
    """Mixture log-likelihood of the reliable cells, summed over rows (Zaccaria et al., equation 2)."""
    rows = jnp.atleast_2d(x), jnp.atleast_2d(reliable)
    densities = lax.map(lambda component: masked_logpdf(*rows, *component), (params.means, params.covariances))
    return jax.nn.logsumexp(densities.T + jnp.log(params.weights), -1).sum()
