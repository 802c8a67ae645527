"""The E-step in a form that JAX can differentiate, to any order and in either mode.

The fast kernel's loops have no fixed length, so they cannot be reversed. This inverts each row's reliable
block outright, a tile at a time, and runs only when a derivative is asked for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cellgmm_jax.backend.reductions import diagonals
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.trees import T
from cellgmm_jax.core.components import invert
from cellgmm_jax.core.expectation import Description, Moments, blend, inflation
from cellgmm_jax.core.tails import precision_weights, student_tails, tail
from cellgmm_jax.core.tiles import label_prior
from cellgmm_jax.core.types import LOG_2PI, Cells, Mask, Matrices, Params, Table

_ENTRIES_AT_ONCE = 2**20
Inverses = Float[Array, "G rows p p"]
ByCell = Float[Array, "G rows p"]


@jax.custom_jvp
def _invert_blocks(covariances: Matrices, reliable: Bool[Array, "rows p"]) -> tuple[Inverses, Float[Array, "G rows"]]:
    """Each row's reliable block inverted and padded with zeros, and the block's log-determinant."""
    block, p = reliable[:, :, None] & reliable[:, None], reliable.shape[1]
    padded = jnp.where(block, covariances[:, None], jnp.eye(p, dtype=covariances.dtype))
    inverses, log_dets = invert(padded.reshape(-1, p, p))
    return jnp.where(block, inverses.reshape(padded.shape), 0), log_dets.reshape(padded.shape[:2])


@_invert_blocks.defjvp
@with_standard_settings
def _invert_blocks_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    inverses, log_dets = _invert_blocks(*primals)
    change = jnp.einsum("gtab,gbc->gtac", inverses, tangents[0]) @ inverses
    return (inverses, log_dets), (-change, jnp.einsum("gtab,gab->gt", inverses, tangents[0]))


class _Conditioned(NamedTuple):
    log_likelihood: Float[Array, "rows"]
    responsibilities: Float[Array, "G rows"]
    inverses: Inverses
    score: Float[Array, "G rows p"]  # the inverse blocks times the centred rows
    distance: Float[Array, "G rows"]
    precision_weights: Float[Array, "G rows"]
    joint: Float[Array, "G rows"]  # log weight plus log-density


def _condition(params: Params, freedom: Array | None, x: Array, reliable: Array, labels: Array | None) -> _Conditioned:
    (g, p), k = params.means.shape, reliable.sum(1, dtype=jnp.int32)
    inverses, log_dets = _invert_blocks(params.covariances, reliable)
    centred = jnp.where(reliable, jnp.where(reliable, x, 0) - params.means[:, None], 0)
    score = (inverses * centred[:, :, None]).sum(-1)
    distance = (score * centred).sum(-1)
    tails = None if freedom is None else student_tails(jnp.broadcast_to(freedom, (g,)), p)
    joint = jnp.log(params.weights)[:, None] - (LOG_2PI * k.astype(x.dtype) + log_dets) / 2 + tail(tails, distance, k)
    if labels is not None:
        joint += label_prior(labels, g, joint.dtype)
    log_likelihood, responsibilities = jax.nn.logsumexp(joint, 0), jax.nn.softmax(joint, 0)
    return _Conditioned(
        log_likelihood=log_likelihood,
        responsibilities=responsibilities,
        inverses=inverses,
        score=score,
        distance=distance,
        precision_weights=precision_weights(tails, distance, k),
        joint=joint,
    )


def derivative_numbers(n: int, p: int, g: int) -> int:
    """Held by a derivative of `smooth_moments`: about four copies of a tile's inverses."""
    return 4 * min(n * g * p * p, max(g * p * p, _ENTRIES_AT_ONCE))


