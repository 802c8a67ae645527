"""A partition for clusters of unequal size and shape: many small groups by k-means, merged two at a time.

Each merge loses least of a likelihood in which every group has its own covariance (Banfield and Raftery 1993):

    loss of a group of k rows = k (log det of its covariance - 2 log k)
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.lapack import cholesky, eigh
from cellgmm_jax.backend.reductions import add_up, diagonals, first_maximum
from cellgmm_jax.core.settings import DEFAULT
from cellgmm_jax.core.types import Cells
from cellgmm_jax.starts.kmedians import draw_rows

_MOST_AT_ONCE = 2**17  # numbers in the covariances of all the pairs of groups


def _half_whitened(rows: Cells, total: Float[Array, "p p"]) -> Cells:
    """So that k-means cuts thin directions too, without giving noise an equal say (Scrucca and Raftery 2015)."""
    scale = lax.rsqrt(jnp.diag(total))
    values, vectors = eigh(total * jnp.outer(scale, scale))
    return rows @ (scale[:, None] * vectors * values**-0.25)


def _small_groups(uniforms: Float[Array, "K"], rows: Cells, present: Bool[Array, "n"]) -> Float[Array, "K n"]:
    def improve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        means = state[1]
        assigned = (first_maximum(means @ rows.T - add_up(means**2, 1)[:, None] / 2) & present).astype(rows.dtype)
        return assigned, assigned @ rows / jnp.maximum(add_up(assigned, 1), 1)[:, None]

    seeds = rows[draw_rows(uniforms, present.astype(uniforms.dtype))]
    nobody = jnp.zeros((len(seeds), len(rows)), rows.dtype)
    return lax.fori_loop(0, DEFAULT.partition_iterations, improve, (nobody, seeds))[0]


def merged_partition(
    uniforms: Float[Array, "tries G"],
    rows: Cells,
    eligible: Bool[Array, "G n"],
    total: Float[Array, "p p"],
    ridge: Float[Array, "p p"],
) -> Float[Array, "G n"]:
    """`rows` are centred, and 0 where they are `eligible` for no component. `total` is their covariance."""
    (slots, _), p = eligible.shape, rows.shape[1]
    groups = _small_groups(
        uniforms.ravel()[: slots + DEFAULT.spare_groups], _half_whitened(rows, total), eligible.any(0)
    )
    size, counts, sums = len(groups), add_up(groups, 1), groups @ rows
    outer = (groups[:, None] * rows.T) @ rows
    within = (outer.sum(0) - sums.T @ (sums / jnp.maximum(counts, 1)[:, None])) / counts.sum() + ridge
    index = jnp.arange(size, dtype=jnp.int32)

    def loss(unions: Float[Array, "K K"]) -> Float[Array, "K"]:
        k, summed = jnp.maximum(unions @ counts, 1e-6)[:, None, None], (unions @ sums)[..., None]
        scatter = (unions @ outer.reshape(size, -1)).reshape(outer.shape) - summed * summed.mT / k
        # p made-up rows give a group of any size a covariance.
        log_dets = 2 * jnp.log(diagonals(cholesky((scatter + p * within) / (k + p) + ridge))).sum(1)
        return k[:, 0, 0] * (log_dets - 2 * jnp.log(k[:, 0, 0]))

    def losses_with(group: Array, owners: Int[Array, "K"]) -> Float[Array, "K"]:
        return loss(((owners == index[:, None]) | (owners == group)).astype(rows.dtype))

    def step(turn: Array, state: tuple[Int[Array, "K"], Float[Array, "K K"]]) -> tuple[Array, Array]:
        """The first turns only fill in `losses`: of each pair's union, and on the diagonal of each group."""
        owners, losses = state
        own, is_open = jnp.diag(losses), owners == index
        rise = jnp.where(counts == 0, -jnp.inf, jnp.nan_to_num(losses - own - own[:, None], nan=1e30))
        kept, gone = jnp.divmod(
            jnp.where(is_open & is_open[:, None] & (index != index[:, None]), rise, jnp.inf).argmin(), size
        )
        changed = jnp.where(turn < size, turn, kept).astype(jnp.int32)
        owners = jnp.where((turn >= size) & (owners == gone), changed, owners)
        found = losses_with(changed, owners)
        return owners, jnp.where(index == changed, found[:, None], jnp.where(index[:, None] == changed, found, losses))

    first, losses = 0, jnp.zeros((size, size), rows.dtype)
    if paths.on_accelerator() and (size * p) ** 2 <= _MOST_AT_ONCE:  # in a few launches, and not in a turn for each
        first, losses = size, jax.vmap(losses_with, (0, None))(index, index)
    turns = 2 * size - eligible.any(1).sum(dtype=jnp.int32)
    owners = lax.fori_loop(jnp.int32(first), turns, step, (index, losses))[0]
    numbers = (jnp.cumsum(owners == index) - 1)[owners]
    return (numbers == jnp.arange(slots)[:, None]).astype(rows.dtype) @ groups
