"""Write a file's table back, with some cells changed and the others as typed."""

import codecs
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellgmm_jax.tables.dataset import Dataset
from cellgmm_jax.tables.frame_changes import Changes
from cellgmm_jax.tables.numbers import is_missing, read_digits, split_number
from cellgmm_jax.tables.parquet import changed_parquet
from cellgmm_jax.tables.sheet import Sheet
from cellgmm_jax.tables.splicing import spliced

_TEXT = pa.large_string()
_ROWS_AT_ONCE = 100_000
# A sign before a number, with its unit or in a telephone number, runs nothing.
_FORMULA = r"(?s)^[=+\-@\t\r]."
_HARMLESS = r"(?i)^[+-]([$€£¥]?[0-9 .,'()-]*(e[+-]?[0-9]+)? ?[\pL%€$£¥°]{0,6}|inf(inity)?)$"


class Edits(NamedTuple):
    """The changed cells of one column."""

    rows: np.ndarray  # among the sheet's, rising
    values: list[Any]  # None empties a cell
    texts: list[str]  # the values, in the column's own style
    flagged: np.ndarray  # or else missing
    reasons: list[str]


class Dialect(NamedTuple):
    """Of the CSV files that are written. All are UTF-8."""

    delimiter: str = ","
    newline: str = "\r\n"
    has_mark: bool = False  # without which Excel takes UTF-8 for the system's old encoding


class Rewritten(NamedTuple):
    """The user's file, in its own format."""

    content: bytes
    suffix: str
    renewed: dict[int, dict[int, str]] = {}  # by column and then by row, the new text of formulas
    notes: list[str] = []


def dialect_of(sheet: Sheet) -> Dialect:
    """The file's own, as far as programs that expect commas or semicolons allow."""
    own = sheet.text_format
    from_spreadsheet = sheet.title is not None or codecs.lookup(own.encoding).name != "utf-8"
    has_accents = from_spreadsheet and not all(
        pc.all(pc.string_is_ascii(cells)).as_py() for cells in (*sheet.cells, as_text(sheet.header))
    )
    return Dialect(
        delimiter=";" if sheet.delimiter == ";" else ",", newline=own.newline, has_mark=own.has_mark or has_accents
    )


def as_text(cells: Sequence[Any]) -> pa.Array:
    return pa.array(["" if cell != cell else str(cell) for cell in cells], _TEXT)


def would_run(cells: pa.Array) -> pa.Array:
    """Which cells a spreadsheet would take for a formula."""
    suspect = pc.is_in(pc.utf8_slice_codeunits(cells, 0, 1), pa.array(list("=+-@\t\r"), _TEXT))
    some = cells.filter(suspect)
    runs = pc.and_not(pc.match_substring_regex(some, _FORMULA), pc.match_substring_regex(some, _HARMLESS))
    return pc.replace_with_mask(suspect, suspect, runs)


def _joined(*parts: Any, between: str = "") -> pa.Array:
    return pc.binary_join_element_wise(*(pa.scalar(p, _TEXT) if isinstance(p, str) else p for p in (*parts, between)))


def guarded(cells: pa.Array) -> pa.Array:
    """Text that a spreadsheet would run gets a leading apostrophe."""
    return pc.if_else(runs, _joined("'", cells), cells) if pc.any(runs := would_run(cells)).as_py() else cells


def _fields(cells: pa.Array, delimiter: str) -> pa.Array:
    cells = guarded(cells)
    if pc.any(quoted := pc.match_substring_regex(cells, f'["\r\n{delimiter}]')).as_py():
        cells = pc.if_else(quoted, _joined('"', pc.replace_substring(cells, '"', '""'), '"'), cells)
    return cells


def write_csv(path: Path, header: list[str], columns: list[pa.Array], dialect: Dialect = Dialect()) -> None:  # noqa: B008
    def lines(columns: list[pa.Array]) -> bytes:
        rows = _joined(*(_fields(cells, dialect.delimiter) for cells in columns), between=dialect.delimiter)
        return "".join((row or '""') + dialect.newline for row in rows.to_pylist()).encode()

    with path.open("wb") as file:
        file.write(codecs.BOM_UTF8 * dialect.has_mark)
        file.write(lines([as_text([name]) for name in header]))
        for first in range(0, len(columns[0]), _ROWS_AT_ONCE):
            file.write(lines([cells[first : first + _ROWS_AT_ONCE] for cells in columns]))


def replaced(cells: pa.Array, rows: np.ndarray, texts: Sequence[str]) -> pa.Array:
    """`rows` must rise."""
    mask = np.zeros(len(cells), bool)
    mask[rows] = True
    return pc.replace_with_mask(cells, pa.array(mask), pa.array(texts, _TEXT))


