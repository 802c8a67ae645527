"""From a file, as people save it, to a header and rows of trimmed text."""

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from cellgmm_jax.tables.numbers import Typed, is_missing, looks_numeric

Line = tuple[int, list[str]]  # its number in the file, and its fields

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_DELIMITERS = "\t;,|"
_LINES_TO_SNIFF = 200


class Sheet(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    lines: list[int]  # where each row stands in the file
    delimiter: str | None
    notes: list[str]


def _refuse_damaged_utf8(data: bytes) -> None:
    """Reading UTF-8 with a stray byte as Windows-1252 would garble every accent in it."""
    text = data.decode("utf-8", "replace")
    if len(re.findall(r"[^\0-\x7f\ufffd]", text)) > text.count("\ufffd"):
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise ValueError(f"Line {line} is not UTF-8, unlike the rest. Retype it, or give --encoding cp1252.")


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    for name in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = data.decode(name)
        except UnicodeError:
            continue
        except LookupError:
            raise ValueError(f"--encoding {name} is not an encoding; try utf-8, utf-16 or cp1252.") from None
        if "\0" in text:
            break
        if name == "cp1252" and not encoding:
            _refuse_damaged_utf8(data)
            notes.append("The file is not UTF-8, so it was read as Windows-1252; --encoding sets another.")
        return text.lstrip("\ufeff").rstrip("\x1a")
    raise ValueError("The file is not text in a known encoding. Give --encoding, or save it as CSV, xlsx or Parquet.")


def _split(text: str, delimiter: str, most: int | None = None) -> list[Line]:
    reader, lines = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True), []
    number = 1
    try:
        for fields in reader:
            lines.append((number, [field.strip() for field in fields]))
            number = reader.line_num + 1
            if len(lines) == most:
                break
    except csv.Error as fault:
        raise ValueError(f"Line {number} cannot be read ({fault}); look for a quote that is not closed.") from None
    return lines


def _sniff(text: str) -> str:
    """The delimiter that leaves the most fields whole numbers, and gives the most lines one length."""

    def merit(delimiter: str) -> tuple[bool, float, int]:
        rows = [fields for _, fields in _split(text, delimiter, _LINES_TO_SNIFF) if any(fields)]
        width, agreeing = Counter(map(len, rows)).most_common(1)[0]
        cells = [cell for fields in rows for cell in fields]
        return (
            width > 1,
            round(sum(map(looks_numeric, cells)) / len(cells), 1) + agreeing / len(rows),
            -_DELIMITERS.index(delimiter),
        )

    return max((delimiter for delimiter in _DELIMITERS if delimiter in text), key=merit, default=",")


def _text_lines(data: bytes, encoding: str | None, delimiter: str | None, notes: list[str]) -> tuple[list[Line], str]:
    text = _decode(data, encoding, notes)
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if not re.search(r"\w", text):
        raise ValueError("The file is empty.")
    delimiter = {"tab": "\t", r"\t": "\t"}.get(delimiter or "", delimiter) or _sniff(text)
    if len(delimiter) != 1:
        raise ValueError(f"--delimiter must be one character, or tab; got {delimiter!r}.")
    lines = _split(text, delimiter)
    # An unclosed quote swallows the lines after it into one field.
    for number, fields in lines:
        if any(
            field.count("\n") > 1 and field.count(delimiter) > field.count("\n") >= len(lines) - number
            for field in fields
        ):
            raise ValueError(f"Line {number} opens a quote that is not closed; close or remove it.")
    return lines, delimiter


def _cell(value: Any) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        return str(value).strip().removesuffix(" 00:00:00") if hasattr(value, "year") else str(value).strip()
    return Typed(value)


def _workbook_lines(data: bytes, sheet: str | None, notes: list[str]) -> list[Line]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as fault:
        raise ValueError(f"The workbook is damaged or is not xlsx ({fault}). Save it again as xlsx or CSV.") from None
    if sheet is not None and sheet not in book.sheetnames:
        raise ValueError(f"There is no sheet {sheet!r}; --sheet takes one of {', '.join(book.sheetnames)}.")
    chosen = book[sheet] if sheet else max(book.worksheets, key=lambda each: each.max_row > 2 and each.max_column > 1)
    if sheet is None and len(book.worksheets) > 1:
        notes.append(f"Read sheet {chosen.title!r} of {len(book.worksheets)}; --sheet picks another.")
    return [
        (number, [_cell(value) for value in row]) for number, row in enumerate(chosen.iter_rows(values_only=True), 1)
    ]


