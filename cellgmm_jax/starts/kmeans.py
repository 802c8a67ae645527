"""Plain k-means from k-means++ seeds: RobGMM's published start. It is not robust."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from cellgmm_jax.backend.reductions import first_maximum
from cellgmm_jax.core.types import Cells, Columns, Params, Scalar
from cellgmm_jax.starts.kmedians import draw_rows

_ITERATIONS = 30


def kmeans_start(key: PRNGKeyArray, x: Cells, scale: Columns, g: int, n_tries: int) -> Params:
    """Each cluster's share, mean and covariance. Distances are in the units that `scale` restores."""
    present, rows = ~jnp.isnan(x).all(1), jnp.nan_to_num(x)
    metric = jnp.where(jnp.isnan(x), 0, (scale / scale.max()) ** 2)

    def distances(centres: Float[Array, "G p"]) -> Float[Array, "G n"]:
        return ((rows - centres[:, None]) ** 2 * metric).sum(2)

    def add_seed(nearest: Array, job: tuple[Array, Scalar]) -> tuple[Array, Array]:
        first, uniform = job
        seed = rows[draw_rows(uniform, jnp.where(first, present, nearest))]
        return jnp.minimum(nearest, distances(seed[None])[0]), seed

    def members_of(centres: Array) -> Float[Array, "G n"]:
        return (first_maximum(-distances(centres)) & present).astype(x.dtype)

    def improve(_: int, centres: Array) -> Array:
        assigned = members_of(centres)
        counts = assigned @ (metric > 0).astype(x.dtype)
        return jnp.where(counts > 0, assigned @ rows / counts, centres)

    def one_try(uniforms: Array) -> tuple[Array, Scalar]:
        seeds = lax.scan(add_seed, jnp.full_like(x[:, 0], jnp.inf), (jnp.arange(g) == 0, uniforms))[1]
        centres = lax.fori_loop(0, _ITERATIONS, improve, seeds)
        return centres, distances(centres).min(0).sum()

    tries, losses = jax.vmap(one_try)(jax.random.uniform(key, (n_tries, g), jnp.float32))
    centres = tries[losses.argmin()]
    assigned = members_of(centres)
    centred, counts = jnp.nan_to_num(x - centres[:, None]), jnp.maximum(assigned.sum(1), 1)
    return Params(counts / counts.sum(), centres, (assigned[..., None] * centred).mT @ centred / counts[:, None, None])
