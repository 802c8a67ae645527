"""Write a file's table back, as CSV or into its workbook, with some cells changed and the others as typed."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellgmm_jax.tables.dataset import Dataset
from cellgmm_jax.tables.numbers import read_digits, split_number
from cellgmm_jax.tables.workbooks import is_percent, is_xlsx

_TEXT = pa.large_string()
_ROWS_AT_ONCE = 100_000
# A sign before a number, with its unit or in a telephone number, runs nothing.
_FORMULA = r"(?s)^[=+\-@\t\r]."
_HARMLESS = r"(?i)^[+-]([$€£¥]?[0-9 .,'()-]*(e[+-]?[0-9]+)? ?[\pL%€$£¥°]{0,6}|inf(inity)?)$"
_COLOURS = {True: "FFD9B3", False: "D6E9F8"}  # flagged, and filled in


class Edits(NamedTuple):
    """The changed cells of one column."""

    rows: np.ndarray  # among the data's rows
    values: list[object]
    texts: list[str]  # the values, in the column's own style
    flagged: np.ndarray  # or else missing
    reasons: list[str]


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


def _fields(cells: pa.Array, delimiter: str) -> pa.Array:
    """Text that a spreadsheet would run gets a leading apostrophe, and what needs quotes gets them."""
    if pc.any(runs := would_run(cells)).as_py():
        cells = pc.if_else(runs, _joined("'", cells), cells)
    if pc.any(quoted := pc.match_substring_regex(cells, f'["\r\n{delimiter}]')).as_py():
        cells = pc.if_else(quoted, _joined('"', pc.replace_substring(cells, '"', '""'), '"'), cells)
    return cells


def write_csv(path: Path, header: list[str], columns: list[pa.Array], delimiter: str = ",") -> None:
    def lines(columns: list[pa.Array]) -> bytes:
        rows = _joined(*(_fields(cells, delimiter) for cells in columns), between=delimiter)
        return "".join(f"{row}\r\n" if row else '""\r\n' for row in rows.to_pylist()).encode()

    with path.open("wb") as file:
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


def _put(cell: Any, value: Any) -> None:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if isinstance(value, str):
        cell.value, cell.data_type = ILLEGAL_CHARACTERS_RE.sub("", value), "s"  # never a formula
    else:
        cell.value = value


def _open_sheet(source: Path, data: Dataset) -> Any:
    """The user's own; or for a kind of workbook that cannot be written, a new one with its values."""
    import openpyxl

    if is_xlsx(content := source.read_bytes()):
        return openpyxl.load_workbook(io.BytesIO(content), rich_text=True)[data.sheet.title]
    sheet, page = data.sheet, openpyxl.Workbook().active
    for j, (name, place) in enumerate(zip(sheet.header, sheet.places, strict=True)):
        if sheet.lines[0] > 1:
            _put(page.cell(int(sheet.lines[0]) - 1, place + 1), name)
        for line, text, number in zip(
            sheet.lines.tolist(), sheet.cells[j].to_pylist(), sheet.stored[j].tolist(), strict=True
        ):
            _put(page.cell(line, place + 1), (text or None) if number != number else number)
    return page


def _unmerge(page: Any, cell: Any) -> None:
    """So that one of the merged cells can change, while the others keep the value."""
    for merged in [each for each in page.merged_cells.ranges if cell.coordinate in each]:
        first = page.cell(merged.min_row, merged.min_col)
        page.unmerge_cells(str(merged))
        for row, column in merged.cells:
            each = page.cell(row, column)
            each.value, each.data_type, each.number_format = first.value, first.data_type, first.number_format


def write_workbook(path: Path, source: Path, data: Dataset, edits: dict[str, Edits]) -> None:
    """Changed cells are coloured, and a comment on each holds its old value and the reason."""
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.comments import Comment
    from openpyxl.styles import PatternFill

    page = _open_sheet(source, data)
    fills = {key: PatternFill("solid", fgColor=colour) for key, colour in _COLOURS.items()}
    for name, (rows, values, texts, flagged, reasons) in edits.items():
        j = data.names.index(name)
        as_numbers = np.mean(~np.isnan(data.sheet.stored[j][data.rows])) > 0 or not data.columns[j].style.suffix
        changes = zip(
            data.lines[rows].tolist(), data.typed(name, rows), values, texts, flagged.tolist(), reasons, strict=True
        )
        for line, old, value, text, is_flagged, reason in changes:
            _unmerge(page, page.cell(line, data.sheet.places[j] + 1))
            cell = page.cell(line, data.sheet.places[j] + 1)
            was = (old or "empty") + (f", from the formula {cell.value}" if cell.data_type == "f" else "")
            earlier = f"{cell.comment.text}\n\n" if cell.comment else ""
            cell.comment = Comment(ILLEGAL_CHARACTERS_RE.sub("", f"{earlier}Was {was}. {reason}"), "cellgmm", 120, 320)
            if isinstance(value, str) or not as_numbers:
                _put(cell, text)
            else:
                if data.columns[j].style.suffix == "%" and cell.number_format == "General":
                    cell.number_format = "0.0#%"
                in_percent = is_percent(cell.number_format) and not data.columns[j].style.has_fractions
                _put(cell, float(f"{value / 100:.15g}") if in_percent else value)
            cell.fill = fills[is_flagged]
    page.parent.save(path)