def _parquet(data: bytes) -> Sheet:
    import pyarrow
    from pyarrow import parquet

    try:
        table = parquet.read_table(pyarrow.BufferReader(data))
    except (pyarrow.ArrowException, OSError) as fault:
        raise ValueError(f"The Parquet file is damaged ({fault}). Export it again.") from None
    # pandas stores its index after the other columns.
    index = [name for name in (table.schema.pandas_metadata or {}).get("index_columns", []) if isinstance(name, str)]
    order = sorted(range(table.num_columns), key=lambda j: table.column_names[j] not in index)
    header = [re.sub(r"^__index_level_\d+__$", "index", table.column_names[j]) for j in order]
    rows = [[_cell(value) for value in row] for row in zip(*(table.column(j).to_pylist() for j in order), strict=True)]
    return Sheet(header, rows, list(range(1, len(rows) + 1)), None, [])


def _find_header(lines: list[Line]) -> int:
    """The number of the fullest line above the first line of data; 0 if the file begins with data."""
    counts = [sum(map(looks_numeric, fields)) for _, fields in lines[:_LINES_TO_SNIFF]]
    usual = sorted(counts)[len(counts) * 3 // 4]
    if not usual:
        return lines[0][0]
    first = next(index for index, count in enumerate(counts) if count > usual / 2)
    width = max(sum(map(bool, fields)) for _, fields in lines[first : first + 20])
    above = max(lines[:first], key=lambda line: min(width, sum(map(bool, line[1]))), default=None)
    if above is not None and sum(map(bool, above[1])) > width / 2:
        return above[0]
    number, fields = lines[first]
    if all(looks_numeric(field) or is_missing(field) for field in fields) and not all(
        field.isdigit() or not field for field in fields
    ):
        return 0
    raise ValueError(
        f"Line {number} could be the header or data. Give --header {number} if it names the columns, or "
        "--header 0 if no line does."
    )


def _frame(lines: list[Line], header_line: int | None, delimiter: str | None, notes: list[str]) -> Sheet:
    filled = [line for line in lines if any(line[1])]
    if not filled:
        raise ValueError("The file is empty.")
    header_line = _find_header(filled) if header_line is None else header_line
    header = next((fields for number, fields in filled if number == header_line), [])
    if header_line and not header:
        raise ValueError(f"--header {header_line} is not a line with text in it.")
    body = [line for line in filled if line[0] > header_line]
    if not body:
        raise ValueError("The file has a header but no rows.")
    if not header_line:
        notes.append("The file has no header, so its columns are numbered.")
    elif filled[0][0] < header_line:
        notes.append(f"The header is line {header_line}; the lines above it were skipped.")
    width = len(header) or len(body[0][1])
    for number, fields in body:
        if any(fields[width:]):
            raise ValueError(
                f"Line {number} has {len(fields)} fields where the header has {width}. Quote any field that holds "
                f"{delimiter!r}, or check --delimiter and --header."
            )
    if short := [number for number, fields in body if len(fields) < width - (bool(header) and not header[-1])]:
        notes.append(
            f"{len(short)} line(s) are short of fields, first line {short[0]}; the rest of each was taken as empty."
        )
    # Among numbers alone, a line of bare delimiters is a record with nothing in it. Beside names it is a gap.
    if width > 1 and all(looks_numeric(cell) or is_missing(cell) for _, fields in body for cell in fields):
        body = [
            line for line in lines if body[0][0] <= line[0] <= body[-1][0] and (any(line[1]) or len(line[1]) >= width)
        ]
    rows = [(fields + [""] * width)[:width] for fields in (header, *(fields for _, fields in body))]
    used = [j for j in range(width) if any(row[j] for row in rows)]
    rows = [[row[j] for j in used] for row in rows] if len(used) < width else rows
    return Sheet(rows[0], rows[1:], [number for number, _ in body], delimiter, notes)


def read_sheet(
    path: Path,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
) -> Sheet:
    """The kind of file is told from its first bytes, not its name."""
    data, notes = path.read_bytes(), list[str]()
    if data.startswith(b"PAR1"):
        return _parquet(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("This is an old or password-protected Excel file. Save it as xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return _frame(_workbook_lines(data, sheet, notes), header, None, notes)
    lines, delimiter = _text_lines(data, encoding, delimiter, notes)
    return _frame(lines, header, delimiter, notes)
