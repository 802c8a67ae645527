"""`CellCleaner`."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Bool
from scipy.special import logit
from sklearn import get_config
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from cellgmm_jax.cleaner import layout
from cellgmm_jax.cleaner.draws import completed_tables
from cellgmm_jax.cleaner.evidence.panels import Context, context_of
from cellgmm_jax.cleaner.evidence.shifts import Shift
from cellgmm_jax.cleaner.function import cleaner_options
from cellgmm_jax.cleaner.gaps import GapRules, filled_columns
from cellgmm_jax.cleaner.outcomes import cleaned, outcomes, uses_of
from cellgmm_jax.cleaner.posterior import TablePosterior
from cellgmm_jax.cleaner.reasons import Case
from cellgmm_jax.cleaner.remarks import remarks, suggestion
from cellgmm_jax.cleaner.roles import Role, Use, aligned_columns, as_cells, choose_roles
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.spelling import revise_spelling
from cellgmm_jax.cleaner.subject_search import choose_panel
from cellgmm_jax.cleaner.subjects import Panel, keys_of, with_fitted_rows
from cellgmm_jax.cleaner.table import TableModel, fit_table, judge_table
from cellgmm_jax.engine import options as check
from cellgmm_jax.engine.memory import check_room
from cellgmm_jax.estimators import inputs, layouts, reports
from cellgmm_jax.estimators.base import CellwiseEstimator, own_output
from cellgmm_jax.estimators.findings import Findings, Values
from cellgmm_jax.tables.columns import Column
from cellgmm_jax.tables.frame_changes import converted
from cellgmm_jax.tables.frame_repairs import repaired
from cellgmm_jax.tables.frames import read_frame
from cellgmm_jax.tables.percents import as_numbers_if_percents

_BYTES_PER_CELL = 140


class CellCleaner(CellwiseEstimator):
    """Find the wrong cells of a table, and fill in those and the missing ones. It takes the table as it comes.

    Args:
        threshold: A cell is flagged, and repaired, if its probability of being wrong is above this.
        error_rate: The share of cells that are wrong. By default it is estimated.
        columns: The names or positions of the columns to model. By default, all that can be.
        categorical: The columns to treat as categories. `"auto"` takes text, booleans, a frame's own
            categories and numbers with at most 5 values, but not names or free text.
        groups: The column that names each row's subject, such as a patient or a firm, whose other rows then help to
            judge it. `"auto"` looks for one. With None for this and `order`, each row is judged alone.
        order: The column that puts a subject's rows in order, or True for the table's own order, or `"auto"`.
        fill: Which missing cells `transform` fills: True, False, a list of columns, or `"applicable"`, which leaves
            the blanks that a label explains. Dates, identifiers and rows with no modelled value are never filled.
        power: Whether to straighten skewed columns.
        random_state: A seed, a `RandomState`, or None for a fresh seed.
        verbose: Show progress.
        dtype: The precision of the fit: `"float64"` or `"float32"`.

    `docs/reference.md` lists the fitted attributes.
    """

    _settings: ClassVar[CleanerSettings] = CleanerSettings()  # a subclass may try others

    _table: list[Column]
    _roles: list[Role]
    _panel: Panel
    _model: TableModel

    def __init__(
        self,
        *,
        threshold: float = 0.5,
        error_rate: float | None = None,
        columns: Sequence[Any] | None = None,
        categorical: Sequence[Any] | str | None = "auto",
        groups: Any = None,
        order: Any = None,
        fill: bool | str | Sequence[Any] = True,
        power: bool = True,
        random_state: Any = 0,
        verbose: bool = False,
        dtype: Any = "float64",
    ) -> None:
        self.threshold = threshold
        self.error_rate = error_rate
        self.columns = columns
        self.categorical = categorical
        self.groups = groups
        self.order = order
        self.fill = fill
        self.power = power
        self.random_state = random_state
        self.verbose = verbose
        self.dtype = dtype

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.string, tags.transformer_tags.preserves_dtype = True, ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: None = None, *, sample_weight: Any = None) -> Self:
        """Fit to an array or data frame in which NaN or null is missing. A failed fit changes nothing.

        Args:
            y: Ignored, since pipelines pass it.
            sample_weight: How many times each row counts.
        """
        frame, dtype, key = read_frame(X), inputs.as_dtype(self.dtype), inputs.as_key(self.random_state)
        options = cleaner_options(self.threshold, self.error_rate, self.power, dtype)
        n, p = len(frame.columns[0].values), len(frame.columns)
        columns = [as_numbers_if_percents(column) for column in frame.columns]
        filled_columns(self.fill, frame.names)
        with inputs.computing(dtype):
            check_room(n, p, _BYTES_PER_CELL * n * p)
            weights = None if sample_weight is None else check.as_weights(sample_weight, n, np.float64)
            roles = choose_roles(columns, self.columns, self.categorical, weights)
            panel = choose_panel(columns, roles, self.groups, self.order, self._settings)
            if panel.groups is not None:
                roles[panel.groups] = Role(use=Use.PASSED, reason="the subject")
            x, uses = np.column_stack([column.values for column in columns]), uses_of(columns, roles, panel)
            keys = keys_of(panel, columns) if panel.is_used else None
            model, posterior = fit_table(key, x, weights, uses, keys, options, self._settings, bool(self.verbose))
        self._remember_columns(frame)
        self._table = [column._replace(values=values) for column, values in zip(columns, x.T, strict=True)]
        self._x, self._roles, self._panel, self._model, self._notes = x, roles, panel, model, {}
        self.error_rate_ = float(np.mean([part.model.rates.sum() for part in model.rows.parts] or 0))
        revise_spelling(posterior, self._table, self._table, roles)
        self._publish(posterior)
        return self

    def _publish(self, posterior: TablePosterior) -> None:
        self._posterior, self._gap_rules, panel = posterior, GapRules(self._table), self._panel
        found = self._case(self._x, self._table, self._rows, None, posterior, [])[0]  # only reasons need a context
        self.log_odds_, self.probability_, self.flagged_ = posterior.log_odds, found.probability, found.flagged
        self.low_, self.high_, self.unusual_ = found.low, found.high, posterior.unusual
        self.doubtful_ = np.asarray(found.doubtful)
        self.predictions_ = as_cells(found.columns, found.predictions)
        self.imputed_ = as_cells(found.columns, found.imputed)
        self.groups_ = None if panel.groups is None else self._columns[panel.groups]
        self.order_ = (panel.is_in_order or None) if panel.order is None else self._columns[panel.order]

    def _case(
        self,
        x: Values,
        columns: list[Column],
        rows: Any,
        context: Context | None,
        posterior: TablePosterior,
        shifts: list[Shift],
    ) -> tuple[Findings, Case]:
        case = Case(
            model=self._model,
            panel=self._panel,
            context=context,
            posterior=posterior,
            shifts=shifts,
            settings=self._settings,
            gap_rules=self._gap_rules,
        )
        return outcomes(case, x, columns, rows, self._roles, self._threshold(), self.fill), case

    def _threshold(self) -> float:
        return float(check.number("threshold", self.threshold, np.float64))

    def _fitted(self) -> tuple[Findings, Case]:
        context = context_of(self._x, keys_of(self._panel, self._table) if self._panel.is_used else None)
        return self._case(self._x, self._table, self._rows, context, self._posterior, [])

    def _precision(self) -> Any:
        parts = self._model.rows.parts
        return inputs.computing(parts[0].model.rates.dtype if parts else self.dtype)

    def _judge(self, X: Any) -> tuple[Findings, Case]:
        if X is None:
            check_is_fitted(self)
            return self._fitted()
        frame, model = self._read_new(X), self._model
        labels = [scale.label for scale in model.rows.scales]
        columns = aligned_columns(frame, self._table, self._roles, labels)
        uses, context = uses_of(self._table, self._roles, self._panel), None
        with self._precision():
            check_room(len(columns[0].values), len(columns), _BYTES_PER_CELL * len(columns[0].values) * len(columns))
            x = np.column_stack([column.values for column in columns])
            if self._panel.is_used:
                modelled = uses.numeric | uses.categorical
                context = with_fitted_rows(self._panel, self._table, columns, self._x, x, modelled, labels)
            posterior, shifts = judge_table(model, x, uses, context, logit(self._threshold()), self._settings)
        revise_spelling(posterior, columns, self._table, self._roles)
        found, case = self._case(
            x, columns, None if frame.rows is None else list(frame.rows), context, posterior, shifts
        )
        for words in found.shifted:
            warnings.warn(words, stacklevel=3)
        return found, case

    def _findings(self, X: Any = None) -> Findings:
        found, case = self._judge(X)
        return found._replace(remarks=functools.partial(remarks, case, self._roles))

    def flag(self, X: Any) -> Bool[np.ndarray, "n p"]:
        """Which cells of new rows are probably wrong, and would be repaired."""
        return self._judge(X)[0].flagged

    def flagged_cells(self, X: Any = None) -> Any:
        """A pandas table of the cells that are repaired in the training table or in `X`, worst first."""
        return reports.flagged_cells(self._judge(X)[0])

    def doubtful_cells(self, X: Any = None) -> Any:
        """As `flagged_cells`, for the cells that are suspect but left as they are. Each reason says why."""
        return reports.doubtful_cells(self._judge(X)[0])

    def transform(self, X: Any) -> Any:
        """A table of the same kind as `X`, with its flagged cells repaired, its gaps filled as `fill` says, and all
        other cells as they were. It warns of a column that has shifted since the fit.
        """
        return self._as_asked(cleaned(X, self._judge(X)[0]))

    def fit_transform(self, X: Any, y: None = None, **fit_params: Any) -> Any:
        """Fit, and return what `transform(X)` would."""
        return self._as_asked(cleaned(X, self.fit(X, **fit_params)._fitted()[0]))

    def _as_asked(self, table: Any) -> Any:
        """scikit-learn would convert another library's frame through an array, and lose its types."""
        return converted(table, own_output(self) or get_config()["transform_output"])

    def repair(self, X: Any, cells: Any) -> Any:
        """A copy of `X` with exactly the listed changes. It needs no fit.

        Args:
            cells: Some rows of `flagged_cells()` or `doubtful_cells()`, or the path of a CSV file like flagged.csv or
                the report's download. Each listed cell gets its `expected`, which may be edited, or empty.

        Raises:
            ValueError: If a listed cell no longer holds its `value`.
        """
        return repaired(X, cells)

    def summary(self) -> str:
        """What was repaired, doubted, filled and left blank, and what was made of each column."""
        found = self._findings()
        if self.groups is None and self.order is None:
            panel = choose_panel(self._table, self._roles, "auto", "auto", self._settings)
            found = found.with_notes([*suggestion(panel, found), *found.notes])
        return reports.summary(found, "CellCleaner")

    def sample_imputations(self, X: Any = None, n_draws: int = 5, random_state: Any = 0) -> np.ndarray:
        """Copies of the training table or of `X`, with the cells that `transform` replaces drawn given the others."""
        (found, case), random = self._judge(X), check_random_state(random_state)
        with self._precision():
            tables = completed_tables(random, case, found, check.whole_number("n_draws", n_draws))
        return np.stack([as_cells(found.columns, table) for table in tables])

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        values, arrays = layout.model_contents(self._model)
        values |= layout.table_contents(self._table, self._roles, self._panel)
        return values, arrays | layouts.gather(vars(self), layout.TABLE | layout.OUTCOMES)

    def _restore(self, values: dict[str, Any], archive: Mapping[str, np.ndarray], sizes: dict[str, int]) -> None:
        self._x, posterior = layout.read_posterior(archive, sizes)
        self._table, self._roles, self._panel = layout.read_table(values, self._x)
        self._model = layout.read_model(values, archive, sizes["p"])
        self._publish(posterior)
