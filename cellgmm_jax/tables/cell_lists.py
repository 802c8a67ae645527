"""A list of changes to cells: flagged.csv, the report's download, or a frame like `flagged_cells()`."""

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

from cellgmm_jax.tables.delimited import decode, split
from cellgmm_jax.tables.files import is_workbook, read_sheet
from cellgmm_jax.tables.frames import by_position, is_null, is_number
from cellgmm_jax.tables.numbers import Style, is_missing, read_digits, read_number, split_number

_GUARDED = tuple(f"'{sign}" for sign in "=+-@\t\r")
_FIELDS = "row", "column", "value", "expected", "line", "position"
_DIGITS_KEPT = 9  # a spreadsheet that saves a list keeps at least so many of a long number
_MOST_NAMED = 5


class Listed(NamedTuple):
    """One change. An empty cell is None."""

    row: Any
    column: Any
    old: Any
    new: Any
    line: int | None
    position: int | None


def unguarded(cell: Any) -> Any:
    """Without the apostrophe that stops a spreadsheet from running it."""
    return cell[1:] if isinstance(cell, str) and cell.startswith(_GUARDED) else cell


def _file_columns(path: Path) -> dict[str, list[Any]]:
    try:
        if is_workbook(data := path.read_bytes()):
            sheet = read_sheet(path, header=1)
            return {name.lower(): cells.to_pylist() for name, cells in zip(sheet.header, sheet.cells, strict=True)}
        text = decode(data, None, [])[0]
    except ValueError:
        raise ValueError(f"{path} is not a list of cells. Save it again as CSV, in UTF-8.") from None
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    header, *rows = [fields for _, fields in split(text, delimiter, is_padded=False)] or [[]]
    # A short row must not pass for one that empties its cell, nor a long one shift its fields.
    for number, fields in enumerate(rows, 2):
        if any(fields) and (any(fields[len(header) :]) or len(fields) < min(len(header), 4)):
            raise ValueError(
                f"Row {number} of {path} has {len(fields)} fields where its header has {len(header)}. Quote any field "
                f"that holds {delimiter!r}."
            )
    return {name.strip().lower(): [row[j] if j < len(row) else "" for row in rows] for j, name in enumerate(header)}


def _frame_columns(cells: Any) -> dict[str, list[Any]]:
    if (found := by_position(cells)) is None:
        raise ValueError(
            f"cells must be a data frame like flagged_cells(), or the path of a CSV file; got {type(cells).__name__}."
        )
    return {name: series.to_list() for name, series in zip(found[1], found[0].iter_columns(), strict=True)}


def _whole_number(cell: Any, field: str, source: str) -> int | None:
    try:
        if cell is None or float(cell) % 1 == 0:
            return None if cell is None else int(float(cell))
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{source} has {cell!r} as a {field}, which must be a whole number. Correct or delete that row.")


def read_list(cells: Any) -> list[Listed]:
    is_path = isinstance(cells, str | os.PathLike)
    source, columns = (str(cells), _file_columns(Path(cells))) if is_path else ("cells", _frame_columns(cells))
    lacking = [name for name in _FIELDS[:4] if name not in columns and not (name == "row" and "line" in columns)]
    if lacking:
        raise ValueError(
            f"{source} has no column named {' or '.join(lacking)}. A list of changes needs row or line, column, value "
            "and expected, as flagged.csv has."
        )
    listed = []
    for given in zip(*(columns.get(name, [None] * len(columns["column"])) for name in _FIELDS), strict=True):
        fields = [None if is_null(cell) or (isinstance(cell, str) and not cell) else cell for cell in given]
        if any(field is not None for field in fields):
            row, column, old, new, line, position = fields
            line, position = _whole_number(line, "line", source), _whole_number(position, "position", source)
            listed.append(Listed(row=row, column=column, old=old, new=unguarded(new), line=line, position=position))
    return listed


def column_of(names: list[Any], listed: Listed) -> int:
    """A list in a file has every name as text."""
    texts = list(map(str, names))
    for name in (listed.column, unguarded(listed.column)):
        for known, wanted in ((names, name), (texts, str(name)), ([text.strip() for text in texts], str(name).strip())):
            if wanted in known:
                return known.index(wanted)
    raise ValueError(
        f"The list names column {listed.column!r}, which the table lacks. Its columns are: {', '.join(texts)}."
    )


def _numbers(cell: Any, decimal: str) -> list[float]:
    if is_number(cell):
        return [float(cell)]
    return [float(digits) for mark in {decimal, "."} if isinstance(cell, str) and (digits := read_number(cell, mark))]


def are_same_number(held: float, listed: float) -> bool:
    shortened = (float(f"{held:.{digits}g}") for digits in range(_DIGITS_KEPT, 16) if held % 1)
    return math.isclose(held, listed, rel_tol=1e-15) or listed in shortened


def holds(cell: Any, old: Any, number: float, is_gap: bool, decimal: str) -> bool:
    """Whether a cell, which reads as `number` or NaN, is as listed. A spreadsheet may have retyped the list."""
    held, listed = ("" if is_null(each) else str(each).strip().replace("\r\n", "\n") for each in (cell, old))
    if held in (listed, unguarded(listed)) or (is_gap and is_missing(listed) and is_missing(held)):
        return True
    if held.lower() in ("true", "false"):
        return held.lower() == listed.lower()
    if held.isdigit() and listed.isdigit():
        return int(held) == int(listed)
    has_other_unit = isinstance(cell, str) and split_number(listed).unit not in ("", split_number(held).unit)
    return not has_other_unit and any(are_same_number(number, each) for each in _numbers(old, decimal))


def new_digits(text: str, style: Style, where: str) -> str:
    """Of a new number, as Python writes them. It may have either decimal mark, unless that leaves it in doubt."""
    digits, other = split_number(text).digits, "," if style.decimal == "." else "."
    own, foreign = read_digits(digits, style.decimal), read_digits(digits, other)
    if own and foreign and other in digits and style.group != other:
        raise ValueError(f"The new value {text!r} of {where} is ambiguous. Write {own} or {style.bare.dress(foreign)}.")
    if not (found := own or foreign) or not math.isfinite(float(found)):
        raise ValueError(
            f"The new value {text!r} of {where} is not a number, as its column needs. Correct or empty it."
        )
    return found


def check_once(changes: dict[Any, Any], key: Any, new: Any, where: str) -> None:
    if changes.setdefault(key, new) != new:
        raise ValueError(f"The list gives {where} two different new values. Delete one.")


def refuse_stale(faults: list[str]) -> None:
    if faults:
        more = f"; and so do {len(faults) - _MOST_NAMED} more" * (len(faults) > _MOST_NAMED)
        raise ValueError(
            f"The table is not as the list says, so nothing was changed: {'; '.join(faults[:_MOST_NAMED])}{more}. "
            "Use the table that the list was made from, or take those cells off the list."
        )


def stale(where: str, cell: Any, old: Any) -> str:
    held, listed = ("nothing" if is_null(each) or each == "" else repr(each) for each in (cell, old))
    return f"{where} holds {held}, not {listed}"
