"""Rare values that are right. The mixtures miss them, so they lower a surprising cell's odds of being wrong.

With h the density of errors, g that of rare right values (both for each wrong cell), and r the cell's residual,

    1 / odds  becomes  1 / odds + g / h,    g = a long tail of the cell alone + a small group of similar rows
    odds      becomes  odds r^2 / (r^2 + negligible^2)
    P(wrong)  becomes  P(wrong) (1 - P(the row is unusual as a whole))

Cells are in working units.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy.special import beta

from cellgmm_jax.backend.reductions import add_up, count
from cellgmm_jax.backend.trees import library
from cellgmm_jax.cleaner.arrays import largest, needed, put_back
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.core.types import Cells, Mask, Scalar

_FREEDOM = 3  # the fewest whole degrees at which a t has a variance
_SMALLEST_GROUP = 2  # other rows


class References(NamedTuple):
    """Distinct training rows. Those that only pad are NaN."""

    given: Float[Array, "references p"]
    cleaned: Float[Array, "references p"]


def student_density(residual: Array, scale: Array, freedom: float) -> Array:
    normaliser = float(freedom**0.5 * beta(0.5, freedom / 2))
    return (1 + (residual / scale) ** 2 / freedom) ** (-(freedom + 1) / 2) / (scale * normaliser)


def tail_density(residual: Cells, sd: Cells, error_rate: Scalar, settings: CleanerSettings) -> Cells:
    """A t component widens all of a row's cells together. This t is for one cell alone.

    Such cells are no commoner in a table with many errors, so there are fewer of them for each wrong cell.
    """
    for_each_error = settings.tail_values / (1 + error_rate / settings.first_error_rate)
    return for_each_error * student_density(residual, sd, _FREEDOM)


def _nearness(z: Cells, kept: Mask, inverse_squares: Cells, references: References, settings: CleanerSettings) -> Array:
    """To each reference row y, as one product, less what is the same for all:

    nearness = -(the sum over kept cells of (z - cleaned y)^2)
        + weight (the sum over suspects, where y too was replaced, of 1 - (z - y)^2 / tolerance^2)
    """
    xp, z, kept = library(z), library(z).nan_to_num(z), kept.astype(z.dtype)
    replaced = xp.abs(references.given - references.cleaned) > settings.negligible_error
    cleaned, given = xp.nan_to_num(references.cleaned), xp.where(replaced, references.given, 0)
    weight = settings.shared_value_weight * inverse_squares
    ours = [2 * z * kept, -kept, 2 * z * weight, -weight, (weight > 0) * settings.shared_value_weight - weight * z**2]
    theirs = [cleaned, cleaned**2, given, given**2, replaced]
    nearness = xp.concatenate(ours, 1, dtype=np.float32) @ xp.concatenate(theirs, 1, dtype=np.float32).T
    return xp.where(xp.isnan(references.cleaned[:, 0]), -np.inf, nearness)


def group_density(z: Cells, suspect: Mask, residual: Cells, references: References, settings: CleanerSettings) -> Cells:
    """Errors are scattered. If two similar rows have much the same value, g is uniform over the tolerance about it.

    With one suspect cell, rows are similar if their other cells are. With several, they must share two of those.
    """
    xp, n, rows = library(z), len(z), needed(suspect.any(1))
    z, suspect, tolerance = z[rows], suspect[rows], settings.group_tolerance * xp.abs(residual[rows]) + 1e-3
    has_several = count(suspect, 1)[:, None] > 1
    inverse_squares = xp.where(suspect & has_several, tolerance**-2, 0)
    nearness = _nearness(z, ~suspect & ~xp.isnan(z), inverse_squares, references, settings)
    neighbours = references.given[largest(nearness, min(settings.group_neighbours, nearness.shape[1]))]

    apart = xp.abs(neighbours - z[:, None])
    differs = (apart > 1e-5 * (1 + xp.abs(neighbours))) | (xp.isnan(neighbours) != xp.isnan(z)[:, None])
    agrees = (apart < tolerance[:, None]) & suspect[:, None]
    in_group = (count(differs, 2) > 0) & (count(agrees, 2) > has_several)  # the row itself is none
    is_shared = count(agrees & in_group[..., None], 1) >= _SMALLEST_GROUP
    return put_back(xp.where(is_shared, settings.group_values / (2 * tolerance), 0), rows, n, 0)


def with_rare_values(
    log_odds: Cells, residual: Cells, right_density: Cells, error_density: Cells, settings: CleanerSettings
) -> Cells:
    """The first two of the formulas above."""
    xp = library(log_odds)
    against = xp.logaddexp(-log_odds, xp.log(right_density / error_density))
    return -against - xp.log1p(settings.negligible_error**2 / (residual**2 + 1e-12))


def calibration(error_rate: Scalar, settings: CleanerSettings) -> Scalar:
    """What is added to every number's log-odds. Where errors are few, more of the suspects are rare values than g
    allows for. Where they are many, they widen the mixtures, and make each other less surprising than they are.
    """
    ratio = error_rate / settings.typical_error_rate
    return settings.calibration_power * library(ratio).log(ratio.clip(1 / 5, 5))


def log_odds_unusual(suspect: Mask, observed: Mask, error_rate: Scalar, settings: CleanerSettings) -> Float[Array, "n"]:
    """That a row is unusual as a whole. Then any number m of its k cells is as likely to stand out:

    odds = prior odds x (1 / k) / Binomial(m; k, error rate),    if m is at least 3, or both of 2
    """
    xp = library(suspect)
    m, k = (count(cells, 1).astype(error_rate.dtype) for cells in (suspect, observed))
    index, rate = xp.arange(suspect.shape[1], dtype=m.dtype), xp.maximum(error_rate, settings.least_chance_rate)
    log_ways = add_up(xp.where(index < m[:, None], xp.log((k[:, None] - index) / (index + 1)), 0), 1)
    by_chance = log_ways + m * xp.log(rate) + (k - m) * xp.log1p(-rate)
    return xp.where(m >= k.clip(2, 3), xp.log(settings.unusual_rows / xp.maximum(k, 1)) - by_chance, -np.inf)


def unless_unusual(log_odds: Cells, log_odds_unusual: Array) -> Cells:
    """The last of the formulas above, in log-odds."""
    xp = library(log_odds)
    return -xp.logaddexp(xp.logaddexp(-log_odds, log_odds_unusual), log_odds_unusual - log_odds)
