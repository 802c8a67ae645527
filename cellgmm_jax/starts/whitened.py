"""A partition for long, thin clusters, which no distance along the columns can see.

It fits a mixture with one shared covariance to cleaned rows, by classification EM from many seeds. The first metric
is the rows' total covariance, so the result does not depend on how the columns are turned or scaled.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cellgmm_jax.backend.reductions import add_up, first_maximum
from cellgmm_jax.core.components import invert
from cellgmm_jax.core.settings import DEFAULT
from cellgmm_jax.core.types import Cells
from cellgmm_jax.starts.kmedians import draw_rows


def _across_a_gap(rows: Cells, total: Float[Array, "p p"], offsets: Float[Array, "tries p"]) -> Float[Array, "tries p"]:
    """Projection pursuit: turn each offset towards a direction in which the rows lie far out on both sides.

    That maximises the mean absolute projection at a variance of 1. It returns one standard deviation that way.
    """
    precision, n = invert(total[None])[0][0], (rows != 0).any(1).sum(dtype=rows.dtype)

    def turn(_: int, offsets: Array) -> Array:
        offsets = jnp.sign(offsets @ precision @ rows.T) @ rows / n
        return offsets * lax.rsqrt(add_up(offsets @ precision * offsets, 1) + 1e-12)[:, None]

    return lax.fori_loop(0, DEFAULT.partition_iterations, turn, offsets)


def whitened_partition(
    uniforms: Float[Array, "tries G"], rows: Cells, eligible: Bool[Array, "G n"], total: Float[Array, "p p"]
) -> Float[Array, "G n"]:
    """`rows` are centred, and 0 where they are `eligible` for no component. `total` is their covariance."""
    n, used = eligible.any(0).sum(dtype=rows.dtype), eligible.any(1)

    def improve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        means, shared = state[1:]
        slopes = means @ invert(shared)[0]
        scores = slopes @ rows.T - add_up(slopes * means, 2)[..., None] / 2
        assigned = (first_maximum(jnp.where(eligible, scores, -jnp.inf)) & eligible).astype(rows.dtype)
        sums = assigned @ rows
        means = sums / jnp.maximum(add_up(assigned, 2), 1)[..., None]
        return assigned, means, total - sums.mT @ means / n

    seeds = rows[jax.vmap(draw_rows, (1, 0), 1)(uniforms, eligible.astype(uniforms.dtype))]
    # Every other try begins in a line across a gap, which random seeds seldom find among many columns.
    places = 2.4 * (jnp.arange(len(used), dtype=n.dtype) / jnp.maximum(used.sum(dtype=n.dtype) - 1, 1) - 0.5)
    seeds = seeds.at[::2].set(places[:, None] * _across_a_gap(rows, total, seeds[::2, 0])[:, None] + seeds[::2] / 10)
    nobody = jnp.zeros((len(seeds), *eligible.shape), rows.dtype)
    first = nobody, seeds, jnp.broadcast_to(total, (len(seeds), *total.shape))
    assigned, _, shared = lax.fori_loop(0, DEFAULT.partition_iterations, improve, first)
    return assigned[jnp.nanargmin(invert(shared)[1])]
