"""sclust: a Gaussian mixture that snips a fixed number of cells (Farcomeni 2014, Technometrics 56)."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from cellgmm_jax import Fit, Params, Status
from cellgmm_jax.backend.order import quantile
from cellgmm_jax.core.components import prepare
from cellgmm_jax.core.constraints import constrain
from cellgmm_jax.core.expectation import expect
from cellgmm_jax.core.types import Cells, Mask, Responsibilities, unbudgeted
from cellgmm_jax.starts.kmeans import kmeans_start
from cellgmm_jax.starts.kmedians import draw_rows
from experiments.rivals.mixtures import fit_from_params

_TEMPERATURE = 0.1  # a swap that loses L is accepted in iteration t with probability t ** (-L / _TEMPERATURE)


def _from_kept_cells(x: Cells, kept: Mask, shares: Responsibilities, max_ratio: ArrayLike) -> Params:
    """Snipped cells are left out and not imputed, so each covariance comes from the rows that have both its cells."""
    weights, ones = shares.T[..., None] * kept, kept.astype(x.dtype)
    means = (weights * jnp.where(kept, x, 0)).sum(1) / jnp.maximum(weights.sum(1), 1e-9)
    centred = jnp.where(kept, x - means[:, None], 0)
    covariances = (weights * centred).mT @ centred / jnp.maximum(weights.mT @ ones, 1e-9)
    counts = shares.sum(0)
    return Params(
        counts / counts.sum(), means, constrain(covariances, counts, jnp.asarray(max_ratio), jnp.asarray(1e-12))
    )


def fit_sclust(
    key: PRNGKeyArray, x: Cells, n_components: int, trim: float = 0.25, max_ratio: float = 12.0, iterations: int = 100
) -> Fit:
    """It begins by snipping both tails of each column, `trim` in all. Each iteration takes an EM step and proposes
    that a snipped cell and a kept one trade places, by simulated annealing. It imputes nothing.
    """
    table, keys = unbudgeted(x), jax.random.split(key)
    first = (x >= quantile(x.T, trim / 2)) & (x <= quantile(x.T, 1 - trim / 2))
    start = kmeans_start(keys[0], jnp.where(first, x, jnp.nan), jnp.ones_like(x[0]), n_components, 10)
    start = start._replace(
        covariances=constrain(start.covariances, start.weights, jnp.asarray(max_ratio), jnp.asarray(1e-12))
    )

    def iterate(state: tuple[Params, Mask], turn: tuple[Array, Array]) -> tuple[tuple[Params, Mask], None]:
        (params, kept), (number, uniforms) = state, turn
        either = jnp.stack([kept, table.observed & ~kept]).reshape(2, -1)
        cells = jax.vmap(draw_rows)(uniforms[:2], either.astype(x.dtype))
        proposed = kept.ravel().at[cells].set(jnp.array([False, True])).reshape(kept.shape)
        moments, shares = lax.map(lambda mask: expect(table, prepare(params), mask), jnp.stack([kept, proposed]))
        gain = jnp.diff(moments.log_likelihoods.sum(1))[0]
        accepted = either[1].any() & (jnp.log(uniforms[2]) < gain * jnp.log(number + 2) / _TEMPERATURE)
        kept = jnp.where(accepted, proposed, kept)
        return (_from_kept_cells(x, kept, shares[accepted.astype(int)], max_ratio), kept), None

    turns = jnp.arange(iterations), jax.random.uniform(keys[1], (iterations, 3))
    params, kept = lax.scan(iterate, (start, first), turns)[0]
    status = jnp.where(jnp.isfinite(params.covariances).all(), Status.CONVERGED, Status.NON_FINITE)
    return fit_from_params(x, params, kept, kept, status, imputes=False)
