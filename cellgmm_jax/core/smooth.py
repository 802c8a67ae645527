"""The E-step in a form that JAX can differentiate, to any order and in either mode.

The fast kernel's loops have no fixed length, so they cannot be reversed. This inverts each row's reliable
block outright, a tile at a time, and runs only when a derivative is asked for.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cellgmm_jax.core.expectation import Description, Moments, blend
from cellgmm_jax.core.kernel import invert
from cellgmm_jax.core.types import LOG_2PI, Mask, Matrices, Params, T, Table

_ENTRIES_AT_ONCE = 2**20
Inverses = Float[Array, "G rows p p"]


@jax.custom_jvp
def _invert_blocks(covariances: Matrices, reliable: Bool[Array, "rows p"]) -> tuple[Inverses, Float[Array, "G rows"]]:
    """Each row's reliable block inverted and padded with zeros, and the block's log-determinant."""
    block, p = reliable[:, :, None] & reliable[:, None], reliable.shape[1]
    padded = jnp.where(block, covariances[:, None], jnp.eye(p, dtype=covariances.dtype))
    inverses, log_dets = invert(padded.reshape(-1, p, p))
    return jnp.where(block, inverses.reshape(padded.shape), 0), log_dets.reshape(padded.shape[:2])


@_invert_blocks.defjvp
def _invert_blocks_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    inverses, log_dets = _invert_blocks(*primals)
    change = jnp.einsum("gtab,gbc->gtac", inverses, tangents[0]) @ inverses
    return (inverses, log_dets), (-change, jnp.einsum("gtab,gab->gt", inverses, tangents[0]))


def _condition(params: Params, x: Float[Array, "rows p"], reliable: Array) -> tuple[Array, Array, Inverses, Array]:
    """Each row's log-likelihood, responsibilities, inverse blocks, and their products with the centred row."""
    inverses, log_dets = _invert_blocks(params.covariances, reliable)
    centred = jnp.where(reliable, jnp.where(reliable, x, 0) - params.means[:, None], 0)
    score = (inverses * centred[:, :, None]).sum(-1)
    joint = (
        jnp.log(params.weights)[:, None]
        - ((score * centred + LOG_2PI * reliable.astype(x.dtype)).sum(-1) + log_dets) / 2
    )
    return jax.nn.logsumexp(joint, 0), jax.nn.softmax(joint, 0), inverses, score


def _by_tiles(function: Callable[..., T], params: Params, *rows: Array) -> T:
    """Stacked results for tiles of the rows. Each tile is recomputed for a derivative, not stored."""
    n, width = len(rows[0]), max(1, _ENTRIES_AT_ONCE // params.covariances.size)
    if n <= width:
        return jax.tree.map(lambda a: a[None], function(*rows))
    tiles = [jnp.pad(a, [(0, -n % width)] + [(0, 0)] * (a.ndim - 1)).reshape(-1, width, *a.shape[1:]) for a in rows]
    return lax.map(jax.checkpoint(lambda tile: function(*tile)), tiles)


def smooth_moments(table: Table, params: Params, reliable: Mask) -> Moments:
    covariances = params.covariances

    def one_tile(x: Array, reliable: Array, present: Array) -> Moments:
        log_likelihood, responsibilities, inverses, score = _condition(params, x, reliable)
        weights, completed = jnp.where(present, responsibilities, 0), score @ covariances
        counts, weighted = weights.sum(1), weights[..., None] * completed
        explained = covariances @ jnp.einsum("gt,gtab->gab", weights, inverses) @ covariances
        uncertainty = counts[:, None, None] * covariances - explained
        return Moments(
            jnp.where(present, log_likelihood, 0).sum(), counts, weighted.sum(1), weighted.mT @ completed, uncertainty
        )

    return jax.tree.map(lambda a: a.sum(0), _by_tiles(one_tile, params, table.x, reliable, table.present))


def smooth_description(table: Table, params: Params, reliable: Mask, by_label: bool) -> Description:
    covariances = params.covariances

    def one_tile(x: Array, reliable: Array) -> Description:
        log_likelihood, responsibilities, inverses, score = _condition(params, x, reliable)
        own = 1 / jnp.where(reliable, jnp.diagonal(inverses, axis1=2, axis2=3), 1)
        means = params.means[:, None] + score @ covariances - score * own
        explained = (jnp.einsum("gtab,gbc->gtac", inverses, covariances) * covariances[:, None]).sum(2)
        variances = jnp.where(reliable, own, jnp.diagonal(covariances, axis1=1, axis2=2)[:, None] - explained)
        mean, variance = blend(responsibilities, means.mT, variances.mT, by_label)
        return Description(log_likelihood, responsibilities.T, mean.T, variance.T)

    tiles = _by_tiles(one_tile, params, table.x, reliable)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: len(reliable)], tiles)
