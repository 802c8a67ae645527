"""Cheap robust starts: k-medians in which no single cell can cost much, from greedy k-means++ seeds.

The least loss favours splitting a large cluster over finding a small one. So every other try is seeded at
tight groups far from the other centres, and every other start is chosen for how well its clusters stand apart.
So low a bound takes a cluster that differs in one column for errors, so some tries may square the loss instead.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from cellgmm_jax.backend.lapack import eigh
from cellgmm_jax.backend.loops import over_first
from cellgmm_jax.backend.order import median
from cellgmm_jax.backend.reductions import add_up, at, count, first_maximum, put
from cellgmm_jax.core.settings import DEFAULT, LEVEL
from cellgmm_jax.core.types import Params, Table
from cellgmm_jax.starts.scales import MAD_TO_SD

Centres = Float[Array, "G p"]
ByColumn = Float[Array, "p n"]

_LEAST_EIGENVALUE = 0.02  # of pairwise correlations, which need not be positive definite
_SMOOTHING = 0.1  # spreads; it keeps the weight of a cell at its median finite


class Starts(NamedTuple):
    params: Params  # stacked
    repeated: Bool[Array, "starts"]  # whether each divides the rows as an earlier one does


class _Clustering(NamedTuple):
    centres: Centres
    assigned: Bool[Array, "G n"]
    criteria: Float[Array, "2"]  # the loss, and how little the least distinct cluster stands apart


def draw_uniforms(key: PRNGKeyArray, slots: int, n_starts: int, n_more: int) -> tuple[Array, Float[Array, "n_more"]]:
    """The random numbers for the starts, and `n_more` others: one draw, since each is slow to compile."""
    shape = slots, max(DEFAULT.tries, 2 * n_starts), DEFAULT.seed_candidates
    uniforms = jax.random.uniform(key, (n_more + math.prod(shape),), jnp.float32)
    return uniforms[n_more:].reshape(shape), uniforms[:n_more]


def draw_rows(uniforms: Float[Array, "*k"], weights: Float[Array, "n"]) -> Int[Array, "*k"]:
    """Draw with replacement. Rows of weight 0, padding included, do not change which others are drawn."""
    cumulative = jnp.cumsum(weights)
    return jnp.minimum(count(cumulative <= uniforms[..., None] * cumulative[-1], -1), len(weights) - 1)


def _losses(columns: ByColumn, centres: Centres, squared: Array | None) -> Float[Array, "G n"]:
    """Between 0 and 1 for each row and centre."""
    distance = jnp.abs(columns - centres[..., None])
    loss = distance / (distance + DEFAULT.half_loss)
    if squared is not None:
        loss = jnp.where(squared, jnp.minimum(distance / DEFAULT.squared_loss_cap, 1) ** 2, loss)
    return add_up(jnp.where(jnp.isnan(distance), 0, loss), 1) / len(columns)


def _seed(
    uniforms: Float[Array, "G candidates"],
    columns: ByColumn,
    present: Array,
    isolated: Array,
    squared: Array | None,
    n_used: Array | None,
) -> Centres:
    def add_centre(index: Array, state: tuple[Array, Centres]) -> tuple[Array, Centres]:
        nearest, centres = state
        rows = draw_rows(at(uniforms, index), jnp.where(present, jnp.where(isolated, nearest**8, nearest**2), 0))
        candidates = jnp.where(jnp.isnan(columns[:, rows]), 0, columns[:, rows]).T
        improved = jnp.minimum(nearest, _losses(columns, candidates, squared))
        best = add_up(jnp.where(present, jnp.where(isolated, -((nearest - improved) ** 4), improved**2), 0), 1).argmin()
        return improved[best], put(centres, index, candidates[best])

    nothing = jnp.ones(len(present), columns.dtype), jnp.zeros((len(uniforms), len(columns)), columns.dtype)
    return lax.fori_loop(0, len(uniforms) if n_used is None else n_used, add_centre, nothing)[1]


def _kmedians(
    columns: ByColumn, seeds: Centres, eligible: Bool[Array, "G n"], squared: Array | None, n_used: Array | None
) -> _Clustering:
    """Each iteration assigns the rows and takes one Weiszfeld step towards the medians."""
    known, filled = (~jnp.isnan(columns)).astype(columns.dtype), jnp.where(jnp.isnan(columns), 0, columns)

    def improve(_: int, state: _Clustering) -> _Clustering:
        losses = over_first(n_used, lambda centres: _losses(columns, centres, squared), state.centres)
        losses = jnp.where(eligible, losses, 1)
        assigned, least = first_maximum(-losses) & eligible, losses.min(0)
        gap = filled - state.centres.T @ assigned.astype(known.dtype)
        weight = known / (jnp.abs(gap) + _SMOOTHING)
        pull, total = (assigned.astype(known.dtype) @ a.T for a in (weight * gap, weight))
        margin = jnp.where(assigned, jnp.where(assigned, 1, losses).min(0) - least, 0)
        separation = (add_up(margin, 1) / (count(assigned, 1) + 2)).min(where=eligible.any(1), initial=1)
        criteria = jnp.stack([add_up(jnp.where(eligible[0], least, 0), 0), 1 - separation])
        return _Clustering(
            centres=state.centres + pull / jnp.maximum(total, 1e-9), assigned=assigned, criteria=criteria
        )

    first = _Clustering(centres=seeds, assigned=eligible, criteria=jnp.zeros(2, seeds.dtype))
    return lax.fori_loop(0, DEFAULT.kmedians_iterations, improve, first)


def _correlated(residuals: ByColumn, spread: Float[Array, "p 1"]) -> Float[Array, "p p"]:
    """Pooled from the cells near their centre."""
    near = jnp.abs(residuals) <= LEVEL.inlier_radius * spread
    residuals = jnp.where(near, residuals, 0)
    # Scaling by each pair's own sums of squares keeps the correlations from shrinking with the gaps.
    squares = residuals**2 @ near.astype(residuals.dtype).T + 1e-12
    values, vectors = eigh((residuals @ residuals.T) * lax.rsqrt(squares * squares.T))
    root = spread * vectors * jnp.sqrt(jnp.maximum(values, jnp.maximum(_LEAST_EIGENVALUE, -values[0])))
    return root @ root.T


def _mixture_around(
    columns: ByColumn, centres: Centres, assigned: Float[Array, "G n"], used: Array, diagonal: bool
) -> Params:
    """With covariances in proportion to one shape."""
    residuals = columns - centres.T @ assigned
    # A cluster's size is a geometric mean, which a few far cells barely move; one made-up row steadies it.
    known = ~jnp.isnan(residuals)
    logs = jnp.where(known, jnp.log(jnp.minimum(jnp.abs(residuals), 30) + 0.01), 0)
    sums, cells = jnp.stack([logs.sum(0), known.sum(0, dtype=logs.dtype)]) @ assigned.T
    size = jnp.exp((sums - cells * sums.sum() / cells.sum()) / (cells + len(columns)))
    residuals = residuals / (size @ assigned)
    spread = jnp.maximum(MAD_TO_SD * median(jnp.abs(residuals)), 1e-3)[:, None]
    weights = jnp.where(used, add_up(assigned, 1) + 1, 0)
    shape = DEFAULT.first_variance * jnp.diag(spread[:, 0] ** 2) if diagonal else _correlated(residuals, spread)
    return Params(weights / weights.sum(), centres, jnp.where(used, size, size[0])[:, None, None] ** 2 * shape)


def agreement(assigned: Float[Array, "*batch G n"], others: Float[Array, "*batch G n"]) -> Float[Array, "*batch"]:
    """How many rows two partitions place alike, whatever the order of their clusters."""
    overlap = assigned @ others.mT
    return jnp.minimum(overlap.max(-2).sum(-1), overlap.max(-1).sum(-1))


def eligibility(table: Table, slots: int, n_components: ArrayLike) -> Bool[Array, "G n"]:
    """Which components each row may join."""
    index = jnp.arange(slots)[:, None]
    allowed = True if table.labels is None else (table.labels < 0) | (table.labels == index)
    return (index < n_components) & table.present & allowed


def numbers_held(n: int, p: int, g: int, n_starts: int) -> int:
    return max(DEFAULT.tries, 2 * n_starts) * n * (4 * p + 2 * g) if n_starts else 0


def best_starts(
    uniforms: Float[Array, "G tries candidates"],
    table: Table,
    eligible: Bool[Array, "G n"],
    n_starts: int,
    diagonal: bool,
    n_used: Array | None = None,
) -> Starts:
    """The best `n_starts` distinct results of many tries on robustly scaled rows.

    Correlations learned from outliers would hide them, so the default method asks for `diagonal` starts. It also gets
    one more, of squared loss. Given `n_used`, the spare components take no time.
    """
    x, used = table.x, eligible.any(1)
    # Single precision is ample here, and keeps the start the same for either dtype.
    columns, present = jnp.clip(x.T, -1e4, 1e4).astype(jnp.float32), ~jnp.isnan(x).all(1)
    index = jnp.arange(uniforms.shape[1])
    squared = index < DEFAULT.squared_tries if diagonal else None
    seeds = jax.vmap(_seed, (1, None, None, 0, 0, None))(uniforms, columns, present, index % 2 == 1, squared, n_used)
    if table.labels is not None:
        known = median(jnp.where((eligible & (table.labels >= 0))[:, None], columns, jnp.nan))
        seeds = jnp.where((eligible & (table.labels >= 0)).any(1)[:, None], known, seeds)
    tries = jax.vmap(_kmedians, (None, 0, None, 0, None))(columns, seeds, eligible, squared, n_used)
    assigned = tries.assigned.astype(columns.dtype)

    def pick(repeats: Array, turn: Array) -> tuple[Array, tuple[Params, Array]]:
        is_squared = diagonal & (turn == 1)  # the second start is the one of least squared loss
        loss = tries.criteria[:, jnp.where(diagonal, jnp.maximum(turn - 1, 0), turn) % 2]
        loss += repeats * loss.max()
        loss = loss if squared is None else jnp.where(squared == is_squared, loss, jnp.inf)
        best = loss.argmin()
        shared = agreement(assigned, assigned[best])
        start = _mixture_around(columns, tries.centres[best], assigned[best], used, diagonal), repeats[best] > 0
        return repeats + (shared > DEFAULT.same_partition * shared[best]) + (index == best), start

    starts, repeated = lax.scan(pick, jnp.zeros(len(index), columns.dtype), jnp.arange(n_starts + diagonal))[1]
    return Starts(params=jax.tree.map(lambda a: a.astype(x.dtype), starts), repeated=repeated)
