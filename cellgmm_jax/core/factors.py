"""The accelerator's forms of the kernel: what `sweeps` finds, from a Cholesky factor and with no loop.

With P the precision, M a row's unreliable cells and y the centred row with 0 in M, let P_MM = L L'. Then

    V = inverse(L) P_M.  in the kept cells, and -inverse(L) in M          u = inverse(L) (P y)_M
    the diagonal of A is 1 - (the sum of V^2) in the kept cells, and -(the sum of V^2) in M
    the score is P y - V' u in the kept cells, and -V' u in M

The covariance of the cells in M is inverse(P_MM). Both forms return it, in the place of the sweeps' vectors.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from cellgmm_jax.backend.lapack import cholesky, invert_lower
from cellgmm_jax.backend.reductions import diagonals, gather
from cellgmm_jax.core.sweeps import Swept, Tile
from cellgmm_jax.core.types import Matrices

UNROLLED_DEPTH = 8  # the most unreliable cells of a row that `unrolled` takes

Ranks = Float[Array, "p rows"]  # an unreliable cell's place in its row, from 1; 0 if reliable


def _less_products(total: Any, left: list[Array], right: list[Array]) -> Array:
    return total - sum(a * b for a, b in zip(left, right, strict=False))


def _spread_over_cells(by_rank: Float[Array, "G depth depth rows"], rank: Ranks) -> Float[Array, "p G p rows"]:
    """0 for a reliable cell. XLA fuses this into the sum over rows, and so never stores it."""
    g, depth, _, n = by_rank.shape
    place = jnp.maximum(rank.astype(jnp.int32) - 1, 0)
    component, row = jnp.arange(g, dtype=jnp.int32)[:, None, None], jnp.arange(n, dtype=jnp.int32)
    index = ((component * depth + place[:, None, None]) * depth + place) * n + row
    by_rank = lax.optimization_barrier(by_rank)  # or XLA would compute an entry again for each pair that reads it
    return jnp.where((rank[:, None, None] > 0) & (rank > 0), gather(by_rank, index), 0)


def unrolled(precisions: Matrices, kept: Tile, rank: Ranks) -> Swept:
    """Each entry of L is an array over the components and rows, so XLA fuses the factorisation into a few kernels."""
    (g, p, _), depth = precisions.shape, min(len(rank), UNROLLED_DEPTH)
    # A row with fewer unreliable cells fills its places with made-up ones, unrelated to any other.
    size, index, is_kept = p + depth, jnp.arange(p, dtype=jnp.int32)[:, None], rank == 0
    padded = jnp.pad(precisions, ((0, 0), (0, depth), (0, depth)))
    places = jnp.arange(depth, dtype=jnp.int32)[:, None, None]
    pivots = rank == (places + 1).astype(rank.dtype)
    cells = jnp.where(pivots, index, p + places).min(1)
    score = precisions @ kept
    pivot_scores = jnp.where(pivots[:, None], score, 0).sum(2, keepdims=True)
    padded, pivot_scores = lax.optimization_barrier((padded, pivot_scores))  # each is read many times

    def entry(row: Array, column: Array) -> Array:
        """By one flat index: a gather along an axis would be stored and then transposed."""
        first = jnp.arange(g, dtype=jnp.int32)[:, None, None] * size
        return gather(padded, (first + row) * size + column)

    lower: list[list[Array]] = []  # the rows of L, without the diagonal
    scales: list[Array] = []  # 1 over that diagonal
    vectors: list[Array] = []  # the rows of V
    inverse: list[Array] = []  # the rows of inverse(L)
    whitened: list[Array] = []  # u
    log_det = jnp.zeros_like(kept[:, :1])
    for k in range(depth):
        row: list[Array] = []
        for m in range(k):
            row.append(_less_products(entry(cells[k], cells[m]), row, lower[m]) * scales[m])
        pivot = _less_products(jnp.ones_like(log_det), row, row)
        scale, log_det = lax.rsqrt(pivot), log_det + jnp.log(pivot)
        column = jnp.where(is_kept, entry(cells[k], index), -pivots[k].astype(kept.dtype))
        inverse.append(_less_products((places[:, 0] == k).astype(kept.dtype), row, inverse) * scale)
        vectors.append(_less_products(column, row, vectors) * scale)
        whitened.append(_less_products(pivot_scores[k], row, whitened) * scale)
        lower.append(row)
        scales.append(scale)
    diagonal = _less_products(is_kept.astype(kept.dtype), vectors, vectors)
    score = _less_products(jnp.where(is_kept, score, 0), vectors, whitened)
    # Without the barrier XLA would store all of V, to compute these two again in each kernel that reads them.
    diagonal, score, log_det = lax.optimization_barrier((diagonal, score, log_det))
    covariance = _spread_over_cells(functools.reduce(jnp.add, (a[:, :, None] * a[:, None] for a in inverse)), rank)
    return Swept(vectors=covariance, diagonal=diagonal, score=score, log_det=log_det)


def masked(precisions: Matrices, kept: Tile, rank: Ranks) -> Swept:
    """For rows of any depth, by a p x p factor for each row and component. It moves some 25 times the bytes."""
    dropped = (rank > 0).T
    block = dropped[:, :, None] & dropped[:, None]
    roots = cholesky(jnp.where(block, precisions[:, None], np.eye(len(rank), dtype=kept.dtype)))
    factors = jnp.where(block, invert_lower(roots), 0)
    vectors = jnp.where(dropped[:, None], -factors, jnp.einsum("grab,gbc->grac", factors, precisions))
    score = precisions @ kept
    whitened = jnp.einsum("grab,gbr->gra", factors, score)
    return Swept(
        vectors=jnp.einsum("grka,grkb->agbr", factors, factors),
        diagonal=(rank == 0) - (vectors**2).sum(2).mT,
        score=jnp.where(rank == 0, score, 0) - jnp.einsum("grab,gra->gbr", vectors, whitened),
        log_det=2 * jnp.log(diagonals(roots)).sum(-1)[:, None],
    )
