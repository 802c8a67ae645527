"""A list of changes, made in a copy of an array or data frame."""

import math
from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np

from cellgmm_jax.tables import cell_lists
from cellgmm_jax.tables.cell_lists import Listed, unguarded
from cellgmm_jax.tables.columns import Column, Kind, some_values
from cellgmm_jax.tables.file_repairs import new_cell
from cellgmm_jax.tables.frame_changes import Changes, with_changes
from cellgmm_jax.tables.frames import Frame, is_number, read_frame
from cellgmm_jax.tables.numbers import Style, is_missing, read_number, split_number
from cellgmm_jax.tables.parsing import TextColumn, read_alone
from cellgmm_jax.tables.percents import are_fractions, as_its_cells, as_numbers_if_percents

_FIRST_LINE = 2  # of the data, under a header


class _Target:
    """A column that gets changes."""

    def __init__(self, column: Column, style: Style) -> None:
        self.column, self._style, self._numbers = column, style, as_numbers_if_percents(column)
        self._levels = {str(level): level for level in column.levels}
        self._as_text: TextColumn = read_alone(str(column.name), list(self._levels))
        self._is_empty = bool(np.isnan(column.values).all())
        self._is_text = 2 * sum(isinstance(level, str) for level in column.levels) > len(column.levels)
        self._usual = np.median(np.abs(known)) if len(known := some_values(column)) else 0

    def cell(self, row: int) -> Any:
        if self.column.cells is not None:
            return self.column.cells[row]
        value = float(self.column.values[row])
        return float(str(np.float32(value))) if self.column.is_single else self.column.shown(value)

    def _factor(self, row: int, listed: Listed) -> float:
        """A workbook's 41% is 0.41 in a frame."""
        old, new = (
            read_number(each, self._style.decimal) if str(each).endswith("%") else None
            for each in (listed.old, listed.new)
        )
        if self.column.kind != Kind.NUMBERS:
            return 1
        if old and float(old):
            return 100 if cell_lists.are_same_number(self.column.values[row], float(old) / 100) else 1
        return 100 if (new or old) and are_fractions(np.array([float(new or 100)]), np.array([self._usual])) else 1

    def holds(self, row: int, listed: Listed) -> bool:
        cell, old, mark = self.cell(row), listed.old, self._style.decimal
        if self.column.is_single and is_number(old):
            return bool(np.float32(old) == np.float32(cell))
        number = float(self._numbers.values[row]) if self._numbers.kind == Kind.NUMBERS else np.nan
        if self.column.is_single or (number != number and is_number(cell)):
            number = float(cell)
        elif isinstance(cell, str) and number != number:
            number = float(read_number(cell, mark := self._as_text.style.decimal) or "nan")
        if self.column.kind == Kind.DATES:
            cell, old = (str(each).removesuffix(" 00:00:00") if each else None for each in (cell, old))
        is_gap = np.isnan(self.column.values[row]) or self._as_text.column.kind == Kind.NUMBERS
        return cell_lists.holds(cell, old, number * self._factor(row, listed), is_gap, mark)

    def _number(self, row: int, listed: Listed, where: str) -> Any:
        if is_number(listed.new) and np.isfinite(float(listed.new)):
            value = listed.new
        elif is_missing(text := str(listed.new)):
            return None
        else:
            digits = cell_lists.new_digits(text, self._style, where)
            value = int(digits) if digits.removeprefix("-").isdigit() else float(digits)
        return value if (factor := self._factor(row, listed)) == 1 else float(f"{value / factor:.15g}")

    def _date(self, new: Any, where: str) -> Any:
        import pandas as pd

        like: Any = self.cell(int(np.argmin(np.isnan(self.column.values))))
        try:
            if isinstance(new, str):
                new = pd.Period(new, like.freq) if isinstance(like, pd.Period) else type(like).fromisoformat(new)
        except (AttributeError, ValueError):
            raise ValueError(f"The new value {new!r} of {where} is not a date. Write it as in {like}.") from None
        return new

    def new_value(self, row: int, listed: Listed, where: str) -> Any:
        new, kind = listed.new, self.column.kind
        if new is None or (self._is_empty and not _reads_as_number(new)):
            return new
        if kind == Kind.NUMBERS or not self.column.levels and kind == Kind.LABELS:
            return self._number(row, listed, where)
        if kind != Kind.LABELS:
            return self._date(new, where) if kind == Kind.DATES else new
        if is_number(new) and self._numbers.kind == Kind.NUMBERS:
            return as_its_cells(self._numbers, np.array([float(new)]))[0]
        text = str(new).removesuffix(".0") if isinstance(new, float) else str(new)
        is_truth = text.lower() in ("true", "false")
        for spelling in (str(new), text.title() if is_truth else text):
            if spelling in self._levels:
                return self._levels[spelling]
        if not is_truth and all(isinstance(level, bool | np.bool_) for level in self.column.levels):
            raise ValueError(f"The new value {new!r} of {where} must be True or False.")
        value, text = new_cell(self._as_text, text, where)
        return text if self._is_text else value


