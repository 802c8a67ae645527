"""A file's table as text, and where its rows and columns stand in the file."""

import enum
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cellgmm_jax.tables.header import LINES_TO_SNIFF, Line, count_filled, locate_header
from cellgmm_jax.tables.numbers import Style, is_missing, looks_numeric

MOST_COLUMNS = 20_000


class Origin(enum.IntEnum):
    """Of a workbook's cell."""

    TYPED = 0
    FORMULA = 1
    DERIVED = 2  # a formula that repeats what other cells of the table say


class TextFormat(NamedTuple):
    encoding: str = "utf-8"
    has_mark: bool = False  # of byte order
    newline: str = "\r\n"


class Sheet(NamedTuple):
    header: list[str]
    cells: list[pa.Array]  # each column's text, as typed
    lines: np.ndarray  # each row's number, as a spreadsheet shows it
    positions: np.ndarray  # and its place in the frame that pandas would read
    places: list[int]  # each column's, from 0
    notes: list[str]
    content: bytes = b""  # the whole file
    stored: dict[int, np.ndarray] = {}  # for a column, the cells that the file stores as numbers; NaN elsewhere
    # Of a text file:
    delimiter: str | None = None
    text_format: TextFormat = TextFormat()
    # Of a workbook:
    title: str | None = None
    origins: dict[int, np.ndarray] = {}  # of each column's cells, if the table has formulas
    styles: dict[int, Style] = {}  # in which the columns show their numbers

    @property
    def is_parquet(self) -> bool:
        return self.delimiter is None and self.title is None

    def take(self, rows: np.ndarray) -> "Sheet":
        return self._replace(
            cells=[cells.take(rows) for cells in self.cells],
            lines=self.lines[rows],
            positions=self.positions[rows],
            stored={j: numbers[rows] for j, numbers in self.stored.items()},
            origins={j: origins[rows] for j, origins in self.origins.items()},
        )


def check_width(width: int) -> None:
    if width > MOST_COLUMNS:
        raise ValueError(
            f"The table has {width} columns, past the limit of {MOST_COLUMNS}. Check --delimiter, or split it."
        )


def assemble(lines: list[Line], header_line: int | None, delimiter: str | None, notes: list[str]) -> Sheet:
    header_line, header = locate_header(lines, header_line, notes)
    body = [line for line in lines if line[0] > header_line and count_filled(line[1])]
    if not body:
        raise ValueError("The file has a header but no rows.")
    check_width(width := len(header) or len(body[0][1]))
    for number, fields in body:
        if count_filled(fields[width:]):
            raise ValueError(
                f"Line {number} has {len(fields)} fields where the header has {width}. Quote any field that holds "
                f"{delimiter!r}, or check --delimiter and --header."
            )
    if short := [number for number, fields in body if len(fields) < width - (bool(header) and not header[-1])]:
        notes.append(
            f"{len(short)} row(s) are short of fields, first row {short[0]}; the rest of each was taken as empty."
        )
    # Among numbers alone, a line of bare delimiters is a record with nothing in it. Beside names it is a gap.
    if all(looks_numeric(cell) or is_missing(cell) for _, row in body[:LINES_TO_SNIFF] for cell in row):
        body = [
            line
            for line in lines
            if body[0][0] <= line[0] <= body[-1][0] and (count_filled(line[1]) or len(line[1]) >= width)
        ]
    header = (header + [""] * width)[:width]
    columns = list(zip(*((fields + [""] * width)[:width] for _, fields in body), strict=True))
    used = [j for j in range(width) if header[j] or any(cell.strip() for cell in columns[j])]
    cells = [pa.array(columns[j], pa.large_string()) for j in used]
    numbers = np.array([number for number, _ in body])
    # pandas passes over the blank lines of a text file, but not a workbook's blank rows.
    blank = [
        number
        for number, fields in lines
        if delimiter and number > header_line and len(fields) < 2 and fields != [""] and not count_filled(fields)
    ]
    return Sheet(
        header=[header[j] for j in used],
        cells=cells,
        lines=numbers,
        positions=numbers - header_line - 1 - np.searchsorted(blank, numbers),
        places=used,
        notes=notes,
        delimiter=delimiter,
    )


def as_flags(found: pa.Array) -> np.ndarray:
    return found.to_numpy(zero_copy_only=False)
