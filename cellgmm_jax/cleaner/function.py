"""`fit_cleaner`: what each row says of its own cells, as one pure JAX function."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.sharding import Axis, automatic
from cellgmm_jax.cleaner.learning import Carry, EnsembleMethod, Setup, block_size
from cellgmm_jax.cleaner.model import CERTAIN, CHUNK, CellPosterior, CleanerModel, assemble, cell_posterior
from cellgmm_jax.cleaner.numbers import NumberPosterior, number_posterior
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.survey import MOST_LEVELS, Treatment, survey_columns
from cellgmm_jax.cleaner.training import MOST_REFERENCES, MOST_ROWS, SLOTS, prepare_training
from cellgmm_jax.core.implicit import without_derivative
from cellgmm_jax.core.types import ByRows, Cells, Data, Mask, Responsibilities, Scalar, Status, unbudgeted
from cellgmm_jax.engine import options as check
from cellgmm_jax.engine.driver import Job, run
from cellgmm_jax.engine.memory import fit_numbers
from cellgmm_jax.engine.method import Problem, Run
from cellgmm_jax.engine.problem import has_sound_rows
from cellgmm_jax.starts.subsample import subsample
from cellgmm_jax.tables.columns import FEW_VALUES


class CleanerOptions(NamedTuple):
    threshold: Scalar
    error_rate: Scalar | None  # None to estimate it
    power: Bool[Array, ""]
    treatments: Int[Array, "p"] | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CleanerFit(ByRows):
    """The result of `fit_cleaner`, in the data's own units. `docs/reference.md` describes each field."""

    ROW_FIELDS = "log_odds", "probability", "flagged", "predictions", "low", "high", "imputed", "unusual"

    log_odds: Cells
    probability: Cells
    flagged: Mask
    predictions: Cells
    low: Cells
    high: Cells
    imputed: Cells
    unusual: Bool[Array, "n"]
    error_rate: Scalar
    status: Int[Array, ""]


@paths.by_device
def _in_chunks(model: CleanerModel, x: Cells, settings: CleanerSettings) -> CellPosterior:
    def one_chunk(chunk: tuple[Cells, Bool[Array, "n"]]) -> CellPosterior:
        def judge_numbers(z: Cells, log_prior: Responsibilities) -> NumberPosterior:
            return number_posterior.function(model.numbers, z, chunk[1], log_prior, settings)

        return cell_posterior(model, chunk[0], judge_numbers, settings)

    n, size = len(x), min(len(x), CHUNK)
    rows = jnp.pad(x, ((0, -n % size), (0, 0)), constant_values=jnp.nan).reshape(-1, size, x.shape[1])
    chunks = lax.map(one_chunk, (rows, (jnp.arange(len(rows) * size) < n).reshape(-1, size)))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:n], chunks)


