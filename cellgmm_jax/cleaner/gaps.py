"""Which missing cells are left blank."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from cellgmm_jax.cleaner.evidence.blanks import inapplicable
from cellgmm_jax.cleaner.evidence.labels import has_rare_level
from cellgmm_jax.cleaner.reasons import Case
from cellgmm_jax.estimators.findings import Flags, Values
from cellgmm_jax.tables.columns import Column, Kind, positions
from cellgmm_jax.tables.meanings import is_never_filled, is_part_of_date


def filled_columns(fill: Any, names: list[Any]) -> Bool[np.ndarray, "p"]:
    """From the option `fill`."""
    if isinstance(fill, bool | np.bool_) or (isinstance(fill, str) and fill == "applicable"):
        return np.full(len(names), bool(fill))
    if isinstance(fill, str) or not hasattr(fill, "__iter__"):
        raise ValueError(f"fill must be True, False, 'applicable' or a list of columns; got {fill!r}.")
    return np.isin(np.arange(len(names)), positions(names, fill, "fill names"))


def without_values(x: Values, fitted: list[Column], counted: Bool[np.ndarray, "p"]) -> Bool[np.ndarray, "n"]:
    """The rows that say nothing in the `counted` columns. A label that no other row has may be a heading or a note."""
    is_label = np.array([column.kind == Kind.LABELS for column in fitted])
    is_empty = np.isnan(x[:, counted & ~is_label]).all(1)
    for j in np.flatnonzero(counted & is_label) if is_empty.any() else ():
        levels, counts = np.unique(fitted[j].values, return_counts=True)
        is_empty &= ~np.isin(x[:, j], levels[counts > 1])
    return is_empty


def left_blank(case: Case, x: Values, modelled: Bool[np.ndarray, "p"], fill: Any) -> Flags:
    missing, fitted = np.isnan(x), case.fitted
    left, only_applicable = ~filled_columns(fill, [column.name for column in fitted]), isinstance(fill, str)
    for j in np.flatnonzero(missing.any(0) & modelled & ~left):
        left[j] = is_never_filled(fitted[j], fitted) or (only_applicable and is_part_of_date(fitted[j]))
    is_key = np.isin(np.arange(len(fitted)), case.panel.columns) & only_applicable
    blank = missing & (left | is_key | without_values(x, fitted, modelled & ~is_key)[:, None])
    if only_applicable:
        blank |= inapplicable(x, case.model.exemptions, has_rare_level(x, case.model.labels))
        for scale in case.model.rows.scales:  # nothing is known of a level that the fit did not see
            blank[:, scale.column] |= missing[:, scale.column] & ~np.isin(x[:, scale.label], scale.levels)
    return blank
