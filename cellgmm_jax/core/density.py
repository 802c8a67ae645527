"""The density of a row's reliable cells, stated plainly. The fast kernel is tested against it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from cellgmm_jax.backend.lapack import cholesky, invert_lower
from cellgmm_jax.backend.reductions import diagonals
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.core.arguments import as_numbers, as_params, fitting
from cellgmm_jax.core.types import LOG_2PI, Cells, Mask, Params, Scalar

_ENTRIES_AT_ONCE = 2**20


def _broadcastable(**named: Any) -> list[Array]:
    """They must fit the rows of the first, which has its columns last."""
    arrays, shape = [jnp.asarray(as_numbers(name, value)) for name, value in named.items()], ()
    for name, values in zip(named, arrays, strict=True):
        try:
            shape = np.broadcast_shapes(shape, values.shape)  # type: ignore[assignment]
        except ValueError:
            raise ValueError(f"{name} has shape {values.shape}, which does not fit x, of shape {shape}.") from None
    if not shape:
        raise ValueError("x must be a row or a table; got a single number.")
    return arrays


@with_standard_settings
def masked_logpdf(
    x: Float[ArrayLike, "*rows p"],
    reliable: Bool[ArrayLike, "*rows p"],
    mean: Float[ArrayLike, "p"],
    covariance: Float[ArrayLike, "p p"],
) -> Float[Array, "*rows"]:
    """Gaussian log-density of the reliable cells of each row; 0 for a row that has none.

    Cells that are NaN or not reliable leave no trace in the value or in any derivative.
    """
    cells, mask, centre = _broadcastable(x=x, reliable=reliable, mean=mean)
    keep = mask.astype(bool) & ~jnp.isnan(cells)
    centred = jnp.where(keep, jnp.where(keep, cells, 0) - centre, 0)
    p = centred.shape[-1]
    covariance = fitting("covariance", covariance, (p, p))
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


@with_standard_settings
def log_likelihood(params: Params, x: Float[ArrayLike, "n p"], reliable: Bool[ArrayLike, "n p"]) -> Scalar:
    """Mixture log-likelihood of the reliable cells, summed over rows (Zaccaria et al., equation 2)."""
    cells, mask = map(jnp.atleast_2d, _broadcastable(x=x, reliable=reliable))
    fields = [getattr(params, name) for name in Params._fields] if hasattr(params, "means") else params
    return _log_likelihood(as_params("params", fields, cells.shape[-1]), cells, mask)


@jax.jit
def _log_likelihood(params: Params, x: Cells, reliable: Mask) -> Scalar:
    densities = lax.map(lambda component: masked_logpdf(x, reliable, *component), (params.means, params.covariances))
    return jax.nn.logsumexp(densities.T + jnp.log(params.weights), -1).sum()
