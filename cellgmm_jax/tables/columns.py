"""Decide what each column of a sheet holds, and which ones are modelled."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cellgmm_jax.estimators.inputs import column_fault
from cellgmm_jax.tables.files import Sheet
from cellgmm_jax.tables.numbers import is_missing, read_number

_FEW_VALUES = 5
_IDENTIFIER_NAME = re.compile(
    r"(?i:(^|[\s_.-])(id|index|key|no|nr|code|serial|zip|postcode)\.?$|^id[\s_.-]|^#$|^row$)|[a-z](Id|ID)$"
)


class Column(NamedTuple):
    name: str  # unique and not empty
    cells: list[str]  # as read
    numbers: list[str | None]  # each cell as Python writes it; None if it is not a number

    @property
    def values(self) -> Float[np.ndarray, "n"]:
        return np.array([np.nan if text is None else float(text) for text in self.numbers])

    @property
    def strays(self) -> list[int]:
        """The rows that hold neither a number nor a spelling of missing."""
        return [row for row, text in enumerate(self.numbers) if text is None and not is_missing(self.cells[row])]

    @property
    def is_text(self) -> bool:
        return len(self.strays) > len(self.numbers) - self.numbers.count(None)


def unique_names(names: list[str]) -> list[str]:
    taken: list[str] = []
    for position, given in enumerate(names, 1):
        name, repeat = given or f"column{position}", 1
        while name in taken or (name != given and name in names):
            repeat += 1
            name = f"{given or f'column{position}'}_{repeat}"
        taken.append(name)
    return taken


def read_columns(sheet: Sheet, decimal: str | None, wanted: list[str] | None = None) -> list[Column]:
    """Each column's decimal mark is `decimal`, or the one its own cells show, or the one the other columns show."""
    readings = []
    for name, cells in zip(unique_names(sheet.header), map(list, zip(*sheet.rows, strict=True)), strict=False):
        point, comma = ({text: read_number(text, mark) for text in set(cells)} for mark in ".,")
        both = {
            mark: Column(name, cells, [read[text] for text in cells]) for mark, read in ((".", point), (",", comma))
        }
        shown = Counter("." if point[text] else "," for text in cells if (point[text] is None) != (comma[text] is None))
        readings.append((both, Counter[str]() if both["."].is_text and both[","].is_text else shown))
    in_file = sum((shown for _, shown in readings), Counter[str]())

    def settle(both: dict[str, Column], shown: Counter[str]) -> Column:
        if decimal:
            return both[decimal]
        point, comma = both["."], both[","]
        unclear = [
            row
            for row, pair in enumerate(zip(point.numbers, comma.numbers, strict=True))
            if None not in pair and pair[0] != pair[1]
        ]
        if not unclear or (point.is_text and comma.is_text):
            return both[max(".,", key=shown.__getitem__)]
        # One stray "1,5" must not turn a column of "1.234" into thousands.
        for evidence in (
            shown if shown.total() > max(1, len(unclear) / 20) else Counter(),
            in_file if in_file.total() > 1 else Counter(),
        ):
            if evidence["."] != evidence[","] and min(evidence["."], evidence[","]) <= evidence.total() / 10:
                return both[max(".,", key=evidence.__getitem__)]
        if sheet.delimiter != ";" and not any("," in point.cells[row] for row in unclear):
            return point
        if wanted is not None and point.name not in wanted:
            return point._replace(numbers=[None] * len(point.cells))  # passed through as text
        row = unclear[0]
        raise ValueError(
            f"{point.cells[row]!r} in column {point.name!r}, line {sheet.lines[row]}, is ambiguous: the mark "
            "may set off "
            f"decimals or thousands. Give --decimal . to read {point.numbers[row]}, or --decimal , to read "
            f"{comma.numbers[row]}."
        )

    return [settle(*reading) for reading in readings]


def _is_identifier(column: Column, values: np.ndarray) -> bool:
    if (values % 1).any():
        return False
    if _IDENTIFIER_NAME.search(column.name) or any(re.fullmatch(r"0\d+", text or "") for text in column.numbers):
        return True
    # Row numbers, perhaps shuffled or with a few deleted.
    steps = np.diff(np.sort(values))
    return bool(steps.min() > 0 and np.mean(steps == 1) >= 0.8)


def why_left_out(column: Column) -> str | None:
    if column.is_text:
        n_numbers = len(column.numbers) - column.numbers.count(None)
        return f"text, with {n_numbers} number(s)" if n_numbers else "text"
    values = column.values
    values = values[np.isfinite(values)]
    distinct = len(np.unique(values))
    if distinct <= _FEW_VALUES:
        return {0: "empty", 1: "constant"}.get(distinct, f"few-valued: {distinct} values")
    if _is_identifier(column, values):
        return "identifier"
    return "most values tied" if column_fault(values) else None


def by_name(columns: list[Column], names: list[str], asked_by: str) -> list[Column]:
    """The named columns, in the order asked. Names may also be joined by commas."""
    known = {column.name: column for column in columns}
    names = [part.strip() for name in names for part in ([name] if name in known else name.split(","))]
    if absent := [name for name in names if name not in known]:
        raise ValueError(
            f"{asked_by} column {absent[0]!r}, which the table lacks. Its columns are: {', '.join(known)}."
        )
    return [known[name] for name in dict.fromkeys(names)]