@dataclasses.dataclass(frozen=True)
class _Cleaner(EnsembleMethod[CleanerOptions]):
    n_levels: int
    axis: Axis = None
    settings: CleanerSettings = CleanerSettings()

    result_type = CleanerFit

    def cost(self, n: int, p: int) -> int:
        return (min(n, MOST_ROWS) + n // 2) * p * SLOTS // 8

    def numbers_held(self, n: int, p: int) -> int:
        rows, levels = min(n, MOST_ROWS), p * self.n_levels
        to_survey, to_learn = rows * (12 * p + 3 * levels) + levels**2, 6 * block_size(rows) * SLOTS * p
        to_judge = min(n, CHUNK) * (min(n, MOST_REFERENCES) + 3 * SLOTS * p)
        return fit_numbers(n, p, SLOTS, to_survey, to_learn, to_judge)

    def begin(self, key: PRNGKeyArray, data: Data, options: CleanerOptions) -> Problem[CleanerOptions, Setup]:
        uniforms = jax.random.uniform(jax.random.fold_in(key, 1), (MOST_ROWS,), jnp.float32)
        sample = subsample(uniforms, unbudgeted(data.x, self.axis, data.weights)).table
        x, weights, treatments = sample.x, sample.row_weights, jnp.asarray(options.treatments)
        survey = survey_columns(x, weights, treatments, x.shape[1], self.n_levels, options.power, self.settings)
        training = prepare_training(x, weights, survey, options.error_rate, self.settings)
        problem = self.pose(key, training.data, training.task, options)
        valid = problem.valid & check.in_range(options) & has_sound_rows(data, 1, self.axis)
        return problem._replace(valid=valid, setup=problem.setup._replace(training=training))

    def finish(self, problem: Problem[CleanerOptions, Setup], data: Data, run: Run[Carry]) -> CleanerFit:
        assert problem.setup.training is not None
        model = assemble(problem.setup.training, self.learned(problem, run))
        cells = _in_chunks(model, data.x, self.settings)
        probability = jnp.where(cells.log_odds > -CERTAIN, jax.nn.sigmoid(cells.log_odds), 0)
        flagged = probability > problem.options.threshold
        status = jnp.where(run.current.status == Status.ITERATION_LIMIT, Status.CONVERGED, run.current.status)
        return CleanerFit(
            log_odds=cells.log_odds,
            probability=probability,
            flagged=flagged,
            predictions=cells.expected,
            low=cells.low,
            high=cells.high,
            imputed=jnp.where(flagged | jnp.isnan(data.x), cells.expected, data.x),
            unusual=cells.unusual,
            error_rate=model.rates.sum(),
            status=jnp.where(problem.valid, status, Status.INVALID_INPUT).astype(jnp.int32),
        )


def cleaner_options(threshold: Any, error_rate: Any, power: Any, dtype: Any) -> CleanerOptions:
    return CleanerOptions(
        threshold=check.number("threshold", threshold, dtype),
        error_rate=check.optional("error_rate", error_rate, dtype),
        power=check.switch("power", power),
    )


def _marked(name: str, positions: Any, p: int) -> Bool[np.ndarray, "p"]:
    given = np.asarray(positions)
    if given.ndim != 1 or (given.size and (given.dtype.kind not in "iu" or given.min() < 0 or given.max() >= p)):
        raise ValueError(f"{name} must be a list of column positions, from 0 to {p - 1}; got {positions!r}.")
    return np.isin(np.arange(p), given)


@with_standard_settings
def fit_cleaner(
    key: PRNGKeyArray,
    x: Float[ArrayLike, "n p"],
    *,
    threshold: ArrayLike = 0.5,
    error_rate: ArrayLike | None = None,
    columns: Sequence[int] | None = None,
    categorical: Sequence[int] | str | None = "auto",
    power: bool = True,
    sample_weight: Float[ArrayLike, "n"] | None = None,
    mesh: Mesh | None = None,
) -> CleanerFit:
    """Give every cell of `x` a probability of being wrong, an expected value and a 95% interval.

    Works under `jit`, `vmap` and `fit_batch`, in the dtype of `x`. Asking for its derivative raises.
    It judges each row alone. `CellCleaner` goes on to weigh the rest of the table, and so overwrites less.

    Args:
        key: A JAX random key, for the starts.
        x: The table, rows by columns; NaN is missing.
        threshold: A cell is flagged, and replaced in `imputed`, if its probability is above this.
        error_rate: The share of cells that are wrong. By default it is estimated.
        columns: The positions of the columns to model; by default all.
        categorical: The positions of the columns whose numbers are labels. `"auto"` takes those with at most 5 values.
        power: Whether to straighten skewed columns.
        sample_weight: How many times each row counts.
        mesh: Spread the rows over the devices of this mesh.
    """
    table, mesh = check.as_table(x), automatic(mesh)
    n, p = table.shape
    check.check_width(p)
    is_automatic = isinstance(categorical, str) and categorical == "auto"
    labels = _marked("categorical, if not 'auto',", [] if is_automatic or categorical is None else categorical, p)
    treatments = np.where(labels, Treatment.CATEGORICAL, Treatment.AUTOMATIC if is_automatic else Treatment.NUMERIC)
    if columns is not None:
        treatments = np.where(_marked("columns", columns, p), treatments, Treatment.IGNORED)
    options = cleaner_options(threshold, error_rate, power, table.dtype)
    options = options._replace(treatments=jnp.asarray(treatments, jnp.int32))
    method = _Cleaner(
        n_levels=MOST_LEVELS if labels.any() else FEW_VALUES, axis=None if mesh is None else mesh.axis_names
    )
    data, options = without_derivative("fit_cleaner", (check.as_data(table, sample_weight), options))
    return run(Job(method=method, key=check.as_key(key), data=data, options=options, mesh=mesh))
