"""Which missing cells are left blank."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from cellgmm_jax.cleaner.evidence.blanks import inapplicable
from cellgmm_jax.cleaner.evidence.labels import has_rare_level
from cellgmm_jax.cleaner.roles import Role, Use
from cellgmm_jax.cleaner.subjects import Panel
from cellgmm_jax.cleaner.table import TableModel
from cellgmm_jax.estimators.findings import Flags, Values
from cellgmm_jax.tables.columns import Column, Kind, positions
from cellgmm_jax.tables.meanings import is_never_filled, is_part_of_date


class GapRules(NamedTuple):
    """What the fitted table says about filling its modelled columns, so that new rows need not read it again."""

    names: list[Any]
    never_filled: Bool[np.ndarray, "p"]
    date_parts: Bool[np.ndarray, "p"]
    repeated_levels: dict[int, np.ndarray]  # by column of labels


def gap_rules(fitted: list[Column], roles: list[Role]) -> GapRules:
    never_filled, date_parts, repeated_levels = np.zeros(len(fitted), bool), np.zeros(len(fitted), bool), {}
    for j, (column, role) in enumerate(zip(fitted, roles, strict=True)):
        if role.use == Use.PASSED:
            continue
        never_filled[j], date_parts[j] = is_never_filled(column, fitted), is_part_of_date(column)
        if column.kind == Kind.LABELS:
            levels, counts = np.unique(column.values, return_counts=True)
            repeated_levels[j] = levels[counts > 1]
    return GapRules([column.name for column in fitted], never_filled, date_parts, repeated_levels)


def filled_columns(fill: Any, names: list[Any]) -> Bool[np.ndarray, "p"]:
    """From the option `fill`."""
    if isinstance(fill, bool | np.bool_) or (isinstance(fill, str) and fill == "applicable"):
        return np.full(len(names), bool(fill))
    if isinstance(fill, str) or not hasattr(fill, "__iter__"):
        raise ValueError(f"fill must be True, False, 'applicable' or a list of columns; got {fill!r}.")
    return np.isin(np.arange(len(names)), positions(names, fill, "fill names"))


def without_values(x: Values, rules: GapRules, counted: Bool[np.ndarray, "p"]) -> Bool[np.ndarray, "n"]:
    """The rows that say nothing in the `counted` columns. A label that no other row has may be a heading or a note."""
    is_label = np.isin(np.arange(len(counted)), list(rules.repeated_levels))
    is_empty = np.isnan(x[:, counted & ~is_label]).all(1)
    for j in np.flatnonzero(counted & is_label) if is_empty.any() else ():
        is_empty &= ~np.isin(x[:, j], rules.repeated_levels[int(j)])
    return is_empty


def left_blank(
    x: Values, model: TableModel, panel: Panel, rules: GapRules, modelled: Bool[np.ndarray, "p"], fill: Any
) -> Flags:
    missing, only_applicable = np.isnan(x), isinstance(fill, str)
    left = ~filled_columns(fill, rules.names) | rules.never_filled | (rules.date_parts & only_applicable)
    is_key = np.isin(np.arange(len(modelled)), panel.columns) & only_applicable
    blank = missing & (left | is_key | without_values(x, rules, modelled & ~is_key)[:, None])
    if only_applicable:
        blank |= inapplicable(x, model.exemptions, has_rare_level(x, model.labels))
        for scale in model.rows.scales:  # nothing is known of a level that the fit did not see
            blank[:, scale.column] |= missing[:, scale.column] & ~np.isin(x[:, scale.label], scale.levels)
    return blank
