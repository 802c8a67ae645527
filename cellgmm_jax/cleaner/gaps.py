"""Which missing cells are left blank."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool

from cellgmm_jax.cleaner.evidence.blanks import inapplicable
from cellgmm_jax.cleaner.evidence.labels import has_rare_level
from cellgmm_jax.cleaner.subjects import Panel
from cellgmm_jax.cleaner.table import TableModel
from cellgmm_jax.estimators.findings import Flags, Values
from cellgmm_jax.tables.columns import Column, Kind, positions
from cellgmm_jax.tables.meanings import is_never_filled, is_part_of_date


class GapRules:
    """What the fitted table says about filling a column. Each answer scans that table, so it is found at most once."""

    def __init__(self, fitted: list[Column]) -> None:
        self.fitted = fitted
        self._answers: dict[tuple[str, int], Any] = {}

    def _once(self, question: str, j: int, answer: Callable[[Column], Any]) -> Any:
        if (question, j) not in self._answers:
            self._answers[question, j] = answer(self.fitted[j])
        return self._answers[question, j]

    def is_never_filled(self, j: int) -> bool:
        return self._once("never filled", j, lambda column: is_never_filled(column, self.fitted))

    def is_part_of_date(self, j: int) -> bool:
        return self._once("part of date", j, is_part_of_date)

    def repeated_levels(self, j: int) -> np.ndarray:
        levels, counts = self._once("levels", j, lambda column: np.unique(column.values, return_counts=True))
        return levels[counts > 1]


def filled_columns(fill: Any, names: list[Any]) -> Bool[np.ndarray, "p"]:
    """From the option `fill`."""
    if isinstance(fill, bool | np.bool_) or (isinstance(fill, str) and fill == "applicable"):
        return np.full(len(names), bool(fill))
    if isinstance(fill, str) or not hasattr(fill, "__iter__"):
        raise ValueError(f"fill must be True, False, 'applicable' or a list of columns; got {fill!r}.")
    return np.isin(np.arange(len(names)), positions(names, fill, "fill names"))


def without_values(x: Values, rules: GapRules, counted: Bool[np.ndarray, "p"]) -> Bool[np.ndarray, "n"]:
    """The rows that say nothing in the `counted` columns. A label that no other row has may be a heading or a note."""
    is_label = np.array([column.kind == Kind.LABELS for column in rules.fitted])
    is_empty = np.isnan(x[:, counted & ~is_label]).all(1)
    for j in np.flatnonzero(counted & is_label).tolist() if is_empty.any() else ():
        is_empty &= ~np.isin(x[:, j], rules.repeated_levels(j))
    return is_empty


def left_blank(
    x: Values, model: TableModel, panel: Panel, rules: GapRules, modelled: Bool[np.ndarray, "p"], fill: Any
) -> Flags:
    missing, only_applicable = np.isnan(x), isinstance(fill, str)
    left = ~filled_columns(fill, [column.name for column in rules.fitted])
    for j in np.flatnonzero(missing.any(0) & modelled & ~left).tolist():
        left[j] = rules.is_never_filled(j) or (only_applicable and rules.is_part_of_date(j))
    is_key = np.isin(np.arange(len(modelled)), panel.columns) & only_applicable
    blank = missing & (left | is_key | without_values(x, rules, modelled & ~is_key)[:, None])
    if only_applicable:
        blank |= inapplicable(x, model.exemptions, has_rare_level(x, model.labels))
        for scale in model.rows.scales:  # nothing is known of a level that the fit did not see
            blank[:, scale.column] |= missing[:, scale.column] & ~np.isin(x[:, scale.label], scale.levels)
    return blank
