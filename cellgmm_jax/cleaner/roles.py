"""What the cleaner makes of each column, and how new rows' columns are matched to the fitted ones."""

import enum
from typing import Any, NamedTuple

import numpy as np

from cellgmm_jax.cleaner.survey import MOST_LEVELS
from cellgmm_jax.tables.columns import FEW_VALUES, Column, Kind, as_floats, positions, value_counts, why_no_spread
from cellgmm_jax.tables.frames import Frame
from cellgmm_jax.tables.meanings import why_dates, why_identifier
from cellgmm_jax.tables.percents import as_its_cells, as_numbers_if_percents


class Use(enum.StrEnum):
    NUMERIC = "numeric"
    CATEGORICAL = "categorical"
    PASSED = "passed"  # through, unchanged


class Role(NamedTuple):
    use: Use
    reason: str = ""  # why it is passed through


def role(
    column: Column, table: list[Column], categorical: bool | None, named: bool, weights: np.ndarray | None = None
) -> Role:
    """`categorical` is the user's word on it, if any. A column that the user `named` is modelled if it can be."""
    if column.kind not in (Kind.NUMBERS, Kind.LABELS):
        return Role(use=Use.PASSED, reason="not numbers or labels" if column.kind == Kind.OTHER else str(column.kind))
    if weights is None:
        counts = value_counts(column)
    else:
        known = np.isfinite(column.values) & (weights > 0)
        counts = np.bincount(np.unique(column.values[known], return_inverse=True)[1], weights[known])
    if reason := why_no_spread(counts):
        return Role(use=Use.PASSED, reason=reason)
    if categorical:
        return Role(use=Use.CATEGORICAL)
    if (column.kind == Kind.LABELS or not named) and (reason := why_dates(column)):
        return Role(use=Use.PASSED, reason=reason)
    repeats = counts.sum() >= 2 * len(counts)
    if column.kind == Kind.NUMBERS:
        if len(counts) <= FEW_VALUES:
            return Role(use=Use.CATEGORICAL if repeats and categorical is None else Use.NUMERIC)
        reason = None if named else why_identifier(column, table)
        return Role(use=Use.PASSED, reason=reason) if reason else Role(use=Use.NUMERIC)
    covered = np.sort(counts)[-MOST_LEVELS:].sum() >= 0.9 * counts.sum()
    if categorical is None and (named or (repeats and covered)):
        return Role(use=Use.CATEGORICAL)
    return Role(use=Use.PASSED, reason="text")


def choose_roles(columns: list[Column], asked_for: Any, categorical: Any, weights: np.ndarray | None) -> list[Role]:
    """From the estimator's options `columns` and `categorical`."""
    names = [column.name for column in columns]
    wanted = None if asked_for is None else positions(names, asked_for, "columns names")
    automatic = isinstance(categorical, str) and categorical == "auto"
    given = [] if categorical is None else categorical
    labels = [] if automatic else positions(names, given, "categorical, if not 'auto', names")
    return [
        role(column, columns, None if automatic else j in labels, wanted is not None, weights)
        if wanted is None or j in wanted
        else Role(use=Use.PASSED, reason="not asked for")
        for j, column in enumerate(columns)
    ]


def aligned_columns(frame: Frame, fitted: list[Column], roles: list[Role], scale_labels: list[int]) -> list[Column]:
    """Those that are modelled, or that set another's scale."""
    return [
        aligned(new, old, frame.rows)
        if role.use != Use.PASSED or (j in scale_labels and old.kind == Kind.LABELS)
        else new
        for j, (new, old, role) in enumerate(zip(frame.columns, fitted, roles, strict=True))
    ]


def aligned(new: Column, fitted: Column, rows: Any) -> Column:
    """New rows' column, of the fitted one's kind and with its levels in the same places; new levels follow them."""
    known = ~np.isnan(new.values)
    if fitted.kind == Kind.NUMBERS:
        if new.kind in (Kind.NUMBERS, Kind.IDENTIFIER) or not known.any():
            return new._replace(kind=Kind.NUMBERS, levels=())
        if (spelt := as_numbers_if_percents(new, fitted)).kind == Kind.NUMBERS:
            return spelt
        return new._replace(kind=Kind.NUMBERS, values=as_floats(new, rows), levels=(), cells=None)
    if new.kind in (Kind.DATES, Kind.OTHER):
        raise ValueError(f"Column {new.name!r} held labels in the fit, but holds {new.kind} here. Convert it.")
    distinct, places = np.unique(new.values[known], return_inverse=True)
    numbered = {level: place for place, level in enumerate(fitted.levels)}
    by_text = {str(level): place for level, place in numbered.items()}  # a file's levels are all text
    found = [by_text.get(str(level), numbered.get(level)) for level in map(new.shown, distinct)]
    unseen = [new.shown(value) for value, place in zip(distinct, found, strict=True) if place is None]
    fresh = iter(range(len(fitted.levels), len(fitted.levels) + len(unseen)))
    values = np.full(len(known), np.nan)
    values[known] = np.array([next(fresh) if place is None else place for place in found])[places]
    levels = [*fitted.levels, *unseen]
    for level in new.levels:  # so that a replacement is of the new rows' own class
        if (place := by_text.get(str(level))) is not None:
            levels[place] = level
    return Column(name=new.name, kind=Kind.LABELS, values=values, levels=levels)


def as_cells(columns: list[Column], x: np.ndarray) -> np.ndarray:
    """A table of values as the user would write it: as it is if all are numbers, and else as objects."""
    if all(column.kind != Kind.LABELS and column.cells is None for column in columns):
        return x
    cells = x.astype(object)
    for j, column in enumerate(columns):
        if column.kind == Kind.LABELS:
            levels = np.fromiter([*column.levels, np.nan], object)
            cells[:, j] = levels[np.where(np.isfinite(x[:, j]), x[:, j], -1).astype(int)]
        elif column.cells is not None:
            same = (x[:, j] == column.values) | np.isnan(x[:, j])
            cells[~same, j] = as_its_cells(column, x[~same, j])
            cells[same, j] = np.fromiter(column.cells, object)[same]
    return cells