def with_decimal_points(cells: pa.Array, decimal: str) -> pa.Array:
    """Numbers keep their digits and units, but lose any separator of thousands, and a decimal comma becomes a point."""

    def plainly(text: str) -> str:
        prefix, digits, suffix = split_number(text)
        number = read_digits(digits, decimal)
        return text if number is None else f"{'-' * number.startswith('-')}{prefix}{number.removeprefix('-')}{suffix}"

    plain = r"^-?[0-9]*(\.[0-9]*)?([eE][+-]?[0-9]+)?$" if decimal == "." else r"^-?[0-9]*$"
    rows = np.flatnonzero(~pc.match_substring_regex(cells, plain).to_numpy(zero_copy_only=False))
    return replaced(cells, rows, [plainly(text) for text in cells.take(rows).to_pylist()]) if len(rows) else cells


def _in_place(cells: pa.Array, edits: Edits) -> list[str]:
    """A new number keeps the spaces that set its cell off from the delimiter."""
    olds = cells.take(edits.rows).to_pylist()
    return [
        text if isinstance(value, str) else " " * (len(old) - len(old.lstrip(" "))) + text
        for old, value, text in zip(olds, edits.values, edits.texts, strict=True)
    ]


def edited_columns(
    data: Dataset, columns: list[pa.Array], edits: dict[str, Edits], own: Rewritten | None
) -> list[pa.Array]:
    """`columns` are the sheet's."""
    columns = list(columns)
    for name, each in edits.items():
        j = data.names.index(name)
        columns[j] = replaced(columns[j], each.rows, _in_place(columns[j], each))
    for j, texts in own.renewed.items() if own else ():
        columns[j] = replaced(columns[j], np.array(sorted(texts)), [texts[row] for row in sorted(texts)])
    return columns


def rewritten_text(data: Dataset, edits: dict[str, Edits]) -> bytes:
    sheet, texts = data.sheet, defaultdict[int, dict[int, str]](dict)
    for name, each in edits.items():
        j = data.names.index(name)
        for row, text in zip(each.rows, guarded(as_text(_in_place(sheet.cells[j], each))).to_pylist(), strict=True):
            texts[int(sheet.lines[row])][sheet.places[j]] = text
    return spliced(sheet, texts)


def _rewritten_parquet(data: Dataset, edits: dict[str, Edits]) -> Rewritten:
    changes = {}
    for name, each in edits.items():
        j = data.names.index(name)
        if j in data.sheet.stored:
            values = [
                (None if is_missing(v) else int(v) if v.isdigit() else float(v)) if isinstance(v, str) else v
                for v in each.values
            ]
        else:
            values = [text or None for text in each.texts]
        changes[data.sheet.places[j]] = Changes(rows=each.rows, values=values, is_exact=True)
    return Rewritten(content=changed_parquet(data.sheet.content, changes), suffix=".parquet")


def _rewritten_workbook(data: Dataset, edits: dict[str, Edits]) -> Rewritten:
    from cellgmm_jax.tables.workbooks.editing import Change, edited_workbook  # openpyxl is slow to load

    sheet, changes = data.sheet, {}
    for name, (rows, values, texts, flagged, reasons) in edits.items():
        style = data.columns[j := data.names.index(name)].style
        as_numbers = not np.isnan(sheet.stored[j][data.rows]).all() or not style.unit
        cells = zip(rows, sheet.cells[j].take(rows).to_pylist(), values, texts, flagged.tolist(), reasons, strict=True)
        for row, old, value, text, is_flagged, reason in cells:
            changes[int(sheet.lines[row]), sheet.places[j]] = Change(
                value=value if as_numbers or value is None else text,
                comment=f"Was {old or 'empty'}. {reason}",
                is_repair=is_flagged,
                is_in_percent=not style.has_fractions,
                number_format="0.0#%" * (style.suffix == "%"),
            )
    edited, renewed = edited_workbook(sheet.content, str(sheet.title), changes), defaultdict[int, dict[int, str]](dict)
    by_line, by_place = ({each: k for k, each in enumerate(own)} for own in (sheet.lines.tolist(), sheet.places))
    for (line, place), text in edited.renewed.items():
        if line in by_line and place in by_place:
            renewed[by_place[place]][by_line[line]] = text
    return Rewritten(content=edited.content, suffix=edited.suffix, renewed=renewed, notes=edited.notes)


def rewritten(data: Dataset, edits: dict[str, Edits]) -> Rewritten | None:
    """A workbook or a Parquet file; None for a text file."""
    if data.sheet.delimiter is not None:
        return None
    return (_rewritten_parquet if data.sheet.is_parquet else _rewritten_workbook)(data, edits)
