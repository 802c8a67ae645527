"""What a column is. Frames and files both become these, so the estimators and the command line decide alike."""

import enum
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from cellgmm_jax.tables.numbers import Style

FEW_VALUES = 5  # a column with no more distinct numbers holds labels, not measurements
MOST_TIED = 0.75  # with this share on one value, a mixture's default budget could flag all the others
_SAMPLE = 100_000  # rows that are enough to tell what a column is


class Kind(enum.StrEnum):
    NUMBERS = "numbers"
    LABELS = "labels"  # text, booleans and a frame's categories
    IDENTIFIER = "identifier"
    DATES = "dates"
    FORMULAS = "formulas"  # that repeat what a workbook's other columns say
    OTHER = "other"


class Column(NamedTuple):
    name: Hashable
    kind: Kind
    values: Float[np.ndarray, "n"]  # NaN where missing; for labels, places in `levels`
    levels: Sequence[Hashable] = ()
    cells: Sequence[object] | None = None  # as given, where `values` cannot hold them
    is_single: bool = False  # stored in single precision
    percent_rows: Sequence[int] = ()  # whose cells end in %, where others do not
    style: Style | None = None  # in which a file shows its numbers

    @property
    def places(self) -> np.ndarray:
        """Of each label among the levels; -1 where it is missing."""
        return np.nan_to_num(self.values, nan=-1).astype(int)

    def shown(self, value: float) -> Any:
        """A value as the table has it."""
        return self.levels[int(value)] if self.kind == Kind.LABELS and 0 <= value < len(self.levels) else value


def some_values(column: Column) -> np.ndarray:
    values = column.values[np.isfinite(column.values)]
    return values[:: 1 + len(values) // _SAMPLE]


def value_counts(column: Column) -> np.ndarray:
    counts = np.unique(some_values(column), return_counts=True)[1]
    return counts if len(counts) > 1 else np.unique(column.values[np.isfinite(column.values)], return_counts=True)[1]


def why_no_spread(counts: np.ndarray) -> str | None:
    return {0: "empty", 1: "constant"}.get(len(counts))


def unique_names(names: list[str]) -> list[str]:
    taken: dict[str, None] = {}
    given_names = set(names)
    for position, given in enumerate(names, 1):
        name, repeat = given or f"column{position}", 1
        while name in taken or (name != given and name in given_names):
            repeat += 1
            name = f"{given or f'column{position}'}_{repeat}"
        taken[name] = None
    return list(taken)


def positions(names: Sequence[Any], wanted: Any, asked_by: str) -> list[int]:
    """Of the columns wanted, in the order asked. A number that is no column's name is a position."""
    if isinstance(wanted, str) or not hasattr(wanted, "__iter__"):
        raise ValueError(f"{asked_by} must be a list of column names or positions; got {wanted!r}.")
    known, found = {name: j for j, name in enumerate(names)}, []
    for name in wanted:
        is_position = isinstance(name, int | np.integer) and 0 <= name < len(names)
        if isinstance(name, bool | np.bool_) or not (name in known or is_position):
            raise ValueError(
                f"{asked_by} column {name!r}, which the table lacks. Its columns are: {', '.join(map(str, names))}."
            )
        found.append(known.get(name, name))
    return list(dict.fromkeys(found))


def as_floats(column: Column, rows: Any) -> np.ndarray:
    """A column that must be numbers. Text that spells a number counts as one."""
    if column.kind == Kind.DATES:
        raise ValueError(
            f"Dates and times are not supported, in column {column.name!r}. Leave the column out or convert it to "
            "real numbers."
        )
    if column.kind == Kind.OTHER:
        raise TypeError(
            f"Column {column.name!r} holds other objects, but each cell's argument must be a string or a real number. "
            "Leave the column out."
        )
    if column.kind != Kind.LABELS:
        return column.values
    spelt = np.full(len(column.levels) + 1, np.nan)
    for place, level in enumerate(column.levels):
        try:
            spelt[place] = float(level)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            row = int(np.argmax(column.values == place))
            raise ValueError(
                f"Column {column.name!r} holds text: {level!r} in row {row if rows is None else rows[row]!r}. Leave "
                "the column out, make it the index, or set such cells to NaN."
            ) from None
    return spelt[column.places]


def is_far_from_gaussian(column: Column, clusters: np.ndarray) -> bool:
    """Whether it has a heavy tie, or is plainly skewed even within its clusters."""
    known = np.isfinite(column.values)
    values, clusters, counts = column.values[known], clusters[known], value_counts(column)
    medians = np.array([np.median(values[clusters == k]) if k in clusters else 0 for k in range(clusters.max() + 1)])
    low, high = np.quantile(values - medians[clusters], [0.1, 0.9])
    return bool(counts.max() > 0.4 * counts.sum() or (len(values) >= 50 and abs(high + low) > 0.3 * (high - low)))
