"""The cleaner on a whole table. Its columns are packed into one part, or several if it is wide, and each is fitted.

The compiled programs see padded arrays. They depend on the number of numeric columns, rounded up, and not on the rows.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.backend.threads import workers
from cellgmm_jax.backend.trees import library, take
from cellgmm_jax.cleaner.arrays import as_array, widened
from cellgmm_jax.cleaner.ensemble import Ensemble, error_rates
from cellgmm_jax.cleaner.function import CleanerOptions
from cellgmm_jax.cleaner.learning import Learned, Learner
from cellgmm_jax.cleaner.model import CHUNK, CellPosterior, CleanerModel, assemble, cell_posterior
from cellgmm_jax.cleaner.numbers import NumberModel, NumberPosterior, number_posterior
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.survey import MOST_LEVELS, Survey, Treatment, survey_columns
from cellgmm_jax.cleaner.training import MOST_ROWS, SLOTS, Task, Training, prepare_training
from cellgmm_jax.cleaner.units import units_of, working_units
from cellgmm_jax.core.types import Cells, Data, Params, Responsibilities
from cellgmm_jax.engine.driver import Job, run
from cellgmm_jax.estimators.findings import Values
from cellgmm_jax.estimators.inputs import pad_rows

MOST_NUMERIC, MOST_CATEGORICAL = 64, 64  # in one part; time grows with the cube of the first
_NUMERIC_SIZES = 8, 12, 16, 24, 32, 48, MOST_NUMERIC
_LEVEL_SIZES = 128, 512, MOST_CATEGORICAL * MOST_LEVELS + 2 * MOST_NUMERIC


class Part(NamedTuple):
    columns: Int[np.ndarray, "c"]  # the table's column in each of the model's; -1 for padding
    model: CleanerModel

    def is_own(self, p: int) -> Bool[np.ndarray, "c"]:
        """Which of its columns are among the table's p, and so are neither padding nor what neighbours predict."""
        return (self.columns >= 0) & (self.columns < p)

    def pack(self, x: Values) -> Cells:
        return _pack(x, self.columns)

    def posterior(self, x: Values, settings: CleanerSettings) -> CellPosterior:
        """Of at most a chunk of rows."""

        def judge_numbers(z: Cells, log_prior: Responsibilities) -> NumberPosterior:
            found = number_posterior(*_padded_chunk(self.model.numbers, z, log_prior), settings)
            return take(jax.device_get(found), slice(len(z)))

        with np.errstate(all="ignore"):
            return cell_posterior(self.model, self.pack(x), judge_numbers, settings)


def _pack(x: Values, columns: Int[np.ndarray, "c"]) -> Cells:
    return as_array(np.where(columns >= 0, x[:, columns], np.nan))


def _padded_chunk(model: NumberModel, z: Cells, log_prior: Responsibilities) -> tuple:
    """The arrays that `number_posterior` takes."""
    padded = [pad_rows(a.astype(model.rates.dtype), CHUNK, 0) for a in (z, log_prior)]
    return model, padded[0], np.arange(CHUNK) < len(z), padded[1]


def _rounded_up(size: int, sizes: tuple[int, ...]) -> int:
    return next(each for each in sizes if each >= size)


def related_groups(x: Values, columns: Int[np.ndarray, "k"], n_groups: int) -> list[np.ndarray]:
    """Each group is a column and those that go most closely with it, by the signs about their medians."""
    signs = np.sign(np.nan_to_num(x[:, columns] - np.nanmedian(x[:, columns], 0))).astype(np.float32)
    left, groups = np.arange(len(columns)), list[np.ndarray]()
    for size in map(len, np.array_split(left, n_groups)):
        order = np.argsort(-np.abs(signs[:, left[0]] @ signs[:, left]), kind="stable") if size else left
        groups, left = [*groups, columns[np.sort(left[order[:size]])]], np.sort(left[order[size:]])
    return groups


def _padded_job(key: np.ndarray, training: Training, dtype: np.dtype) -> Job[Learned]:
    task, size = training.task, _rounded_up(len(training.task.frequencies), _LEVEL_SIZES)
    task = task._replace(
        has_level=pad_rows(widened(task.has_level, MOST_ROWS), size, False),
        frequencies=widened(task.frequencies, size).astype(dtype),
        level_columns=widened(task.level_columns, size),
        rounding=task.rounding.astype(dtype),
        profile=task.profile.astype(dtype),
    )
    data: Data = jax.tree.map(lambda a: pad_rows(a.astype(dtype), MOST_ROWS, 0), training.data)
    return Job(method=Learner(), key=key, data=data, options=task)


