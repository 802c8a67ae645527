"""`CellCleaner`."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Bool
from scipy.special import expit, logit
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from cellgmm_jax.cleaner import layout
from cellgmm_jax.cleaner.draws import completions
from cellgmm_jax.cleaner.function import cleaner_options
from cellgmm_jax.cleaner.model import CERTAIN
from cellgmm_jax.cleaner.parts import Part, fit_parts
from cellgmm_jax.cleaner.reasons import explain
from cellgmm_jax.cleaner.remarks import remarks
from cellgmm_jax.cleaner.roles import Role, Use, aligned, as_cells, role
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.table import TablePosterior, table_posterior
from cellgmm_jax.engine import options as check
from cellgmm_jax.engine.memory import check_room
from cellgmm_jax.estimators import inputs, layouts, reports
from cellgmm_jax.estimators.base import CellwiseEstimator
from cellgmm_jax.estimators.findings import Findings, Values
from cellgmm_jax.tables.columns import Column, Kind, positions
from cellgmm_jax.tables.frames import Changes, Frame, read_frame, with_changes

_BYTES_PER_CELL = 100


class CellCleaner(CellwiseEstimator):
    """Find the wrong cells of a table, and fill in those and the missing ones. It takes the table as it comes.

    Args:
        threshold: A cell is flagged, and replaced, if its probability of being wrong is above this.
        error_rate: The share of cells that are wrong. By default it is estimated.
        columns: The names or positions of the columns to model. By default, all that can be.
        categorical: The columns to treat as categories. `"auto"` takes text, booleans, a frame's own
            categories and numbers with at most 5 values, but not names or free text.
        power: Whether to straighten skewed columns.
        random_state: A seed, a `RandomState`, or None for a fresh seed.
        verbose: Show progress.
        dtype: The precision of the fit: `"float64"` or `"float32"`.

    `docs/reference.md` lists the fitted attributes.
    """

    _settings: ClassVar[CleanerSettings] = CleanerSettings()  # a subclass may try others

    _table: list[Column]
    _roles: list[Role]
    _parts: list[Part]

    def __init__(
        self,
        *,
        threshold: float = 0.5,
        error_rate: float | None = None,
        columns: Sequence[Any] | None = None,
        categorical: Sequence[Any] | str | None = "auto",
        power: bool = True,
        random_state: Any = 0,
        verbose: bool = False,
        dtype: Any = "float64",
    ) -> None:
        self.threshold = threshold
        self.error_rate = error_rate
        self.columns = columns
        self.categorical = categorical
        self.power = power
        self.random_state = random_state
        self.verbose = verbose
        self.dtype = dtype

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.string, tags.transformer_tags.preserves_dtype = True, ["float64", "float32"]
        return tags

    def _choose_roles(self, frame: Frame, weights: np.ndarray | None) -> list[Role]:
        wanted = None if self.columns is None else positions(frame.names, self.columns, "columns names")
        automatic = isinstance(self.categorical, str) and self.categorical == "auto"
        given = [] if self.categorical is None else self.categorical
        labels = [] if automatic else positions(frame.names, given, "categorical, if not 'auto', names")
        return [
            role(column, None if automatic else j in labels, wanted is not None, weights)
            if wanted is None or j in wanted
            else Role(use=Use.PASSED, reason="not asked for")
            for j, column in enumerate(frame.columns)
        ]

    def fit(self, X: Any, y: None = None, *, sample_weight: Any = None) -> Self:
        """Fit to an array or data frame in which NaN or null is missing. A failed fit changes nothing.

        Args:
            y: Ignored, since pipelines pass it.
            sample_weight: How many times each row counts.
        """
        frame, dtype, key = read_frame(X), inputs.as_dtype(self.dtype), inputs.as_key(self.random_state)
        options = cleaner_options(self.threshold, self.error_rate, self.power, dtype)
        n, p = len(frame.columns[0].values), len(frame.columns)
        with inputs.computing(dtype):
            check_room(n, p, _BYTES_PER_CELL * n * p)
            weights = None if sample_weight is None else check.as_weights(sample_weight, n, np.float64)
            roles, x = self._choose_roles(frame, weights), np.column_stack([column.values for column in frame.columns])
            parts = fit_parts(key, x, weights, roles, options, self._settings, bool(self.verbose))
            posterior = table_posterior(parts, x, self._settings)
        self._remember_columns(frame)
        self._table = [column._replace(values=values) for column, values in zip(frame.columns, x.T, strict=True)]
        self._x, self._roles, self._parts, self._notes = x, roles, parts, {}
        self.error_rate_ = float(np.mean([part.model.rates.sum() for part in parts] or 0))
        self._publish(posterior)
        return self

    def _publish(self, posterior: TablePosterior) -> None:
        self._posterior = posterior
        found = self._assemble(self._x, self._table, self._rows, posterior)
        self.log_odds_, self.probability_, self.flagged_ = posterior.log_odds, found.probability, found.flagged
        self.low_, self.high_, self.unusual_ = found.low, found.high, posterior.unusual
        self.predictions_ = as_cells(found.columns, found.predictions)
        self.imputed_ = as_cells(found.columns, found.imputed)

    def _assemble(self, x: Values, columns: list[Column], rows: Any, posterior: TablePosterior) -> Findings:
        threshold = float(check.number("threshold", self.threshold, np.float64))
        judged = posterior.log_odds > -CERTAIN
        flagged = judged & (posterior.log_odds > logit(threshold))
        predictions = np.where(flagged & (posterior.slips > 0), posterior.suggestions, posterior.expected)
        for j, column in enumerate(columns):
            if column.is_single:
                predictions[:, j] = predictions[:, j].astype(np.float32)
        modelled = np.array([each.use != Use.PASSED for each in self._roles])
        low, high = np.minimum(posterior.low, predictions), np.maximum(posterior.high, predictions)
        labels = [column.kind != Kind.NUMBERS for column in columns]
        low[:, labels] = high[:, labels] = np.nan
        found = Findings(
            x=x,
            rows=range(len(x)) if rows is None else rows,
            columns=columns,
            modelled=modelled,
            flagged=flagged,
            predictions=predictions,
            residuals=posterior.residuals,
            scales=np.transpose([inputs.centre_and_spread(values[:: 1 + len(x) // 10_000]) for values in x.T]),
            probability=np.where(judged, expit(posterior.log_odds), 0),
            log_odds=posterior.log_odds,
            low=low,
            high=high,
            unusual=posterior.unusual,
        )
        return found._replace(explain=functools.partial(explain, self._parts, posterior, self._settings, found))

    def _judge(self, X: Any) -> Findings:
        if X is None:
            check_is_fitted(self)
            return self._assemble(self._x, self._table, self._rows, self._posterior)
        frame = self._read_new(X)
        described = zip(frame.columns, self._table, self._roles, strict=True)
        columns = [
            new if role.use == Use.PASSED else aligned(new, fitted, frame.rows) for new, fitted, role in described
        ]
        with inputs.computing(self._parts[0].model.rates.dtype if self._parts else self.dtype):
            check_room(len(columns[0].values), len(columns), _BYTES_PER_CELL * len(columns[0].values) * len(columns))
            x = np.column_stack([column.values for column in columns])
            return self._assemble(
                x,
                columns,
                None if frame.rows is None else list(frame.rows),
                table_posterior(self._parts, x, self._settings),
            )

    def _findings(self, X: Any = None) -> Findings:
        found = self._judge(X)
        return found._replace(notes=remarks(found, self._parts, self._roles))

    def flag(self, X: Any) -> Bool[np.ndarray, "n p"]:
        """Which cells of new rows are probably wrong."""
        return self._judge(X).flagged

    def _cleaned(self, X: Any, found: Findings) -> Any:
        changes, replaced = {}, found.replaced
        for j in np.flatnonzero(replaced.any(0)):
            rows, column = np.flatnonzero(replaced[:, j]), found.columns[j]
            values = found.predictions[rows, j]
            changes[int(j)] = Changes(
                rows=rows, values=list(map(column.shown, values)) if found.is_label(j) else values
            )
        return with_changes(X, changes)

    def transform(self, X: Any) -> Any:
        """A table of the same kind as `X`, with its flagged and missing cells replaced and all others as they were."""
        return self._cleaned(X, self._judge(X))

    def fit_transform(self, X: Any, y: None = None, **fit_params: Any) -> Any:
        """Fit, and return what `transform(X)` would."""
        return self._cleaned(X, self.fit(X, **fit_params)._judge(None))

    def summary(self) -> str:
        """The likeliest errors, the unusual rows, and what was made of each column."""
        return reports.summary(self._findings(), "CellCleaner")

    def sample_imputations(self, X: Any = None, n_draws: int = 5, random_state: Any = 0) -> np.ndarray:
        """Copies of the training table or of `X`, with flagged and missing cells drawn given the others."""
        found, random = self._judge(X), check_random_state(random_state)
        tables = np.stack([found.x] * check.whole_number("n_draws", n_draws))
        rows = np.flatnonzero(found.replaced.any(1))
        for part in self._parts if len(rows) else []:
            x, used = np.where(found.flagged[rows], np.nan, found.x[rows]), part.columns >= 0
            with inputs.computing(part.model.rates.dtype):
                drawn = completions(random, part, x, len(tables), self._settings)
            cells = np.ix_(rows, part.columns[used])
            for table, values in zip(tables, drawn, strict=True):
                table[cells] = np.where(found.replaced[cells], values[:, used], table[cells])
        return np.stack([as_cells(found.columns, table) for table in tables])

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        described, arrays = zip(self._table, self._roles, strict=True), layouts.gather(vars(self), layout.TABLE)
        for number, part in enumerate(self._parts):
            arrays |= layouts.gather(part._asdict(), layout.PART, f"part{number}_")
        return {
            "kinds": [[str(c.kind), list(c.levels), c.is_single, str(r.use), r.reason] for c, r in described],
            "cells": [None if column.cells is None else list(column.cells) for column in self._table],
            "n_parts": len(self._parts),
        }, arrays

    def _restore(self, values: dict[str, Any], archive: Mapping[str, np.ndarray], sizes: dict[str, int]) -> None:
        arrays = layouts.read(archive, layout.TABLE, sizes)
        self._x, self._table, self._roles = arrays["_x"], [], []
        for name, x, described, cells in zip(self._columns, self._x.T, values["kinds"], values["cells"], strict=True):
            kind, levels, is_single, use, reason = described
            self._table.append(
                Column(name=name, kind=Kind(kind), values=x, levels=levels, cells=cells, is_single=is_single)
            )
            self._roles.append(Role(use=Use(use), reason=reason))
        self._parts = [layout.read_part(archive, number, sizes["p"]) for number in range(values["n_parts"])]
        self._publish(TablePosterior(**layouts.under(arrays, "_posterior")))
