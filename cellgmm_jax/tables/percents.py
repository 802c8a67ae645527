"""A column of numbers in which some cells end in %."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from cellgmm_jax.tables.columns import Column, Kind
from cellgmm_jax.tables.numbers import Style, is_missing, read_digits, split_number


def are_fractions(percents: Float[np.ndarray, "k"], others: Float[np.ndarray, "n"]) -> bool:
    """Whether the other cells write 41% as 0.41, and not as 41."""
    percents, others = (np.abs(each[np.isfinite(each) & (each != 0)]) for each in (percents, others))
    return bool(
        len(percents) and len(others) and np.median(others) <= 1.5 and np.median(percents) > 10 * np.median(others)
    )


def in_one_unit(
    column: Column, is_percent: Bool[np.ndarray, "n"], usual: np.ndarray | None = None
) -> tuple[Column, bool]:
    """With the cells in % named if others are not; and whether they were divided by 100, to suit the `usual` values."""
    values, is_bare = column.values, ~is_percent & ~np.isnan(column.values)
    if usual is None:
        usual = values[is_bare if is_bare.sum() >= is_percent.sum() else is_percent]
    if divided := are_fractions(values[is_percent], usual):
        values = np.where(is_percent, np.round(values / 100, 14), values)
    named = np.flatnonzero(is_percent).tolist() if is_bare.any() else []
    return column._replace(values=values, percent_rows=named), divided


def _ends_in_percent(cell: Any) -> bool:
    return isinstance(cell, str) and cell.rstrip().endswith("%")


def _spelt(level: Any) -> float | None:
    if not isinstance(level, str):
        return None if isinstance(level, bool | bytes | np.bool_) else float(level)
    parts = split_number(level)
    digits = read_digits(parts.digits, ".") if parts.unit in ("", "%") else None
    return np.nan if is_missing(level) else None if digits is None else float(digits)


def as_numbers_if_percents(column: Column, fitted: Column | None = None) -> Column:
    """A frame holds such a column as text. New rows follow the `fitted` column, and need have no %."""
    if column.kind != Kind.LABELS or fitted is None and not any(map(_ends_in_percent, column.levels[:10_000])):
        return column
    if not all(isinstance(level, str | int | float) for level in column.levels) or None in (
        spelt := list(map(_spelt, column.levels))
    ):
        return column
    places = column.places
    cells = np.fromiter([*column.levels, None], object)[places].tolist()
    numbers = Column(name=column.name, kind=Kind.NUMBERS, values=np.array([*spelt, np.nan])[places], cells=cells)
    is_percent = np.array([*map(_ends_in_percent, column.levels), False])[places]
    return in_one_unit(numbers, is_percent, None if fitted is None else fitted.values)[0]


def as_its_cells(column: Column, values: np.ndarray) -> np.ndarray | list[Any]:
    """New values for a column of numbers, as text if most of its cells are."""
    pairs = zip(column.cells or (), column.values, strict=False)
    cells = list(itertools.islice(((cell, float(value)) for cell, value in pairs if value == value), 200))
    if cells and all(isinstance(cell, int | np.integer) for cell, _ in cells):
        return [int(value) if value % 1 == 0 else value for value in values.tolist()]
    if 2 * sum(isinstance(cell, str) for cell, _ in cells) <= len(cells):
        return values
    is_percent = 2 * sum(_ends_in_percent(cell) and _spelt(cell) == value for cell, value in cells) > len(cells)
    return [Style(suffix="%" * is_percent).write(value) for value in values.tolist()]
