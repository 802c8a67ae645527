"""A fitted cleaner, and the posterior of every cell of some raw rows under it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import logit, ndtri

from cellgmm_jax.backend.reductions import count
from cellgmm_jax.backend.trees import library
from cellgmm_jax.cleaner import rare_values
from cellgmm_jax.cleaner.arrays import needed, put_back, widened
from cellgmm_jax.cleaner.ensemble import Ensemble, error_rates
from cellgmm_jax.cleaner.learning import Learned
from cellgmm_jax.cleaner.levels import LevelModel, LevelPosterior, level_posterior, log_level_likelihoods
from cellgmm_jax.cleaner.numbers import NumberModel, NumberPosterior, Prediction
from cellgmm_jax.cleaner.rare_values import References
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.survey import Levels, Survey
from cellgmm_jax.cleaner.training import Training
from cellgmm_jax.core import errors
from cellgmm_jax.core.types import Cells, Responsibilities

CERTAIN = 50.0  # the log-odds of a code for missing or an infinite cell, and minus those of a cell that is not judged
CHUNK = 1024  # rows that are judged at once
TAIL = 0.025  # the probability on each side of an interval
ESTIMATE_SCORES = ndtri([0.5, TAIL, 1 - TAIL])  # of the expected value and the ends of its interval
_SURE = 0.95  # a row is reported as one of a small group if a cell of it would otherwise be this probably wrong

Estimates = Float[Array, "3 n columns"]  # the expected value, and the ends of its interval
# `number_posterior` for one model and its settings, from the working rows and the log prior of their components.
JudgeNumbers = Callable[[Cells, Responsibilities], NumberPosterior]


class CleanerModel(NamedTuple):
    """Its parameters are in the working units of the `survey`."""

    survey: Survey
    ensemble: Ensemble
    levels: LevelModel
    profile: errors.Profile
    rates: errors.Rates
    references: Float[Array, "2 references p"]  # the fields of `References`

    @property
    def numbers(self) -> NumberModel:
        numeric, trusted = self.survey.numeric, self.survey.trusted
        return NumberModel(
            ensemble=self.ensemble, numeric=numeric, trusted=trusted, profile=self.profile, rates=self.rates
        )


class CellPosterior(NamedTuple):
    """In the table's own units, but for `numbers`."""

    log_odds: Cells  # of being wrong
    expected: Cells
    low: Cells
    high: Cells
    unusual: Bool[Array, "n"]
    residuals: Float[Array, "n p"]  # standardised
    numbers: NumberPosterior


def assemble(training: Training, learned: Learned) -> CleanerModel:
    z, (c, k), dtype = training.data.x, training.frequencies.shape, learned.level_counts.dtype
    xp, rows = library(z), training.references
    counts = put_back(learned.level_counts[:, : len(training.level_places)], training.level_places, c * k, 1)
    references = xp.stack([z, learned.cleaned.T[: len(z)]])[:, xp.minimum(rows, len(z) - 1)]
    return CleanerModel(
        survey=training.survey,
        ensemble=learned.ensemble,
        levels=LevelModel(counts=counts.reshape(-1, c, k), frequencies=training.frequencies),
        profile=training.task.profile.astype(dtype),
        rates=error_rates(learned.error_rate),
        references=xp.where((rows < len(z))[:, None], references, np.nan),
    )


def _judge_levels(
    model: CleanerModel, levels: Levels, prediction: Prediction, settings: CleanerSettings
) -> LevelPosterior:
    columns = needed(model.levels.frequencies.any(1))
    own = LevelModel(counts=model.levels.counts[:, columns], frequencies=model.levels.frequencies[columns])
    found = level_posterior(model.ensemble, own, levels[:, columns], prediction.responsibilities, settings)
    return jax.tree.map(lambda a: put_back(a, columns, levels.shape[1], 1), found)


def _level_estimates(values: Float[Array, "columns K"], probabilities: Float[Array, "n columns K"]) -> Estimates:
    """The likeliest level, and the lowest and highest that are plausible."""
    xp, plausible = library(probabilities), probabilities >= TAIL
    likeliest = values[np.arange(len(values)), probabilities.argmax(2)]
    return xp.stack(
        [likeliest, xp.where(plausible, values, np.inf).min(2), xp.where(plausible, values, -np.inf).max(2)]
    )


