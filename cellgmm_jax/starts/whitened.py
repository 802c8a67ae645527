"""A start for long, thin clusters, which no distance along the columns can see.

It fits a mixture with one shared covariance to cleaned rows, by classification EM from many seeds. The first metric
is the rows' total covariance, so the result does not depend on how the columns are turned or scaled.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cellgmm_jax.backend.reductions import add_up, first_maximum
from cellgmm_jax.core.components import invert
from cellgmm_jax.core.types import Cells, Columns, Params
from cellgmm_jax.starts.kmedians import draw_rows

_ITERATIONS, _TURNS = 12, 8
_PULL_BACK = 0.55  # of the old direction, taken from the new one to lengthen each turn
_RIDGE = 1e-4  # of the total variances


def _across_a_gap(rows: Cells, total: Float[Array, "p p"], offsets: Float[Array, "tries p"]) -> Float[Array, "tries p"]:
    """Projection pursuit: turn each offset towards a direction in which the rows lie far out on both sides.

    That maximises the mean absolute projection at a variance of 1. It returns one standard deviation that way.
    """
    precision, n = invert(total[None])[0][0], (rows != 0).any(1).sum(dtype=rows.dtype)

    def turn(_: int, offsets: Array) -> Array:
        offsets = jnp.sign(offsets @ precision @ rows.T) @ rows / n - _PULL_BACK * offsets
        return offsets * lax.rsqrt(add_up(offsets @ precision * offsets, 1) + 1e-12)[:, None]

    return lax.fori_loop(0, _TURNS, turn, offsets / 4)


def whitened_start(
    uniforms: Float[Array, "tries G"], x: Cells, eligible: Bool[Array, "G n"], least_variances: Columns | None
) -> Params:
    """`x` has no missing cell in a row that is `eligible` for any component."""
    present, used = eligible.any(0), eligible.any(1)
    n = present.sum(dtype=x.dtype)
    centre = jnp.where(present[:, None], x, 0).sum(0) / n
    rows = jnp.where(present[:, None], x - centre, 0)
    total = rows.T @ rows / n
    total += jnp.diag((0 if least_variances is None else least_variances) + _RIDGE * jnp.diag(total))

    def improve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        means, shared = state[1:]
        slopes = means @ invert(shared)[0]
        merit = slopes @ rows.T - add_up(slopes * means, 2)[..., None] / 2
        members = (first_maximum(jnp.where(eligible, merit, -jnp.inf)) & eligible).astype(x.dtype)
        counts, sums = add_up(members, 2), members @ rows
        means = sums / jnp.maximum(counts, 1)[..., None]
        return counts, means, total - sums.mT @ means / n

    seeds = rows[jax.vmap(draw_rows, (1, 0), 1)(uniforms, eligible.astype(uniforms.dtype))]
    # Every other try begins in a line across a gap, which random seeds seldom find among many columns.
    places = 2.4 * (jnp.arange(len(used), dtype=x.dtype) / jnp.maximum(used.sum(dtype=x.dtype) - 1, 1) - 0.5)
    seeds = seeds.at[::2].set(places[:, None] * _across_a_gap(rows, total, seeds[::2, 0])[:, None] + seeds[::2] / 10)
    first = jnp.zeros(uniforms.shape, x.dtype), seeds, jnp.broadcast_to(total, (len(seeds), *total.shape))
    counts, means, shared = lax.fori_loop(0, _ITERATIONS, improve, first)
    best = jnp.nanargmin(invert(shared)[1])
    weights = jnp.where(used, counts[best] + 1, 0)
    return Params(weights / weights.sum(), means[best] + centre, jnp.tile(shared[best], (len(used), 1, 1)))
