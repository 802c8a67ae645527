"""A file's table as text, and where it stands among the file's lines: its header, its units, its totals."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cellgmm_jax.tables.numbers import is_missing, looks_numeric, split_number

Line = tuple[int, list[str]]  # its number in the file, and its fields

LINES_TO_SNIFF = 200
MOST_COLUMNS = 20_000


class Sheet(NamedTuple):
    header: list[str]
    cells: list[pa.Array]  # each column's text, as typed
    lines: np.ndarray  # where each row stands in the file
    places: list[int]  # and each column, from 0
    notes: list[str]
    delimiter: str | None = None
    stored: dict[int, np.ndarray] = {}  # for a column, the cells that the file stores as numbers; NaN elsewhere
    title: str | None = None  # of a workbook's sheet


def count_numbers(fields: list[str]) -> int:
    """Cells such as `5 mm` count only beside others, since a name such as `2nd` looks the same."""
    numeric = [field for field in fields if looks_numeric(field)]
    return len(numeric) if len(numeric) > 1 else sum(not split_number(field).has_named_unit for field in numeric)


def _filled(fields: list[str]) -> int:
    return sum(bool(field.strip()) for field in fields)


def find_header(lines: list[Line]) -> int:
    """The number of the fullest line above the first line of data; 0 if the file begins with data."""
    lines = lines[:LINES_TO_SNIFF]
    counts = [count_numbers(fields) for _, fields in lines]
    usual = sorted(counts)[len(counts) * 3 // 4]
    widest = max(_filled(fields) for _, fields in lines)
    if not usual:
        return next(number for number, fields in lines if _filled(fields) > widest / 2)
    first = next(index for index, count in enumerate(counts) if count > usual / 2)
    width = max(_filled(fields) for _, fields in lines[first : first + 20])
    # The first of the nearly full lines, since a line of units may follow a header that leaves its corner blank.
    fullest = max((min(width, _filled(fields)) for _, fields in lines[:first]), default=0)
    if fullest > width / 2:
        return next(number for number, fields in lines[:first] if min(width, _filled(fields)) == fullest)
    number, fields = lines[first]
    fields = [field.strip() for field in fields]
    if all(looks_numeric(field) or is_missing(field) for field in fields) and not all(
        field.isdigit() or not field for field in fields
    ):
        return 0
    raise ValueError(
        f"Line {number} could be the header or data. Give --header {number} if it names the columns, or "
        "--header 0 if no line does."
    )


def locate_header(lines: list[Line], header_line: int | None, notes: list[str]) -> tuple[int, list[str]]:
    filled = [line for line in lines if _filled(line[1])]
    if not filled:
        raise ValueError("The file is empty.")
    header_line = find_header(filled) if header_line is None else header_line
    header = next((fields for number, fields in filled if number == header_line), [])
    if header_line and not header:
        raise ValueError(f"--header {header_line} is not a line with text in it.")
    if not header_line:
        notes.append("The file has no header, so its columns are numbered.")
    elif filled[0][0] < header_line:
        notes.append(f"The header is line {header_line}; the lines above it were skipped.")
    return header_line, [name.strip() for name in header]


def check_width(width: int) -> None:
    if width > MOST_COLUMNS:
        raise ValueError(
            f"The table has {width} columns, past the limit of {MOST_COLUMNS}. Check --delimiter, or split it."
        )


def assemble(lines: list[Line], header_line: int | None, delimiter: str | None, notes: list[str]) -> Sheet:
    header_line, header = locate_header(lines, header_line, notes)
    body = [line for line in lines if line[0] > header_line and _filled(line[1])]
    if not body:
        raise ValueError("The file has a header but no rows.")
    check_width(width := len(header) or len(body[0][1]))
    for number, fields in body:
        if _filled(fields[width:]):
            raise ValueError(
                f"Line {number} has {len(fields)} fields where the header has {width}. Quote any field that holds "
                f"{delimiter!r}, or check --delimiter and --header."
            )
    if short := [number for number, fields in body if len(fields) < width - (bool(header) and not header[-1])]:
        notes.append(
            f"{len(short)} line(s) are short of fields, first line {short[0]}; the rest of each was taken as empty."
        )
    # Among numbers alone, a line of bare delimiters is a record with nothing in it. Beside names it is a gap.
    if width > 1 and all(looks_numeric(cell) or is_missing(cell) for _, row in body[:LINES_TO_SNIFF] for cell in row):
        body = [
            line
            for line in lines
            if body[0][0] <= line[0] <= body[-1][0] and (_filled(line[1]) or len(line[1]) >= width)
        ]
    header = (header + [""] * width)[:width]
    columns = list(zip(*((fields + [""] * width)[:width] for _, fields in body), strict=True))
    used = [j for j in range(width) if header[j] or any(cell.strip() for cell in columns[j])]
    cells = [pa.array(columns[j], pa.large_string()) for j in used]
    return Sheet(
        header=[header[j] for j in used],
        cells=cells,
        lines=np.array([number for number, _ in body]),
        places=used,
        notes=notes,
        delimiter=delimiter,
    )


_SUMMARY = re.compile(
    r"(grand |sub-?|overall )?(totals?|sum|average|avg|mean|median|summe|gesamt)( \(.*\))?\s*:?", re.IGNORECASE
)
_LAST_ROWS = 5


def rows_set_aside(sheet: Sheet) -> dict[int, str]:
    """The rows that are no data, with what each is: a row of units under the header, and summaries at the foot."""
    n, aside = len(sheet.lines), {}

    def row(index: int) -> list[str]:
        return [column[index].as_py().strip() for column in sheet.cells]

    below = [row(index) for index in range(1, min(n, 21))]
    numeric = [j for j, cells in enumerate(zip(*below, strict=True)) if 2 * sum(map(looks_numeric, cells)) > len(cells)]
    first = [row(0)[j] for j in numeric] if numeric else []
    # Where few columns have a unit, the lack of a name or a label shows that the row is no record.
    nameless = len(numeric) < len(sheet.cells) and not any(cell for j, cell in enumerate(row(0)) if j not in numeric)
    n_words = sum(not is_missing(cell) for cell in first)
    if n_words and not any(map(looks_numeric, first)) and (nameless or 2 * n_words >= len(first)):
        aside[0] = "holds units"
    for index in range(n - 1, max(n - 1 - _LAST_ROWS, 1), -1):
        words = [cell for cell in row(index) if not is_missing(cell) and not looks_numeric(cell)]
        if not numeric or len(words) != 1:
            break
        is_prose_or_rule = len(words[0]) > 30 or not re.search(r"\w", words[0])
        if _SUMMARY.fullmatch(words[0]):
            aside[index] = "is a summary"
        elif is_prose_or_rule and not any(looks_numeric(row(index)[j]) for j in numeric):
            aside[index] = "is a footnote"
        else:
            break
    return aside