def _number_estimates(survey: Survey, prediction: Prediction, of_common_value: Cells) -> Estimates:
    """In an inflated column a cell has the common value with that probability, and is otherwise a number."""
    xp, common, sd = library(prediction.sd), survey.level_values[: len(survey.numeric), 0], prediction.sd
    offsets = ESTIMATE_SCORES.astype(sd.dtype)[:, None, None]
    numbers = survey.nearest_valid(survey.transform.back(prediction.centre + offsets * sd))
    ends = xp.stack([xp.minimum(common, numbers[1]), xp.maximum(common, numbers[2])])
    ends = xp.where(of_common_value > 1 - TAIL, common, xp.where(of_common_value > TAIL, ends, numbers[1:]))
    return xp.concatenate([xp.where(of_common_value > 0.5, common, numbers[:1]), ends])


def _number_odds(
    model: CleanerModel, z: Cells, numbers: NumberPosterior, settings: CleanerSettings
) -> tuple[Cells, Float[Array, "n"], Bool[Array, "n"]]:
    """After `rare_values`: each number's log-odds, each row's of being unusual, and whether it is in a small group."""
    xp, rate, residual = library(z), model.rates.sum(), z - numbers.prediction.centre
    observed = ~xp.isnan(z) & model.survey.own_numbers
    suspect = observed & (numbers.log_odds > 0)
    references = References(given=model.references[0], cleaned=model.references[1])
    in_group = rare_values.group_density(z, suspect, residual, references, settings)
    right_density = rare_values.tail_density(residual, numbers.prediction.sd, rate, settings) + in_group
    log_odds = rare_values.with_rare_values(numbers.log_odds, residual, right_density, numbers.error_density, settings)
    log_odds += rare_values.calibration(rate, settings)
    saved_by_group = (in_group > 0) & (numbers.log_odds > logit(_SURE))
    whole_row = rare_values.log_odds_unusual(suspect, observed, rate, settings)
    return xp.where(observed, log_odds, -CERTAIN), whole_row, count(saved_by_group, 1) > 0


def cell_posterior(
    model: CleanerModel, x: Cells, judge_numbers: JudgeNumbers, settings: CleanerSettings
) -> CellPosterior:
    xp, survey, p, width = library(x), model.survey, len(model.survey.numeric), x.shape[1]
    z, levels, numeric = survey.working(x), survey.levels(x), widened(survey.numeric, width)
    numbers = judge_numbers(z, log_level_likelihoods(model.levels, levels, settings))
    prediction, labels = numbers.prediction, _judge_levels(model, levels, numbers.prediction, settings)

    # A cell of an inflated column may be wrong as a number or as a label.
    log_odds, whole_row, is_in_group = _number_odds(model, z, numbers, settings)
    log_odds = xp.where(survey.inflated, xp.logaddexp(log_odds, labels.log_odds[:, :p]), log_odds)
    log_odds = xp.where(numeric, widened(log_odds, width), labels.log_odds)
    log_odds = xp.clip(rare_values.unless_unusual(log_odds, whole_row[:, None]), 1 - CERTAIN, CERTAIN)
    log_odds = xp.where(survey.is_code(x) | xp.isinf(x), CERTAIN, log_odds)

    as_numbers = _number_estimates(survey, prediction, xp.where(survey.inflated, labels.probabilities[:, :p, 0], 0))
    as_labels = _level_estimates(survey.level_values, labels.probabilities)
    otherwise = xp.where(survey.categorical, as_labels, xp.where(xp.isnan(x), survey.level_values[:, 0], x))
    expected, low, high = xp.where(numeric, widened(as_numbers, width), otherwise)
    return CellPosterior(
        log_odds=xp.where((numeric | survey.categorical) & ~xp.isnan(x), log_odds, -CERTAIN).astype(x.dtype),
        expected=expected,
        low=low,
        high=high,
        unusual=(whole_row > 0) | is_in_group,
        residuals=xp.where(survey.numeric, (z - prediction.centre) / prediction.sd, np.nan),
        numbers=numbers,
    )
