"""An approximate kernel made of matrix products alone: O(p^2) a row, with no loop over cells, sort or tile.

Each row has a mask under each component, so that none is stuck in the wrong one. With R the precision matrix scaled
to a diagonal of 1, M the dropped cells and c the centred row with expectations in M:

    the expectations solve (R c)_M = 0, and two conjugate-gradient steps from the last ones come close
    a cell's precision given the other kept cells is about 1 - ((R * R - I) M)_j, as if no two of M were related
    a kept cell's residual is (R c)_j over that precision

Single precision is enough for it, and it is too rough to finish a fit with.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cellgmm_jax.backend.loops import over_first
from cellgmm_jax.backend.reductions import add_up, first_maximum, stored
from cellgmm_jax.backend.trees import T
from cellgmm_jax.core.components import Components
from cellgmm_jax.core.errors import LARGEST_CELL
from cellgmm_jax.core.evidence import LEAST_GAIN, flip_changes
from cellgmm_jax.core.expectation import Moments, gather_moments, tile_moments
from cellgmm_jax.core.kernel import ByComponent, Conditional, homes_of, posterior
from cellgmm_jax.core.settings import DEFAULT
from cellgmm_jax.core.sweeps import Tile, over_cells
from cellgmm_jax.core.tails import tail
from cellgmm_jax.core.tiles import label_prior
from cellgmm_jax.core.types import LOG_2PI, Columns, Mask, Matrices, Table

_CG_STEPS = 2
_NO_SWEEPS: Any = None


class Masks(NamedTuple):
    dropped: Tile  # 1 if flagged or missing, or else 0; XLA vectorises arithmetic far better than logic
    filled: Tile  # the rows, with their last expectations in those cells


class Searched(NamedTuple):
    """What was read under the masks, before their last flips."""

    dropped: Tile
    conditional: Conditional  # its `log_joint` is less the costs of the flags
    log_odds: Tile  # that a cell is wrong


class Expected(NamedTuple):
    masks: Masks
    moments: Moments
    responsibilities: ByComponent
    probability: Float[Array, "p n"]  # that a cell is wrong
    row_values: Float[Array, "n"]  # the log-density of the kept cells, less the costs of the flags


def in_single_precision(tree: T) -> T:
    return jax.tree.map(
        lambda a: jnp.asarray(a, jnp.float32) if jnp.issubdtype(jnp.result_type(a), jnp.floating) else a, tree
    )


def in_spreads(table: Table, spread: Columns) -> Table:
    """As this kernel reads it. Clipping keeps the squares of wild cells finite."""
    return in_single_precision(table.replace(x=jnp.clip(table.x / spread, -LARGEST_CELL, LARGEST_CELL)))


def numbers_held(n: int, p: int, g: int) -> int:
    return n * p * (12 * g + 12)


def first_masks(components: Components, z: Float[Array, "p n"]) -> Masks:
    """Two related wrong cells can hide each other and make a good one look wrong, so marginal outliers go first."""
    near = (z - components.means) ** 2 <= DEFAULT.marginal_cutoff * components.marginal_sd**2
    return Masks(dropped=(~near).astype(z.dtype), filled=jnp.where(near, z, components.means))


def _stored_sum(a: Tile) -> Float[Array, "G 1 n"]:
    """XLA would hand the arithmetic before a sum to its library too, which is ten times slower at it."""
    return over_cells(stored(a))


def _complete(precisions: Matrices, dropped: Tile, completed: Tile) -> tuple[Tile, Tile]:
    """c and R c, after the conjugate-gradient steps."""
    score = precisions @ completed
    direction = -dropped * score
    size = _stored_sum(direction**2)
    for step in range(_CG_STEPS):
        change = precisions @ direction
        length = size / (_stored_sum(direction * change) + 1e-30)
        completed, score = completed + length * direction, score + length * change
        if step + 1 < _CG_STEPS:
            last, size = size, _stored_sum(dropped * score**2)
            direction = size / (last + 1e-30) * direction - dropped * score
    return completed, score


def _related(precisions: Matrices) -> Matrices:
    """The squared partial correlations."""
    return precisions**2 * (1 - np.eye(precisions.shape[-1], dtype=precisions.dtype))


def condition(components: Components, z: Float[Array, "p n"], masks: Masks) -> Conditional:
    """As `kernel.condition`, but roughly. `z` must be finite. Masks with no axis of components serve them all."""
    precisions, unit, dropped, kept = components.precisions, components.unit, masks.dropped, 1 - masks.dropped
    completed, score = _complete(precisions, dropped, (masks.filled - components.means) / unit)
    variance = 1 / jnp.maximum(1 - _related(precisions) @ dropped, DEFAULT.least_precision)
    distance, n_kept = _stored_sum(score * completed)[:, 0], add_up(kept, -2).astype(jnp.int32)
    by_cell = dropped * jnp.log(variance) / 4 - kept * (jnp.log(unit) + LOG_2PI / 2)
    log_joint = components.log_weights - components.log_dets / 2 + _stored_sum(by_cell)[:, 0]
    return Conditional(
        log_joint=log_joint + tail(components.tails, distance, n_kept),
        distance=distance,
        n_reliable=n_kept,
        residual=stored(dropped * ((z - components.means) / unit - completed) + kept * score * variance),
        variance=variance,
        completed=completed,
        vectors=_NO_SWEEPS,
        rank=_NO_SWEEPS,
    )


def search_step(components: Components, z: Float[Array, "p n"], cost: Array, masks: Masks) -> tuple[Masks, Searched]:
    """Condition each row under its masks, then flip the cells that gain."""
    unit, dropped, kept, related = components.unit, masks.dropped, 1 - masks.dropped, _related(components.precisions)
    observed, z = (~jnp.isnan(z)).astype(z.dtype), jnp.where(jnp.isnan(z), 0, z)
    conditional = condition(components, z, masks)
    conditional = conditional._replace(log_joint=conditional.log_joint - _stored_sum(dropped * observed * cost)[:, 0])
    residual, variance, completed = conditional.residual, conditional.variance, conditional.completed
    if components.tails is None:
        surprise = (residual**2 / variance + jnp.log(variance)) / 2 + (jnp.log(unit) + LOG_2PI / 2)
    else:
        surprise = (kept - dropped) * flip_changes(components, kept, conditional, z.dtype)
    log_odds = stored(surprise - cost)
    benefit = stored(observed * jnp.maximum((kept - dropped) * log_odds, 0))
    to_match = jnp.minimum(stored(benefit.max(1, keepdims=True)), DEFAULT.independent_gain * (related @ benefit))
    now_dropped = stored(jnp.where(benefit >= jnp.maximum(to_match, LEAST_GAIN), kept, dropped))
    expected = components.means + unit * (completed - kept * residual)
    return Masks(dropped=now_dropped, filled=now_dropped * expected + (1 - now_dropped) * z), Searched(
        dropped=dropped, conditional=conditional, log_odds=log_odds
    )


def over_components(values: Tile, responsibilities: ByComponent) -> Float[Array, "p n"]:
    return sum(values * responsibilities[:, None])  # type: ignore[return-value]


def soft_moments(
    components: Components,
    conditional: Conditional,
    dropped: Tile,
    wrong: Tile,
    weights: ByComponent,
    log_likelihood: Array,
) -> Moments:
    """A cell counts as wrong by its probability w and not by its flag, so a start that is too tight can widen again.

    It moves by w r towards its expectation, and adds a variance of w (v + (1 - w) r^2), for its residual r and variance
    v. The covariances of pairs of cells are left out, since with them the scatter could be indefinite.
    """
    residual = conditional.residual
    variances = (wrong * (conditional.variance + (1 - wrong) * residual**2)) @ weights[..., None]
    conditional = conditional._replace(completed=conditional.completed + (dropped - wrong) * residual)
    uncertainty = variances * np.eye(variances.shape[1], dtype=variances.dtype)
    return tile_moments(components, conditional, weights, log_likelihood, uncertainty)


def flip_and_expect(
    table: Table, components: Components, cost: Float[Array, "p n"], masks: Masks, n_used: Array | None = None
) -> Expected:
    """One `search_step` and the E-step. If only the first `n_used` components are used, the others take no time."""
    z = table.x.T
    masks, found = over_first(n_used, lambda each, masks: search_step(each, z, cost, masks), components, masks)
    log_joint = jnp.where(components.log_weights > -jnp.inf, found.conditional.log_joint, -jnp.inf)
    log_joint += 0 if table.labels is None else label_prior(table.labels, len(log_joint), jnp.float32)
    responsibilities, log_likelihood = posterior(found.conditional._replace(log_joint=log_joint))
    weights = responsibilities * table.row_weights

    def moments_and_wrong(components: Components, found: Searched, weights: ByComponent) -> tuple[Moments, Tile]:
        wrong = jnp.maximum(jnp.isnan(z), jax.nn.sigmoid(found.log_odds))
        return soft_moments(components, found.conditional, found.dropped, wrong, weights, log_likelihood), wrong

    moments, wrong = over_first(n_used, moments_and_wrong, components, found, weights)
    probability = over_components(wrong, responsibilities)
    return Expected(
        masks=masks,
        moments=gather_moments(table, components, moments),
        responsibilities=responsibilities,
        probability=probability,
        row_values=log_likelihood,
    )


def best_masks(masks: Masks, responsibilities: ByComponent) -> tuple[Mask, Int[Array, "n"]]:
    """Each row's mask under its likeliest component, and its home."""
    best = first_maximum(responsibilities).astype(jnp.float32)
    return over_components(masks.dropped, best).T == 0, homes_of(responsibilities)
