"""Several t mixtures of different sizes under one mask. Their components lie side by side, so one sweep serves all."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cellgmm_jax.backend.reductions import add_up, diagonals, stored
from cellgmm_jax.backend.trees import library
from cellgmm_jax.core.components import Components, invert
from cellgmm_jax.core.evidence import flip_changes
from cellgmm_jax.core.expectation import Moments
from cellgmm_jax.core.kernel import ByComponent, Conditional
from cellgmm_jax.core.sweeps import Tile
from cellgmm_jax.core.tails import FREEDOMS
from cellgmm_jax.core.tiles import RULED_OUT, Rows
from cellgmm_jax.core.types import FEWEST_ROWS, Cells, Columns, Matrices, Params
from cellgmm_jax.core.updates import recentred

Membership = Bool[Array, "members G"]


MEMBER_SIZES = np.array([0, 0.15, 0.3, 0.6, 1])  # as shares of the largest; the first member is a single t
_LARGEST_MEMBER = 16
_ROWS_PER_COLUMN = 3.5  # in each component of the largest member
_LOOSENING = 0.1  # of a start's correlations
_FLOOR = -1e30  # for minus infinity in a product


class Opinions(NamedTuple):
    """What the members say of a tile."""

    shares: ByComponent  # responsibilities, which sum to 1 in each member
    shares_without: Tile  # the same with each cell left out in turn
    surprise: Float[Array, "p rows"]  # minus the ensemble's log-density of each cell, given the others


def votes(membership: Membership) -> Float[Array, "members"]:
    used = membership.any(1).astype(jnp.float32)
    return used / used.sum()


def component_votes(membership: Membership) -> Float[Array, "G"]:
    return to_components(membership, votes(membership))


def member_sizes(n: Any, p: Any) -> Any:
    """The components of each member, for n rows of p numeric columns."""
    xp = library(n, p)
    largest = xp.floor(xp.clip(n / (_ROWS_PER_COLUMN * xp.maximum(p, 1)), 2, _LARGEST_MEMBER))
    return xp.maximum(xp.round(largest * MEMBER_SIZES.astype(np.float32)), 1).astype(np.int32)


def to_components(membership: Membership, values: Float[Array, "members *rest"]) -> Float[Array, "G *rest"]:
    """Each member's values for each of its components. A product, since XLA cannot vectorise around a gather."""
    return jnp.tensordot(membership.T.astype(values.dtype), values, 1)


def member_peak(membership: Membership, values: ByComponent) -> ByComponent:
    """For each component, the largest value in its member."""
    peaks = jnp.where(membership[..., None], values, -jnp.inf).max(1)
    return to_components(membership, jnp.maximum(peaks, _FLOOR))


def member_sum(membership: Membership, values: Float[Array, "G *rest"]) -> Float[Array, "G *rest"]:
    """For each component, the sum over its member."""
    together = membership.T.astype(values.dtype) @ membership.astype(values.dtype)
    return jnp.tensordot(together, values, 1)


def log_shares(membership: Membership, log_joint: ByComponent) -> ByComponent:
    log_joint = jnp.maximum(log_joint, RULED_OUT)
    shifted = jnp.where(membership.any(0)[:, None], log_joint - member_peak(membership, log_joint), RULED_OUT)
    return shifted - jnp.log(jnp.maximum(member_sum(membership, jnp.exp(shifted)), 1))


