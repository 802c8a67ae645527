"""The conditioning kernel: every cell of a tile of rows, given the row's other reliable cells.

`sweeps` states the identities. A CPU sweeps each row's unreliable cells in turn; an accelerator gets the same
quantities from `factors`, with no loop.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.loops import batch_max
from cellgmm_jax.backend.reductions import add_up, at, count, first_maximum, stored
from cellgmm_jax.core import factors
from cellgmm_jax.core.components import Components
from cellgmm_jax.core.settings import DEFAULT
from cellgmm_jax.core.sweeps import Swept, Tile, Workspace, over_cells, sweep, unswept
from cellgmm_jax.core.tails import tail
from cellgmm_jax.core.types import LOG_2PI, Matrices

ByComponent = Float[Array, "G rows"]


class Conditional(NamedTuple):
    """Results for one tile. Cell values are in units of `Components.unit`."""

    log_joint: ByComponent  # log weight plus log-density of the reliable cells
    distance: ByComponent  # squared Mahalanobis, of the reliable cells
    n_reliable: Int[Array, "rows"]
    residual: Tile  # observed minus expected
    variance: Tile  # for a t, before the row's own scaling
    completed: Tile  # the centred row, with expectations in its unreliable cells
    vectors: Workspace  # of the sweeps; on an accelerator, the covariances of each row's unreliable cells
    rank: Float[Array, "p rows"]  # an unreliable cell's place in its row, from 1; 0 if reliable


def _depth(rank: Array) -> Int[Array, ""]:
    return batch_max(lax.stop_gradient(rank).max().astype(jnp.int32))


def _by_sweeps(precisions: Matrices, kept: Tile, rank: Array, workspace: Workspace) -> Swept:
    def drop_next(k: Array, state: Swept) -> Swept:
        return sweep(precisions, state, k, stored((rank == k + 1).astype(kept.dtype)))

    return lax.fori_loop(0, _depth(rank), drop_next, unswept(precisions, kept, workspace))


def condition(
    components: Components,
    x: Float[Array, "p rows"],
    reliable: Bool[Array, "p rows"],
    workspace: Workspace,
    is_shallow: bool = False,
) -> Conditional:
    """Condition every component on each row's reliable cells. `x` must be finite.

    If the tile `is_shallow`, no row has more than `factors.UNROLLED_DEPTH` unreliable cells.
    """
    rank = stored((np.tri(len(x), dtype=x.dtype) @ (~reliable).astype(x.dtype)) * ~reliable)
    if not paths.on_accelerator():
        reliable = rank == 0  # the same mask, which each reader would otherwise transpose again from the table's
    centred = (stored(x) - components.means) / components.unit
    kept = jnp.where(reliable, centred, 0)  # so a swept cell's score is minus its expectation
    if paths.on_accelerator():
        swept = (factors.unrolled if is_shallow else factors.masked)(components.precisions, kept, rank)
    else:
        swept = _by_sweeps(components.precisions, kept, rank, workspace)
    distance, n_reliable = over_cells(swept.score * kept)[:, 0], count(reliable, 0)
    log_det = components.log_dets + swept.log_det[:, 0]
    constants = (jnp.log(components.unit[..., 0]) + LOG_2PI / 2) @ reliable.astype(x.dtype)
    return Conditional(
        log_joint=components.log_weights - log_det / 2 - constants + tail(components.tails, distance, n_reliable),
        distance=distance,
        n_reliable=n_reliable,
        residual=jnp.where(reliable, swept.score / swept.diagonal, centred + swept.score),
        variance=jnp.where(reliable, 1 / swept.diagonal, -swept.diagonal),
        completed=jnp.where(reliable, kept, -swept.score),
        vectors=swept.vectors,
        rank=rank,
    )


def _covariance_factor(conditional: Conditional, k: int | Array) -> Tile:
    """The k-th of the vectors whose outer products sum to the covariance of a row's unreliable cells."""
    vector, rank = at(conditional.vectors, k), conditional.rank
    pivot = rank == k + 1
    # The pivot's entry is (a - 1) / sqrt(a) for a pivot of size a; the factor needs -1 / sqrt(a).
    half = over_cells(vector * pivot) / 2
    return jnp.where(pivot, half - jnp.sqrt(half**2 + 1), jnp.where((rank > 0) & (rank <= k), vector, 0))


def summed_uncertainty(conditional: Conditional, weights: ByComponent) -> Matrices:
    """The weighted sum over rows of the covariance of their unreliable cells."""
    if paths.on_accelerator():
        return (conditional.vectors * weights[:, None]).sum(-1).swapaxes(0, 1)

    def add(k: int, total: Matrices) -> Matrices:
        factor = _covariance_factor(conditional, k)
        return total + (factor * weights[:, None]) @ factor.mT

    g, p, _ = conditional.completed.shape
    return lax.fori_loop(0, _depth(conditional.rank), add, jnp.zeros((g, p, p), weights.dtype))


def posterior(conditional: Conditional) -> tuple[ByComponent, Float[Array, "rows"]]:
    """Responsibilities, and each row's log-likelihood."""
    peak = conditional.log_joint.max(0)
    odds = jnp.exp(conditional.log_joint - peak)
    return odds / odds.sum(0), peak + jnp.log(odds.sum(0))


def homes_of(responsibilities: ByComponent) -> Int[Array, "rows"]:
    """Each row's likeliest component if there is no doubt of it, or else -1."""
    best = first_maximum(responsibilities)
    numbers = add_up(best * jnp.arange(len(best), dtype=jnp.int32)[:, None], 0)
    return jnp.where(add_up(jnp.where(best, 0, responsibilities), 0) < DEFAULT.home_doubt, numbers, -1)