def _reads_as_number(cell: Any) -> bool:
    return is_number(cell) or (
        isinstance(cell, str) and not split_number(cell).has_named_unit and bool(read_number(cell, "."))
    )


def _style_in_list(column: Column, cells: list[Listed]) -> Style:
    """The decimal mark that reads more of the column's listed numbers; or else, as for 1,234, nearer to its others."""
    sizes = np.abs(column.values[np.isfinite(column.values) & (column.values != 0)])
    usual = float(np.median(sizes)) if column.kind == Kind.NUMBERS and len(sizes) else None

    def merit(mark: str) -> tuple[int, float]:
        olds, news = (
            [read_number(text, mark) for text in texts if isinstance(text, str)]
            for texts in zip(*((each.old, each.new) for each in cells), strict=True)
        )
        distances = [abs(math.log(abs(float(new)) / usual)) for new in news if usual and new and float(new)]
        return sum(map(bool, olds + news)), -sum(distances)

    return Style(decimal=",", group=".") if merit(",") > merit(".") else Style(group=",")


class _Rows:
    """A list from Python has the frame's index. One from the command line has names and positions."""

    def __init__(self, frame: Frame) -> None:
        self._n = len(frame.columns[0].values)
        self.labels = range(self._n) if frame.rows is None else list(frame.rows)
        self._by_label, self._by_text = defaultdict[Hashable, list[int]](list), defaultdict[str, list[int]](list)
        for row, label in enumerate(self.labels):
            self._by_label[label].append(row)
            self._by_text[str(label)].append(row)

    def candidates(self, listed: Listed) -> list[int]:
        name = unguarded(listed.row)
        rows = self._by_label.get(name) or self._by_text.get(str(name), [])
        if listed.line is not None and (len(rows) != 1 or _reads_as_number(name)):
            position = listed.line - _FIRST_LINE if listed.position is None else listed.position
            rows = [position] * (0 <= position < self._n)
        if not rows:
            raise ValueError(
                f"The list names {listed.column} in row {listed.line or listed.row!r}, which the table lacks. Use the "
                "table that the list was made from."
            )
        return rows


def repaired(table: Any, cells: Any) -> Any:
    frame, by_column, faults = read_frame(table), defaultdict[int, list[Listed]](list), []
    for listed in cell_lists.read_list(cells):
        by_column[cell_lists.column_of(frame.names, listed)].append(listed)
    rows, changes = _Rows(frame), {}
    for j, own in by_column.items():
        target, values = _Target(frame.columns[j], _style_in_list(frame.columns[j], own)), dict[int, Any]()
        for listed in own:
            candidates = rows.candidates(listed)
            where = f"column {frame.names[j]!r} in row {rows.labels[candidates[0]]!r}"
            if not (holding := [row for row in candidates if target.holds(row, listed)]):
                faults.append(cell_lists.stale(where, target.cell(candidates[0]), listed.old))
            elif len(holding) > 1:
                raise ValueError(
                    f"{len(holding)} rows are named {listed.row!r} and hold the listed value of {listed.column!r}. "
                    "Give each row a name of its own, as with X.reset_index(), and list the cells again."
                )
            else:
                cell_lists.check_once(values, holding[0], target.new_value(holding[0], listed, where), where)
        changes[j] = Changes(rows=np.array(list(values)), values=list(values.values()), is_exact=True)
    cell_lists.refuse_stale(faults)
    return with_changes(table, changes)
