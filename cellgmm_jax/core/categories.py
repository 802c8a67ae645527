"""Categorical columns in an ensemble: each component has its own chances for each column's levels."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cellgmm_jax.backend.reductions import add_up
from cellgmm_jax.core.ensemble import Membership, component_votes, member_sum
from cellgmm_jax.core.types import Cells, Memberships

Levels = Float[Array, "n c K"]  # one-hot; all 0 where the cell is missing
Chances = Float[Array, "G c K"]

_SIGNIFICANT = 4.0  # standard deviations above chance
_PRIOR_ROWS = 3.0
_STRAY_SHARE = 0.02
_WRONG_LABELS = 0.01  # the prior odds


def frequencies(levels: Levels, weights: Float[Array, "n"]) -> Float[Array, "c K"]:
    counts = jnp.tensordot(weights, levels, 1)
    return counts / jnp.maximum(counts.sum(1, keepdims=True), 1e-9)


def informative(levels: Levels, z: Cells, weights: Float[Array, "n"]) -> Bool[Array, "c"]:
    """Which columns go with some other column more than chance would have it. The rest would only add noise."""
    n, c, k = levels.shape
    shares, seen, total = frequencies(levels, weights), levels.sum(2, keepdims=True), weights.sum()
    # Each indicator is standardised, so that the squares of its covariances sum to a chi-square statistic.
    scores = ((levels - seen * shares) / jnp.sqrt(jnp.maximum(shares, 2 / total))).reshape(n, c * k)
    numbers = jnp.where(jnp.isnan(z), 0, jnp.clip(z, -3, 3))
    numbers -= ~jnp.isnan(z) * (weights @ numbers / jnp.maximum(weights @ ~jnp.isnan(z), 1))
    numbers /= jnp.sqrt(weights @ numbers**2 / total + 1e-9)
    squares = ((scores.T * weights) @ jnp.concatenate([numbers, scores], 1)) ** 2 / total
    by_column = squares.reshape(c, k, -1).sum(1)
    statistic = jnp.concatenate(
        [by_column[:, : z.shape[1]], by_column[:, z.shape[1] :].reshape(c, c, k).sum(2) * (1 - jnp.eye(c))], 1
    )
    own = jnp.maximum((shares > 0).sum(1) - 1, 1)
    freedom = own[:, None] * jnp.concatenate([jnp.ones(z.shape[1], int), own])
    # Wilson and Hilferty's cube root makes a chi-square nearly normal.
    deviate = (jnp.cbrt(statistic / freedom) - 1 + 2 / (9 * freedom)) / jnp.sqrt(2 / (9 * freedom))
    return deviate.max(1) > _SIGNIFICANT


def level_chances(levels: Levels, shares: Float[Array, "G n"], overall: Float[Array, "c K"], informs: Array) -> Chances:
    """Smoothed towards the overall frequencies, by a few rows and by a share that allows for wrong labels."""
    counts = jnp.tensordot(shares, levels, 1) * informs[:, None] + _PRIOR_ROWS * overall
    return (1 - _STRAY_SHARE) * counts / jnp.maximum(counts.sum(2, keepdims=True), 1e-9) + _STRAY_SHARE * overall


def level_prior(levels: Levels, chances: Chances) -> Memberships:
    """What a row's levels add to each component's log weight."""
    return jnp.tensordot(levels, jnp.log(jnp.maximum(chances, 1e-30)), ((1, 2), (1, 2)))


def predict_levels(membership: Membership, shares: Memberships, levels: Levels, chances: Chances) -> Levels:
    """The chance of each level of each cell, given the rest of its row."""
    own = jnp.einsum("nck,gck->gnc", levels, chances)
    without = shares.T[..., None] / jnp.where(own > 0, own, 1)
    without *= component_votes(membership)[:, None, None] / jnp.maximum(member_sum(membership, without), 1e-30)
    return jnp.einsum("gnc,gck->nck", without, chances)


def level_log_odds(predicted: Levels, levels: Levels, overall: Float[Array, "c K"]) -> Cells:
    """Of being wrong, if a wrong label is that of another row. So a level is not suspect merely for being rare.

    The fitted chances have taken in the wrong labels too. Squaring them leaves the sharper chances of right ones.
    """
    lift = predicted / jnp.maximum(overall, 1e-9)
    sharp = overall * lift**2
    own = add_up(sharp * levels, 2) / jnp.maximum(add_up(sharp, 2), 1e-30)
    return jnp.log(_WRONG_LABELS * add_up(overall * levels, 2) / jnp.maximum(own, 1e-30))