def consult(
    membership: Membership, components: Components, rows: Rows, conditional: Conditional, log_prior: ByComponent
) -> Opinions:
    before = log_shares(membership, conditional.log_joint + log_prior)
    after = stored(
        before.astype(jnp.float32)[:, None] + flip_changes(components, rows.reliable, conditional, jnp.float32)
    )
    peaks = jnp.maximum(jnp.where(membership[..., None, None], after, _FLOOR).max(1), _FLOOR)
    flipped = jnp.exp(jnp.minimum(after - to_components(membership, peaks), 0))
    sums = jnp.maximum(jnp.tensordot(membership.astype(jnp.float32), flipped, 1), 1)
    # Summed over a member, that is a flagged cell's density given the others, or 1 over a kept cell's.
    halves = stored(0.5 - rows.reliable.astype(jnp.float32)) * (peaks + stored(jnp.log(sums)))
    halves = jnp.where(membership.any(1)[:, None, None], halves + jnp.log(votes(membership))[:, None, None], -jnp.inf)
    # The mean of square roots: one member alone can neither accuse a cell nor fully clear it.
    top = halves.max(0)
    surprise = -2 * (top + jnp.log(add_up(jnp.exp(halves - top), 0)))
    shares = jnp.exp(before)
    without = jnp.where(
        rows.reliable, flipped / jnp.maximum(to_components(membership, sums), 1), shares.astype(jnp.float32)[:, None]
    )
    return Opinions(shares, without, surprise)


def weights_of(membership: Membership, counts: Float[Array, "G"]) -> Float[Array, "G"]:
    alive = membership.any(0) & (counts >= jnp.minimum(FEWEST_ROWS, member_peak(membership, counts[:, None])[:, 0]))
    sizes = jnp.where(alive, counts + 1, 0)
    return sizes / jnp.maximum(member_sum(membership, sizes), 1)


def pooled_shape(membership: Membership, scatter: Matrices, counts: Float[Array, "G"], numeric: Array) -> Matrices:
    """Each member's covariance within its components. With few rows for the columns, it leans to its diagonal."""
    rows = jnp.maximum(member_sum(membership, counts), 1)[:, None, None]
    pooled, identity = member_sum(membership, scatter) / rows, jnp.eye(len(numeric), dtype=scatter.dtype)
    lean = 1 / (1 + (rows / jnp.maximum(numeric.sum(dtype=rows.dtype), 1)) ** 3)
    return pooled * (1 - lean * (1 - identity))


def floored(covariances: Matrices, floor: Columns, numeric: Bool[Array, "p"]) -> Matrices:
    """With the variance of rounding added, and with padding columns independent of the rest."""
    covariances = jnp.where(numeric[:, None] & numeric, (covariances + covariances.mT) / 2, 0)
    return covariances + jnp.diag(jnp.where(numeric, floor, 1))


def first_params(
    membership: Membership, rows: Cells, weights: Array, shares: ByComponent, floor: Columns, numeric: Array
) -> Params:
    """Each cluster's mean, with its member's pooled shape, loosened so that a flag can still move."""
    counts, sums = add_up(shares, 1), shares @ rows
    means = sums / jnp.maximum(counts, 1e-9)[:, None]
    # Each cluster's part of the total, less that of its mean: only their sum over a member is used.
    scatter = (rows.T * weights) @ rows * (counts / weights.sum())[:, None, None] - sums[:, :, None] * means[:, None]
    pooled = pooled_shape(membership, scatter, counts, numeric)
    loosened = pooled * (1 - _LOOSENING * (1 - jnp.eye(len(numeric), dtype=rows.dtype)))
    return Params(weights_of(membership, counts), means, floored(loosened, floor, numeric))


def ensemble_update(
    membership: Membership, params: Params, moments: Moments, floor: Columns, numeric: Array
) -> tuple[Params, Float[Array, "G"]]:
    """EM, with each scatter pulled towards its member's pooled shape by p rows' worth; and the degrees of freedom."""
    (shift, scatter), counts = recentred(moments), moments.counts
    p = jnp.maximum(numeric.sum(dtype=counts.dtype), 1)
    pooled = pooled_shape(membership, scatter, counts, numeric)
    # A tight component is pulled towards a smaller copy of that shape.
    traces = diagonals(invert(floored(pooled, floor, numeric))[0] @ params.covariances)
    size = jnp.minimum(add_up(jnp.where(numeric, traces, 0), 1) / p, 1)
    covariances = (scatter + p * size[:, None, None] * pooled) / (counts + p)[:, None, None]
    freedom = jnp.asarray(FREEDOMS, counts.dtype)[member_sum(membership, moments.freedom_scores).argmax(1)]
    return Params(weights_of(membership, counts), params.means + shift, floored(covariances, floor, numeric)), freedom
