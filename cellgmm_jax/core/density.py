"""The density of a row's reliable cells, stated plainly. The fast kernel is tested against it."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float

from cellgmm_jax.core.types import LOG_2PI, Params, Scalar, full_precision

_ENTRIES_AT_ONCE = 2**21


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
    identity = jnp.eye(keep.shape[-1], dtype=centred.dtype)
    factor = jnp.linalg.cholesky(jnp.where(keep[..., None] & keep[..., None, :], covariance, identity))
    white = solve_triangular(factor, centred[..., None].astype(factor.dtype), lower=True)[..., 0]
    log_sd = jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1))
    return -jnp.where(keep, 0.5 * (white**2 + LOG_2PI) + log_sd, 0).sum(-1)


def row_log_likelihood(params: Params, x: Float[Array, "n p"], reliable: Bool[Array, "n p"]) -> Float[Array, "n"]:
    @jax.checkpoint
    def one_row(row: tuple[Array, Array]) -> Scalar:
        densities = jax.vmap(masked_logpdf, (None, None, 0, 0))(*row, params.means, params.covariances)
        return jax.nn.logsumexp(densities + jnp.log(params.weights))

    rows_at_once = max(1, min(len(x), _ENTRIES_AT_ONCE // params.covariances.size))
    return lax.map(one_row, (x, reliable), batch_size=rows_at_once)


@jax.jit
def log_likelihood(params: Params, x: Float[ArrayLike, "n p"], reliable: Bool[ArrayLike, "n p"]) -> Scalar:
    """Mixture log-likelihood of the reliable cells, summed over rows (Zaccaria et al., equation 2)."""
    return row_log_likelihood(params, jnp.atleast_2d(x), jnp.atleast_2d(reliable)).sum()
