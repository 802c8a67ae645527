"""What a model says about a table, cell by cell. Reports, plots and the command line take this and nothing else."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cellgmm_jax.core.types import Params
from cellgmm_jax.tables.columns import Column, Kind
from cellgmm_jax.tables.row_names import row_in_words

Values = Float[np.ndarray, "n p"]
Flags = Bool[np.ndarray, "n p"]
CellIndex = tuple[np.ndarray, np.ndarray]  # the rows and columns of some cells

NEAR_MISS = 0.05  # from this probability up, a cell that is not flagged may still be listed
NO_WITNESS = -1


class Explanations(NamedTuple):
    """For each of some cells."""

    reasons: list[str]
    slips: list[str]  # the simple slip that explains it, or ""
    suggestions: list[Any]  # the value before that slip, or NaN
    witnesses: np.ndarray  # the column that contradicts it most; NO_WITNESS if none does, or only its neighbours


class Neighbours(NamedTuple):
    """For each of some cells, the rows of its series around it, with its own in the middle."""

    values: Float[np.ndarray, "cells k"]  # NaN past the ends, and throughout if its column makes no use of them
    rows: Int[np.ndarray, "cells k"]  # -1 for a row that is not in the table


class Findings(NamedTuple):
    """A label is held as its place among its column's levels."""

    x: Values
    rows: Sequence[Hashable]  # their names
    columns: list[Column]
    modelled: Bool[np.ndarray, "p"]
    flagged: Flags
    predictions: Values
    residuals: Values
    scales: Float[np.ndarray, "2 p"]  # each column's robust centre and spread
    probability: Values | None = None
    # Of a mixture:
    params: Params | None = None
    responsibilities: Float[np.ndarray, "n G"] | None = None
    # Of a cleaner:
    log_odds: Values | None = None
    low: Values | None = None
    high: Values | None = None
    unusual: Bool[np.ndarray, "n"] | None = None
    suspicion: Values | None = None  # the log-odds before any evidence against a repair
    doubtful: Flags | None = None  # suspect, but left as they are
    left_blank: Flags | None = None  # missing, and not to be filled
    shifted: Sequence[str] = ()  # a sentence for each column that has shifted in new rows
    order: int | None = None  # the column that puts a subject's rows in order
    neighbours: Callable[[CellIndex], Neighbours] | None = None
    # These two take the findings, so that their words follow what the command line adds.
    explain: Callable[["Findings", CellIndex], Explanations] | None = None
    remarks: Callable[["Findings"], Sequence[str]] | None = None
    # Of a file:
    lines: np.ndarray | None = None  # each row's number in the sheet
    formulas: Flags | None = None  # which are never replaced

    @property
    def notes(self) -> Sequence[str]:
        return () if self.remarks is None else self.remarks(self)

    def with_notes(self, notes: Sequence[str]) -> "Findings":
        return self._replace(remarks=lambda _: notes)

    @property
    def names(self) -> list[Any]:
        return [column.name for column in self.columns]

    @property
    def missing(self) -> Flags:
        return np.isnan(self.x) & self.modelled

    @property
    def filled(self) -> Flags:
        return self.missing if self.left_blank is None else self.missing & ~self.left_blank

    @property
    def unfilled(self) -> Flags:
        return self.missing & ~self.filled

    @property
    def replaced(self) -> Flags:
        return self.flagged | self.filled

    @property
    def imputed(self) -> Values:
        return np.where(self.replaced, self.predictions, self.x)

    @property
    def n_clusters(self) -> int:
        return 1 if self.responsibilities is None else self.responsibilities.shape[1]

    @property
    def labels(self) -> np.ndarray:
        return np.zeros(len(self.x), int) if self.responsibilities is None else self.responsibilities.argmax(1)

    def worst_first(self) -> CellIndex:
        """The flagged cells: by their odds of being wrong for a cleaner, and by their residuals for a mixture."""
        cells = np.nonzero(self.flagged)
        keys = [-np.abs(self.residuals[cells])] + ([] if self.log_odds is None else [-self.log_odds[cells]])
        order = np.lexsort(keys)
        return cells[0][order], cells[1][order]

    def most_doubtful_first(self) -> CellIndex:
        doubtful = np.zeros_like(self.flagged) if self.doubtful is None else self.doubtful
        return self._replace(flagged=doubtful, log_odds=self.suspicion).worst_first()

    def shown(self, values: Values, cells: CellIndex) -> list[Any]:
        """Those cells of `values`, with labels by name."""
        return [self.columns[j].shown(value) for j, value in zip(cells[1], values[cells].tolist(), strict=True)]

    def is_label(self, j: int | np.integer) -> bool:
        return self.columns[j].kind == Kind.LABELS

    def distinct_names(self, rows: Iterable[Any]) -> list[str]:
        """A name that several rows share is followed by the row's number, from 1."""
        if self.lines is not None:
            return [row_in_words(self.rows[i], self.lines[i]) for i in rows]
        times = Counter(self.rows)
        return [f"{self.rows[i]} (row {i + 1})" if times[self.rows[i]] > 1 else str(self.rows[i]) for i in rows]

    def column_name(self, j: int | np.integer) -> str:
        """For a sentence, in which a bare number would be taken for a value."""
        name = self.columns[j].name
        return name if isinstance(name, str) else f"column {name}"

    def only_modelled(self) -> "Findings":
        kept = np.flatnonzero(self.modelled)
        by_column = [
            "x",
            "modelled",
            "flagged",
            "predictions",
            "residuals",
            "scales",
            "probability",
            "log_odds",
            "low",
            "high",
            "suspicion",
            "doubtful",
            "left_blank",
        ]
        arrays = {name: a[..., kept] for name, a in self._asdict().items() if name in by_column and a is not None}
        return (
            self
            if self.modelled.all()
            else self._replace(columns=[self.columns[j] for j in kept], explain=None, remarks=None, **arrays)
        )
