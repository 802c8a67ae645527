"""Starts for an ensemble of mixtures: k-means for every member at once."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cellgmm_jax.backend.reductions import add_up
from cellgmm_jax.core.ensemble import Membership, member_peak
from cellgmm_jax.starts.kmedians import draw_rows

_ITERATIONS = 6


def kmeans_shares(
    uniforms: Float[Array, "G"], features: Float[Array, "n d"], weights: Float[Array, "n"], membership: Membership
) -> Bool[Array, "G n"]:
    """Each row's cluster in each member, from k-means++ seeds.

    Rows are drawn by their cumulative weight, so a row of weight 2 acts as that row twice in a row.
    """
    lengths, used = add_up(features**2, 1), membership.any(0)
    is_first = (membership & (jnp.cumsum(membership, 1) == 1)).any(0)

    def add_seed(nearest: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
        uniform, first = slot
        # The cap keeps a far row from being drawn for certain.
        seed = features[
            draw_rows(
                uniform,
                weights * jnp.where(first, 1, jnp.minimum(nearest, 4 * lengths @ weights / weights.sum()) + 1e-9),
            )
        ]
        distance = jnp.maximum(lengths - 2 * features @ seed + seed @ seed, 0)
        return jnp.where(first, distance, jnp.minimum(nearest, distance)), seed

    def improve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        centres = state[0]
        # The last term parts seeds that coincide.
        merit = (
            centres @ features.T
            - (add_up(centres**2, 1) / 2 + 1e-4 * jnp.arange(len(centres), dtype=centres.dtype))[:, None]
        )
        chosen = (merit == member_peak(membership, merit)) & used[:, None]
        shares = chosen * weights
        return shares @ features / jnp.maximum(add_up(shares, 1), 1e-9)[:, None], chosen

    seeds = lax.scan(add_seed, lengths, (uniforms.astype(features.dtype), is_first))[1]
    return lax.fori_loop(0, _ITERATIONS, improve, (seeds, jnp.zeros((len(seeds), len(features)), bool)))[1]
