"""Categorical columns in an ensemble: each component has its own chances for each column's levels."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cellgmm_jax.backend.reductions import add_up
from cellgmm_jax.core.ensemble import Membership, member_sum, to_components
from cellgmm_jax.core.types import Cells, Responsibilities

Levels = Float[Array, "n c K"]  # one-hot; all 0 where the cell is missing
Chances = Float[Array, "G c K"]

_SIGNIFICANT = 4.0  # standard deviations above chance
_PRIOR_ROWS = 3.0
_STRAY_SHARE = 0.02
_WRONG_LABELS = 0.008  # the prior odds
_WELL_EXPLAINED = 0.7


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


def level_counts(levels: Levels, shares: Float[Array, "G n"], informs: Bool[Array, "c"]) -> Chances:
    return jnp.tensordot(shares, levels, 1) * informs[:, None]


def level_chances(counts: Chances, overall: Float[Array, "c K"]) -> Chances:
    """Smoothed towards the overall frequencies, by a few rows and by a share that allows for wrong labels."""
    counts = counts + _PRIOR_ROWS * overall
    return (1 - _STRAY_SHARE) * counts / counts.sum(2, keepdims=True).clip(1e-9) + _STRAY_SHARE * overall


def chances_if_right(counts: Chances, overall: Float[Array, "c K"]) -> Chances:
    """The counts have taken in the wrong labels too, so a level that is much scarcer than chance is made scarcer.

    One row, which may be the one being judged, vouches for nothing. A rare level was not expected in the component
    anyway, so its absence says nothing.
    """
    others = jnp.maximum(counts - 1, 0)
    scarcity = jnp.minimum((others + 1) / (counts.sum(2, keepdims=True) * overall + 1), 1)
    sharpened = level_chances(others, overall) * scarcity**2
    return sharpened / jnp.maximum(sharpened.sum(2, keepdims=True), 1e-30)


def information(membership: Membership, weights: Array, chances: Chances, overall: Array) -> Float[Array, "members c"]:
    """The share of each column's entropy that each member's components explain."""
    log_overall = jnp.log(jnp.maximum(overall, 1e-30))
    divergence = add_up(chances * (jnp.log(jnp.maximum(chances, 1e-30)) - log_overall), 2)
    explained = membership.astype(chances.dtype) @ (weights[:, None] * divergence)
    return jnp.clip(explained / jnp.maximum(-add_up(overall * log_overall, 1), 1e-9), 1e-3, 1)


def level_prior(levels: Levels, chances: Chances) -> Responsibilities:
    """What a row's levels add to each component's log weight."""
    return jnp.tensordot(levels, jnp.log(jnp.maximum(chances, 1e-30)), ((1, 2), (1, 2)))


def shares_without(
    membership: Membership, shares: Responsibilities, levels: Levels, chances: Chances
) -> Float[Array, "G n c"]:
    """Each member's responsibilities, with each of a row's labels left out in turn."""
    own = jnp.einsum("nck,gck->gnc", levels, chances)
    without = shares.T[..., None] / jnp.where(own > 0, own, 1)
    return without / jnp.maximum(member_sum(membership, without), 1e-30)


def judge_levels(
    membership: Membership, weights: Array, counts: Chances, overall: Array, shares: Responsibilities, levels: Levels
) -> tuple[Levels, Cells]:
    """The chance of each level of each cell given the rest of its row, and the log-odds that the cell is wrong.

    A wrong label is taken to be that of another row. So a level is not suspect merely for being rare.
    """
    chances = level_chances(counts, overall)
    without, explained = (
        shares_without(membership, shares, levels, chances),
        information(membership, weights, chances, overall),
    )
    say = membership.any(1)[:, None] * (explained / explained.max(0)) ** 3
    votes = say / say.sum(0)
    # Where the rest of a row says little about a column, as with a car's extras, a surprise is seldom an error.
    prior = _WRONG_LABELS * jnp.minimum(explained.max(0) / _WELL_EXPLAINED, 1) ** 3
    own = without * jnp.einsum("nck,gck->gnc", levels, chances_if_right(counts, overall))
    by_member = jnp.log(jnp.maximum(jnp.tensordot(membership.astype(own.dtype), own, 1), 1e-30))
    log_odds = jnp.log(prior * add_up(overall * levels, 2)) - add_up(votes[:, None] * by_member, 0)
    return jnp.einsum("gnc,gck->nck", without * to_components(membership, votes)[:, None], chances), log_odds
