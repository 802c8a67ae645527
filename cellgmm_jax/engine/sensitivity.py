"""What derivatives say about a fit: the influence of each cell, and standard errors."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from cellgmm_jax.backend.lapack import cholesky, invert_lower
from cellgmm_jax.backend.reductions import diagonals
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.trees import is_traced
from cellgmm_jax.core.shrinkage import common_covariance, log_prior
from cellgmm_jax.core.smooth import smooth_moments
from cellgmm_jax.core.types import Data, Fit, Params, unbudgeted
from cellgmm_jax.engine import options as check


def call_fit(fit: Callable[..., Fit], key: PRNGKeyArray | None, x: Any, options: dict[str, Any]) -> Fit:
    """Call a fit function, with the key only if it takes one."""
    takes_key = next(iter(inspect.signature(fit).parameters)) != "x"
    return fit(key, x, **options) if takes_key else fit(x, **options)


def cell_influence(
    statistic: Callable[[Fit], Any],
    fit: Callable[..., Fit],
    key: PRNGKeyArray | None,
    x: Float[ArrayLike, "n p"],
    **options: Any,
) -> Float[Array, "*statistic n p"]:
    """The derivative of `statistic(fit(key, x, **options))` with respect to every cell of `x`.

    A missing cell has influence 0, and so does a flagged one unless an eigenvalue bound binds. `key` may be
    None for `fit_cellmcd`.
    """
    return jax.jacrev(lambda x: statistic(call_fit(fit, key, x, options)))(jnp.asarray(check.as_table(x)))


@with_standard_settings
def standard_errors(fit: Fit, x: Float[ArrayLike, "n p"], *, sample_weight: Any = None, labels: Any = None) -> Params:
    """Standard errors of the weights, means and covariances of a fit of `x`, given its mask.

    Pass the `sample_weight` and `labels` that the fit had.

    They come from the curvature of the objective at the fit, and ignore any bound on the eigenvalues. Where
    the objective is not curved like a maximum this raises `ValueError`, or gives NaN under `jit`.
    """
    if not hasattr(fit, "reliable") or fit.reliable.ndim != 2:
        raise ValueError("fit must be one Fit, as fit_cellgmm returns. Map over a batch with jax.vmap.")
    table = check.shaped("x", check.as_table(x), fit.reliable.shape, fit.imputed.dtype)
    errors = _standard_errors(fit, check.as_data(table, sample_weight, labels, len(fit.params.weights)))
    if not is_traced(errors.means) and not np.isfinite(errors.means).all():
        raise ValueError(
            "This fit is not a free maximum, so it has no standard errors. It may not have converged, or a bound "
            "on the eigenvalues binds: raise max_iter or max_ratio, or use fewer components."
        )
    return errors


@jax.jit
@with_standard_settings
def _standard_errors(fit: Fit, data: Data) -> Params:
    x = data.x
    params, (g, p) = fit.params, fit.params.means.shape
    table, (rows, columns) = unbudgeted(x, None, data.weights, data.labels), np.tril_indices(p)
    sd = jnp.sqrt(diagonals(params.covariances))
    origin, unflatten = ravel_pytree(tuple(jnp.zeros(shape, x.dtype) for shape in (g - 1, (g, p), (g, len(rows)))))

    def moved(flat: Array) -> Params:
        """Free coordinates, each in the fit's own scale."""
        logits, shifts, entries = unflatten(flat)
        change = jnp.zeros_like(params.covariances).at[:, rows, columns].set(entries)
        weights = jax.nn.softmax(jnp.log(params.weights) + jnp.pad(logits, (1, 0)))
        return Params(
            weights, params.means + sd * shifts, params.covariances + (change + change.mT) * sd[:, None] * sd[..., None]
        )

    def objective(flat: Array) -> Array:
        return smooth_moments(table, moved(flat), fit.reliable, fit.degrees_of_freedom).log_likelihood + log_prior(
            common_covariance(moved(flat)), fit.shrinkage
        )

    identity = jnp.eye(len(origin), dtype=x.dtype)
    root = cholesky(-lax.map(jax.linearize(jax.grad(objective), origin)[1], identity))
    spread = jax.vmap(jax.linearize(moved, origin)[1])(invert_lower(root))
    return jax.tree.map(lambda a: jnp.sqrt((a**2).sum(0)), spread)
