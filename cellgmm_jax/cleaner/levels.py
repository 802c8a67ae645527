"""Columns of labels. Within a component they are independent, and each level has its own probability there."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from cellgmm_jax.backend.trees import library
from cellgmm_jax.cleaner.arrays import Index, needed, safe_log
from cellgmm_jax.cleaner.ensemble import Ensemble, mixture_sums, to_components, within_mixture
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.survey import Levels
from cellgmm_jax.core.types import Cells, Responsibilities

ByLevel = Float[Array, "G columns K"]
Frequencies = Float[Array, "columns K"]  # of each level in the whole table


class LevelModel(NamedTuple):
    counts: ByLevel  # summed responsibilities; 0 in a column that informs no other
    frequencies: Frequencies

    def probabilities(self, settings: CleanerSettings) -> ByLevel:
        return smoothed(self.counts, self.counts.sum(2, keepdims=True), self.frequencies, settings)


class LevelPosterior(NamedTuple):
    probabilities: Float[Array, "n columns K"]  # of each level, given the rest of the row
    log_odds: Cells  # that the cell's own level is wrong


def smoothed(counts: Array, totals: Array, frequencies: Array, settings: CleanerSettings) -> Array:
    """P(level | component) = (1 - s) (count + a frequency) / (the total of its column + a) + s frequency"""
    counted = (counts + settings.level_prior_rows * frequencies) / (totals + settings.level_prior_rows)
    return (1 - settings.unrelated_labels) * counted + settings.unrelated_labels * frequencies


def indicators(levels: Levels, wanted: Bool[Array, "columns K"]) -> tuple[Bool[Array, "n L"], Index]:
    """Whether each row has each wanted level, and those levels' places in the flattened (columns, K)."""
    places = needed(wanted.ravel())
    columns, numbers = np.divmod(places, wanted.shape[1])
    return (levels[:, columns] == numbers) & wanted.ravel()[places], places


def level_frequencies(levels: Levels, weights: Float[Array, "n"], n_levels: int) -> Frequencies:
    xp = library(levels)
    counts = xp.tensordot(weights, (levels[..., None] == np.arange(n_levels)).astype(weights.dtype), 1)
    return counts / xp.maximum(counts.sum(1, keepdims=True), 1e-9)


def is_informative(
    levels: Levels, frequencies: Frequencies, z: Cells, weights: Float[Array, "n"], settings: CleanerSettings
) -> Bool[Array, "columns"]:
    """Whether a column goes with some other more than chance would have it. The rest would only add noise.

    With indicators and numbers standardised, n times the sum of two columns' squared covariances is chi-square.
    """
    xp, total, (c, k) = library(levels), weights.sum(), frequencies.shape
    has, places = indicators(levels, frequencies > 0)
    expected, in_column = frequencies.ravel()[places], (places[:, None] // k == np.arange(c)).astype(z.dtype)
    scores = (has - (levels >= 0)[:, places // k] * expected) / xp.sqrt(xp.maximum(expected, 2 / total))
    known = (~xp.isnan(z)).astype(z.dtype)
    numbers = xp.nan_to_num(z).clip(-3, 3)
    numbers -= known * (weights @ numbers / xp.maximum(weights @ known, 1))
    numbers /= xp.sqrt(weights @ numbers**2 / total + 1e-9)

    with_numbers, with_levels = (in_column.T @ ((scores.T * weights) @ a) ** 2 / total for a in (numbers, scores))
    statistic = xp.concatenate([with_numbers, with_levels @ in_column * ~np.eye(c, dtype=bool)], 1)
    own = xp.maximum((frequencies > 0).sum(1) - 1, 1).astype(z.dtype)
    freedom = own[:, None] * xp.concatenate([xp.ones_like(z[0]), own])
    # Wilson and Hilferty's cube root makes a chi-square nearly normal.
    score = (xp.cbrt(statistic / freedom) - 1 + 2 / (9 * freedom)) / xp.sqrt(2 / (9 * freedom))
    return score.max(1) > settings.association_score


def log_level_likelihoods(model: LevelModel, levels: Levels, settings: CleanerSettings) -> Responsibilities:
    """log P(the row's labels | component), less what all components share."""
    has, places = indicators(levels, (model.frequencies > 0) & model.counts.any((0, 2))[:, None])
    logs = safe_log(model.probabilities(settings)).reshape(len(model.counts), -1)
    return has.astype(logs.dtype) @ logs[:, places].T


def _probabilities_if_right(model: LevelModel, settings: CleanerSettings) -> ByLevel:
    """The counts have taken in the wrong labels too, so a level that is scarcer than chance is made scarcer still:

        P(level | component, right) is proportional to P(level | component) min(1, (count + 1) / (expected + 1))^power

    Each count first loses one row, which may be the one being judged. A rare level was not expected anyway, so its
    absence says little.
    """
    xp = library(model.counts)
    others = xp.maximum(model.counts - 1, 0)
    scarcity = xp.minimum((others + 1) / (model.counts.sum(2, keepdims=True) * model.frequencies + 1), 1)
    sharpened = model._replace(counts=others).probabilities(settings) * scarcity**settings.scarcity_power
    return sharpened / xp.maximum(sharpened.sum(2, keepdims=True), 1e-30)


def _explained(
    ensemble: Ensemble, probabilities: ByLevel, frequencies: Frequencies
) -> Float[Array, "mixtures columns"]:
    """The mutual information between a column and a mixture's components, over the column's entropy."""
    divergence = (probabilities * (safe_log(probabilities) - safe_log(frequencies))).sum(2)
    information = mixture_sums(ensemble.ownership, ensemble.params.weights[:, None] * divergence)
    return (information / (-frequencies * safe_log(frequencies)).sum(1).clip(1e-9)).clip(1e-3, 1)


def level_posterior(
    ensemble: Ensemble, model: LevelModel, levels: Levels, responsibilities: Responsibilities, settings: CleanerSettings
) -> LevelPosterior:
    """A wrong label is taken to be another row's, so that a level is not suspect merely for being rare:

        odds of being wrong = prior odds x the level's frequency / P(level | the rest of the row, right)

    The last is a geometric mean over the mixtures, in which those that explain the column best count most. Where even
    they explain little, as with a car's extras, a surprise is seldom an error, and the prior odds are lower.
    """
    xp, ownership, probabilities = library(levels), ensemble.ownership, model.probabilities(settings)

    def of_own_level(values: Float[Array, "*G columns K"]) -> Float[Array, "*G columns n"]:
        return xp.where(levels.T < 0, 0, values[..., np.arange(levels.shape[1])[:, None], levels.T])

    left_out = responsibilities.T[:, None] / xp.where(levels.T < 0, 1, of_own_level(probabilities))
    left_out /= xp.maximum(within_mixture(ownership, left_out), 1e-30)
    explained = _explained(ensemble, probabilities, model.frequencies)
    votes = ownership.any(1)[:, None] * (explained / explained.max(0)) ** settings.explained_power
    votes = (votes / votes.sum(0))[..., None]

    prior = xp.minimum(explained.max(0) / settings.well_explained, 1) ** settings.explained_power
    if_wrong = xp.log(settings.wrong_labels * prior[:, None] * of_own_level(model.frequencies))
    if_right = safe_log(mixture_sums(ownership, left_out * of_own_level(_probabilities_if_right(model, settings))))
    predicted = (left_out * to_components(ownership, votes)).transpose(1, 2, 0) @ probabilities.swapaxes(0, 1)
    return LevelPosterior(probabilities=predicted.swapaxes(0, 1), log_odds=(if_wrong - (votes * if_right).sum(0)).T)