def _compile_number_posterior(task: Task) -> None:
    """For a model of the shapes that this task will give."""
    xp, p, dtype = library(task.profile), len(task.numeric), task.profile.dtype
    means = xp.zeros((SLOTS, p), dtype)
    params = Params(weights=means[:, 0], means=means, covariances=xp.zeros((SLOTS, p, p), dtype))
    ensemble = Ensemble(ownership=task.ownership, params=params, freedom=params.weights)
    rates = error_rates(means[0, 0])
    model = NumberModel(
        ensemble=ensemble, numeric=task.numeric, trusted=task.trusted, profile=task.profile, rates=rates
    )
    number_posterior.program(*_padded_chunk(model, means, xp.zeros((SLOTS, SLOTS))), task.settings)


def _learn(job: Job[Learned], verbose: bool) -> Learned:
    with workers(1) as submit:
        ready = submit(_compile_number_posterior, job.options)  # on another core
        learned = jax.device_get(run(job, progress=verbose))
        ready.result()
    if not all(np.isfinite(a).all() for a in learned.ensemble.params):
        raise ValueError("The fit failed: its estimates were not finite. Use dtype='float64', or rescale the columns.")
    return learned


class Plan(NamedTuple):
    """What each of the table's columns is to the ensemble."""

    numeric: Int[np.ndarray, "k"]
    categorical: Int[np.ndarray, "c"]
    straight: Int[np.ndarray, "s"]  # numeric columns that are in working units already
    predicted: Int[np.ndarray, "m"]  # those for which, in this order, a last column holds what the neighbours predict


def _surveyed(
    x: Values, weights: Array, columns: np.ndarray, p: int, plan: Plan, may_bend: Array, settings: CleanerSettings
) -> Survey:
    """A prediction is measured as the column that it predicts, so that the two are related by a straight line."""
    width = x.shape[1] - len(plan.predicted)
    sources = np.concatenate([np.arange(width), plan.predicted, [-1]])[columns]
    treatments = as_array(np.where(np.arange(len(columns)) < p, Treatment.NUMERIC, Treatment.CATEGORICAL))
    n_levels = min(max([2, *(len(np.unique(x[:, j])) for j in columns[p:])]), MOST_LEVELS)
    survey = survey_columns(_pack(x, sources), weights, treatments, p, n_levels, may_bend, settings)
    survey = survey._replace(trusted=survey.numeric & (columns[:p] >= width))
    if not (is_straight := np.isin(sources[:p], plan.straight)).any():
        return survey
    units = jax.tree.map(lambda a, b: np.where(is_straight, a, b), working_units(p), units_of(survey))
    return survey._replace(
        inflated=survey.inflated & ~is_straight,
        transform=units.transform,
        per_unit=units.per_unit,
        bounds=as_array(np.stack([units.least, units.most])),
    )


def fit_parts(
    key: np.ndarray,
    x: Values,
    weights: Float[np.ndarray, "n"] | None,
    plan: Plan,
    options: CleanerOptions,
    settings: CleanerSettings,
    verbose: bool,
) -> list[Part]:
    """In the precision of the `options`."""
    numeric, categorical, width = plan.numeric, plan.categorical, x.shape[1] - len(plan.predicted)
    needs_room = len(plan.predicted) and len(numeric) + len(plan.predicted) > MOST_NUMERIC
    most_numeric = MOST_NUMERIC // 2 if needs_room else MOST_NUMERIC
    n_parts, parts = max(-(-len(numeric) // most_numeric), -(-len(categorical) // MOST_CATEGORICAL)), []
    if not n_parts:
        return []
    weights = np.ones(len(x)) if weights is None else weights
    rows = np.flatnonzero((weights > 0) & ~np.isnan(x)[:, np.append(numeric, categorical)].all(1))
    rows = np.sort(np.random.default_rng(key).choice(rows, min(len(rows), MOST_ROWS), replace=False))
    x, row_weights = x[rows], as_array(weights[rows])
    groups = related_groups(x, numeric, n_parts) if n_parts > 1 else [numeric]
    for own, labels in zip(groups, np.array_split(categorical, n_parts), strict=True):
        numbers = np.append(own, width + np.flatnonzero(np.isin(plan.predicted, own)))
        p = _rounded_up(len(numbers), _NUMERIC_SIZES)
        columns = np.concatenate([pad_rows(numbers, p, -1), labels])
        with np.errstate(all="ignore"):
            survey = _surveyed(x, row_weights, columns, p, plan, options.power, settings)
            training = prepare_training(_pack(x, columns), row_weights, survey, options.error_rate, settings)
        learned = _learn(_padded_job(key, training, options.threshold.dtype), verbose)
        parts.append(Part(columns=columns, model=assemble(training, learned)))
    return parts