def _by_tiles(function: Callable[..., T], params: Params, *rows: Any) -> T:
    """Stacked results for tiles of the rows. Each tile is recomputed for a derivative, not stored."""
    n, width = len(rows[0]), max(1, _ENTRIES_AT_ONCE // params.covariances.size)
    if n <= width:
        return jax.tree.map(lambda a: a[None], function(*rows))

    def tiled(a: Array) -> Array:
        return jnp.pad(a, [(0, -n % width)] + [(0, 0)] * (a.ndim - 1)).reshape(-1, width, *a.shape[1:])

    return lax.map(jax.checkpoint(lambda tile: function(*tile)), jax.tree.map(tiled, rows))


def smooth_moments(table: Table, params: Params, reliable: Mask, freedom: Array | None = None) -> Moments:
    covariances = params.covariances

    def one_tile(x: Array, reliable: Array, row_weights: Array, labels: Array | None) -> Moments:
        rows = _condition(params, freedom, x, reliable, labels)
        weights, completed = row_weights * rows.responsibilities, rows.score @ covariances
        counts, masses = weights.sum(1), weights * rows.precision_weights
        weighted = masses[..., None] * completed
        explained = covariances @ jnp.einsum("gt,gtab->gab", weights, rows.inverses) @ covariances
        uncertainty = counts[:, None, None] * covariances - explained
        log_likelihoods = weights @ jnp.where(row_weights > 0, rows.log_likelihood, 0)
        return Moments(
            log_likelihoods=log_likelihoods,
            counts=counts,
            masses=masses.sum(1),
            sums=weighted.sum(1),
            outer=weighted.mT @ completed,
            uncertainty=uncertainty,
        )

    row_weights = jnp.where(table.present, 1 if table.weights is None else table.weights, 0).astype(table.x.dtype)
    return jax.tree.map(lambda a: a.sum(0), _by_tiles(one_tile, params, table.x, reliable, row_weights, table.labels))


def _cell_moments(params: Params, rows: _Conditioned, reliable: Array) -> tuple[ByCell, ByCell]:
    """Each cell's mean and variance under each Gaussian, given the row's other reliable cells."""
    covariances, own = params.covariances, 1 / jnp.where(reliable, diagonals(rows.inverses), 1)
    means = params.means[:, None] + rows.score @ covariances - rows.score * own
    explained = (jnp.einsum("gtab,gbc->gtac", rows.inverses, covariances) * covariances[:, None]).sum(2)
    return means, jnp.where(reliable, own, diagonals(covariances)[:, None] - explained)


def _untiled(tiles: T, n: int) -> T:
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:n], tiles)


def smooth_description(
    table: Table, params: Params, reliable: Mask, freedom: Array | None, by_label: bool
) -> Description:
    def one_tile(x: Array, reliable: Array, labels: Array | None) -> Description:
        rows = _condition(params, freedom, x, reliable, labels)
        means, variances = _cell_moments(params, rows, reliable)
        if freedom is not None:
            others = rows.distance[..., None] - rows.score**2 * variances  # an unreliable cell's score is 0
            variances *= inflation(freedom, others, reliable.sum(1, jnp.int32, keepdims=True) - reliable)
        mean, variance = blend(rows.responsibilities, means.mT, variances.mT, by_label)
        return Description(
            log_likelihood=rows.log_likelihood,
            responsibilities=rows.responsibilities.T,
            predictions=mean.T,
            variances=variance.T,
        )

    return _untiled(_by_tiles(one_tile, params, table.x, reliable, table.labels), len(reliable))


def smooth_surprise(table: Table, params: Params, reliable: Mask) -> Cells:
    """`evidence.mixture_surprise`, for Gaussian components."""

    def one_tile(x: Array, reliable: Array) -> Cells:
        rows = _condition(params, None, x, reliable, None)
        means, variances = _cell_moments(params, rows, reliable)
        own = (LOG_2PI + jnp.log(variances) + (jnp.where(jnp.isnan(x), 0, x) - means) ** 2 / variances) / 2
        dropping = jnp.where(reliable, 1, -1).astype(x.dtype)
        return dropping * (jax.nn.logsumexp(rows.joint[..., None] + dropping * own, 0) - rows.log_likelihood[:, None])

    return _untiled(_by_tiles(one_tile, params, table.x, reliable), len(reliable))
