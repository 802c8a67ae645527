"""The conditioning kernel: every cell of a tile of rows, given the row's other reliable cells.

It sweeps the precision matrix on each row's m unreliable cells, so a row costs O(p m^2) plus matrix
products. A sweep is a rank-one change, and only its vector is stored. Rows lie on the last axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.core.reductions import add_up, at, batch_max, diagonals, put
from cellgmm_jax.core.types import LOG_2PI, Matrices, Params

Tile = Float[Array, "G p rows"]
Workspace = Float[Array, "steps G p rows"]


class Components(NamedTuple):
    """A mixture as the kernel reads it. Precisions are scaled to a unit diagonal to keep sweeps accurate."""

    log_weights: Float[Array, "G 1"]
    means: Float[Array, "G p 1"]
    unit: Float[Array, "G p 1"]  # each cell's standard deviation given all the others
    precisions: Matrices
    log_dets: Float[Array, "G 1"]  # of the covariances, in those units


class Swept(NamedTuple):
    """The precision after some sweeps. On a swept cell, `diagonal` is minus its conditional variance."""

    vectors: Workspace
    diagonal: Tile
    score: Tile  # the precision times the centred row, swept alongside


class Conditional(NamedTuple):
    """Results for one tile. Cell values are in units of `Components.unit`."""

    log_joint: Float[Array, "G rows"]  # log weight plus log-density of the reliable cells
    residual: Tile  # observed minus expected
    variance: Tile
    completed: Tile  # the centred row, with expectations in its unreliable cells
    vectors: Workspace
    rank: Int[Array, "p rows"]  # an unreliable cell's place in its row, from 1; 0 if reliable


def invert(covariances: Matrices) -> tuple[Matrices, Float[Array, "G"]]:
    """Precisions, and the log-determinants of the covariances; NaN unless they are positive definite.

    Gauss-Jordan elimination: at these sizes it is as fast as a Cholesky factor, and far less to compile.
    """
    index = jnp.arange(covariances.shape[-1])

    def eliminate(k: int, state: tuple[Matrices, Array]) -> tuple[Matrices, Array]:
        matrices, log_dets = state
        in_row, in_column = (index == k)[:, None], index == k
        row = lax.dynamic_slice_in_dim(matrices, k, 1, axis=1, allow_negative_indices=False)
        pivot = lax.dynamic_slice_in_dim(row, k, 1, axis=2, allow_negative_indices=False)
        row = jnp.where(in_column, -1, row)
        return jnp.where(in_row | in_column, 0, matrices) - row.mT * row / pivot, log_dets + jnp.log(pivot[:, 0, 0])

    swept, log_dets = lax.fori_loop(0, len(index), eliminate, (covariances, jnp.zeros_like(covariances[:, 0, 0])))
    return -swept, log_dets


def prepare(params: Params) -> Components:
    precisions, log_dets = invert(params.covariances)
    unit = lax.rsqrt(diagonals(precisions))[..., None]
    return Components(
        jnp.log(params.weights)[:, None],
        params.means[..., None],
        unit,
        precisions * unit * unit.mT,
        log_dets[:, None] - 2 * jnp.log(unit).sum(1),
    )


def over_cells(a: Float[Array, "G p rows"]) -> Float[Array, "G 1 rows"]:
    return add_up(a, 1)[:, None]


def swept_column(
    components: Components, vectors: Workspace, steps: int | Array, pivot: Array, signs: Array | None
) -> Tile:
    """Each row's pivot column after `steps` sweeps. `pivot` is one-hot; `signs` marks reversed sweeps."""

    def subtract(m: int, column: Tile) -> Tile:
        vector = at(vectors, m)
        weight = over_cells(vector * pivot)
        return column - vector * (weight if signs is None else weight * at(signs, m))

    g, p, _ = components.precisions.shape
    if pivot.ndim == 2:
        column = (components.precisions.reshape(g * p, p) @ pivot).reshape(g, p, -1)
    else:
        column = components.precisions @ pivot
    return lax.fori_loop(0, steps, subtract, column)


def condition(
    components: Components, x: Float[Array, "p rows"], reliable: Bool[Array, "p rows"], workspace: Workspace
) -> Conditional:
    """Condition every component on each row's reliable cells. `x` must be finite."""
    p = len(x)
    rank = (jnp.tri(p, dtype=x.dtype) @ (~reliable).astype(x.dtype)) * ~reliable
    centred = (x - components.means) / components.unit
    kept = jnp.where(reliable, centred, 0)

    def sweep(k: int, state: tuple[Swept, Array]) -> tuple[Swept, Array]:
        (vectors, diagonal, score), log_det = state
        pivot = (rank == k + 1).astype(x.dtype)
        column = swept_column(components, vectors, k, pivot, None)
        size = over_cells(column * pivot) + (1 - pivot.sum(0))  # 1 in rows with no k-th unreliable cell
        scale = lax.rsqrt(size)
        vector = (column - pivot) * scale
        score = score - vector * (over_cells(score * pivot) * scale)
        return Swept(put(vectors, k, vector), diagonal - vector**2 - 2 * pivot, score), log_det + jnp.log(size)

    start = Swept(workspace, jnp.ones_like(kept), components.precisions @ kept), jnp.zeros_like(kept[:, :1])
    (vectors, diagonal, score), log_det = lax.fori_loop(0, _depth(rank), sweep, start)
    constants = jnp.log(components.unit[..., 0]) + LOG_2PI / 2
    log_density = -0.5 * ((over_cells(score * kept) + log_det)[:, 0] + components.log_dets)
    return Conditional(
        log_joint=components.log_weights + log_density - constants @ reliable.astype(x.dtype),
        residual=jnp.where(reliable, score / diagonal, centred + score),
        variance=jnp.where(reliable, 1 / diagonal, -diagonal),
        completed=jnp.where(reliable, kept, -score),
        vectors=vectors,
        rank=rank,
    )


def _depth(rank: Array) -> Int[Array, ""]:
    return batch_max(lax.stop_gradient(rank).max().astype(jnp.int32))


def covariance_factor(conditional: Conditional, k: int | Array) -> Tile:
    """The k-th of the vectors whose outer products sum to the covariance of a row's unreliable cells."""
    vector, rank = at(conditional.vectors, k), conditional.rank
    pivot = rank == k + 1
    # The pivot's entry is (d - 1) / sqrt(d) for a pivot of size d; the factor needs -1 / sqrt(d).
    half = over_cells(vector * pivot) / 2
    return jnp.where(pivot, half - jnp.sqrt(half**2 + 1), jnp.where((rank > 0) & (rank <= k), vector, 0))


def expected_scatter(conditional: Conditional, weights: Float[Array, "G rows"]) -> tuple[Matrices, Matrices]:
    """Weighted sums over rows of the completed outer products, and of the conditional covariances."""

    def add(k: int, total: Matrices) -> Matrices:
        factor = covariance_factor(conditional, k)
        return total + (factor * weights[:, None]) @ factor.mT

    outer = (conditional.completed * weights[:, None]) @ conditional.completed.mT
    return outer, lax.fori_loop(0, _depth(conditional.rank), add, jnp.zeros_like(outer))


def posterior(conditional: Conditional) -> tuple[Float[Array, "G rows"], Float[Array, "rows"]]:
    """Responsibilities, and each row's log-likelihood."""
    peak = conditional.log_joint.max(0)
    odds = jnp.exp(conditional.log_joint - peak)
    return odds / odds.sum(0), peak + jnp.log(odds.sum(0))
