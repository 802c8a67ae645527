"""The sweep operator on a precision matrix, for a tile of rows at once. Rows lie on the last axis.

Let A begin as the precision P, and s as P y for the centred row y. To *sweep* cell j, with pivot size a = |A_jj|,
basis vector e and direction +1 (to drop the cell) or -1 (to take it back):

    v = (A e - direction e) / sqrt(a)
    A <- A - direction (v v' + 2 e e')
    s <- s - direction v s_j / sqrt(a)

The first line gives v_j = direction (a - 1) / sqrt(a), so the second leaves A_jj = -direction / a. With the cells
M swept and the others K kept:

    kept cell j:   A_jj = 1 / Var(y_j | y_K without j)     s_j / A_jj = y_j - E(y_j | y_K without j)
    swept cells:   A_MM = -Cov(y_M | y_K)                  s_j = y_j - E(y_j | y_K), for the y_j that s began with
    sum over K of s_j y_j is the squared Mahalanobis distance of y_K
    log det Cov(y_K) = log det Cov(y) + the sum of log a over the sweeps

Only each v and the diagonal of A are stored, so m sweeps cost O(p m^2) a row.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.reductions import add_up, at, put
from cellgmm_jax.core.types import Matrices

Tile = Float[Array, "G p rows"]
PerRow = Float[Array, "G 1 rows"]
Workspace = Float[Array, "steps G p rows"]

_WIDEST_PRODUCT = 40  # with more columns, a pivot's column is fetched by its index and not by a one-hot product


class Swept(NamedTuple):
    vectors: Workspace  # v, for each sweep so far
    diagonal: Tile  # of A
    score: Tile  # s
    log_det: PerRow  # the sum of log a


def over_cells(a: Tile) -> PerRow:
    return add_up(a, 1)[:, None]


def unswept(precisions: Matrices, centred: Tile, workspace: Workspace) -> Swept:
    return Swept(
        vectors=workspace,
        diagonal=jnp.ones_like(centred),
        score=precisions @ centred,
        log_det=jnp.zeros_like(centred[:, :1]),
    )


def _precision_column(precisions: Matrices, pivot: Array) -> Tile:
    g, p, _ = precisions.shape
    if p > _WIDEST_PRODUCT:
        pivot = jnp.broadcast_to(pivot, (g, *pivot.shape[-2:]))
        index = add_up(pivot * lax.iota(pivot.dtype, p)[:, None], 1).astype(jnp.int32)
        return precisions.at[jnp.arange(g)[:, None], index].get(mode="promise_in_bounds").mT * over_cells(pivot)
    return (precisions.reshape(g * p, p) @ pivot).reshape(g, p, -1) if pivot.ndim == 2 else precisions @ pivot


def _current_column(precisions: Matrices, vectors: Workspace, steps: Array, pivot: Array, signs: Array | None) -> Tile:
    """A e after `steps` sweeps, but for the 2 e e' terms, which touch only the pivot's own entry."""
    column = _precision_column(precisions, pivot)
    if paths.on_accelerator() and signs is not None:
        is_taken = jnp.arange(len(vectors)) < steps  # the workspace's other vectors are left from the last tile
        vectors = jnp.where(is_taken[:, None, None, None], vectors, 0)
        return column - (vectors * (signs * (vectors * pivot).sum(2, keepdims=True))).sum(0)

    def subtract(m: int, column: Tile) -> Tile:
        vector = at(vectors, m)
        weight = over_cells(vector * pivot)
        return column - vector * (weight if signs is None else weight * at(signs, m))

    return lax.fori_loop(0, steps, subtract, column)


def sweep(precisions: Matrices, state: Swept, step: Array, pivot: Array, signs: Array | None = None) -> Swept:
    """Sweep the cell that the one-hot `pivot` marks in each row. A row with none is left as it is.

    `signs` holds each step's direction, this one's included; without it, every sweep drops its cell.
    """
    direction = 1 if signs is None else at(signs, step)
    size = over_cells(pivot * jnp.abs(state.diagonal))
    size = jnp.where(size == 0, 1, size)
    scale = lax.rsqrt(size)
    vector = (_current_column(precisions, state.vectors, step, pivot, signs) - direction * pivot) * scale
    vectors = put(state.vectors, step, vector)
    if not paths.on_accelerator():
        vector = at(vectors, step)  # read back, or XLA would compute it again for each use
    pivot_score = over_cells(state.score * pivot)
    return Swept(
        vectors=vectors,
        diagonal=state.diagonal - direction * (vector**2 + 2 * pivot),
        score=state.score - vector * (direction * pivot_score * scale),
        log_det=state.log_det + jnp.log(size),
    )
