"""Read CSV and its kin, as people save them."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from cellgmm_jax.tables.header import LINES_TO_SNIFF, Line
from cellgmm_jax.tables.numbers import looks_numeric
from cellgmm_jax.tables.sheet import Sheet, TextFormat, assemble

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
]
_DELIMITERS = "\t;,|"
_HEAD = 2**20  # characters to sniff. A longer file is parsed by Arrow if it is regular


def _refuse_damaged_utf8(data: bytes) -> None:
    """Reading UTF-8 with a stray byte as Windows-1252 would garble every accent in it."""
    text = data.decode("utf-8", "replace")
    if len(re.findall(r"[^\0-\x7f\ufffd]", text)) > text.count("\ufffd"):
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise ValueError(f"Line {line} is not UTF-8, unlike the rest. Retype it, or give --encoding cp1252.")


def decode(data: bytes, encoding: str | None, notes: list[str]) -> tuple[str, TextFormat]:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = encoding or marked
    if encoding is None and data[:_HEAD].count(0) > len(data[:_HEAD]) / 4:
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
        newline = "\n" if text.find("\n") > 0 and text[text.find("\n") - 1] != "\r" else "\r\n"
        name = "utf-8" if codecs.lookup(name).name == "utf-8-sig" else name
        return text.lstrip("\ufeff").rstrip("\x1a"), TextFormat(encoding=name, has_mark=bool(marked), newline=newline)
    raise ValueError("The file is not text in a known encoding. Give --encoding, or save it as CSV, xlsx or Parquet.")


@contextmanager
def _any_field_size() -> Iterator[None]:
    """The csv module refuses a field of over 131,072 characters, by a setting of the whole process."""
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def has_padded_quotes(text: str, delimiter: str) -> bool:
    """Whether spaces come before opening quotes."""
    return re.search(rf'(^|{re.escape(delimiter)}) +"', text[:_HEAD], re.MULTILINE) is not None


def split(text: str, delimiter: str, most: int | None = None, is_padded: bool | None = None) -> list[Line]:
    """A record with line breaks in its fields is one row."""
    is_padded = has_padded_quotes(text, delimiter) if is_padded is None else is_padded
    reader, lines = (
        csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=is_padded),
        list[Line](),
    )
    try:
        with _any_field_size():
            lines.extend(enumerate(itertools.islice(reader, most), 1))
    except csv.Error as fault:
        raise ValueError(f"Line {reader.line_num} cannot be read ({fault}). Retype it, or check --delimiter.") from None
    return lines


def _sniff(text: str) -> str:
    """The delimiter that leaves the most fields whole numbers, and gives the most lines one length."""

    def merit(delimiter: str) -> tuple[bool, float, int]:
        rows = [fields for _, fields in split(text, delimiter, LINES_TO_SNIFF) if any(fields)] or [[""]]
        width, agreeing = Counter(map(len, rows)).most_common(1)[0]
        cells = [cell for fields in rows for cell in fields]
        return (
            width > 1,
            round(sum(map(looks_numeric, cells)) / len(cells), 1) + agreeing / len(rows),
            -_DELIMITERS.index(delimiter),
        )

    return max((delimiter for delimiter in _DELIMITERS if delimiter in text), key=merit, default=",")


def _read_regular(text: str, delimiter: str, header_line: int | None, notes: list[str]) -> Sheet | None:
    """By Arrow, if every line under the header is one whole row; else None."""
    lines = split(text[:_HEAD], delimiter, LINES_TO_SNIFF)[:-1]
    try:
        head = assemble(lines, header_line, delimiter, list(notes))
    except ValueError:
        return None
    first = int(head.lines[0])
    width, data = len(dict(lines)[first]), text.encode()
    has_breaks = any("\n" in field or "\r" in field for _, fields in lines[:first] for field in fields)
    if len(head.places) < width or has_breaks or has_padded_quotes(text, delimiter):
        return None
    names = [str(j) for j in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(skip_rows=first - 1, column_names=names, block_size=2**24),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in data),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
        )
    except (pa.ArrowException, ValueError):
        return None
    last_lines = data[-4096:]
    n_lines = data.count(b"\n") + 1 - last_lines[len(last_lines.rstrip(b"\r\n")) :].count(b"\n")
    blank = table.filter(pc.equal(table.column(0), ""))
    has_gaps = len(blank) and np.all([pc.equal(column, "").to_numpy() for column in blank.columns], 0).any()
    if table.num_rows != n_lines - first + 1 or has_gaps:
        return None
    cells = [column.combine_chunks() for column in table.columns]
    rows = np.arange(table.num_rows)
    return head._replace(cells=cells, lines=first + rows, positions=head.positions[0] + rows)


def read_delimited(data: bytes, encoding: str | None, delimiter: str | None, header_line: int | None) -> Sheet:
    notes: list[str] = []
    text, text_format = decode(data, encoding, notes)
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if not re.search(r"\w", text):
        raise ValueError("The file is empty.")
    delimiter = {"tab": "\t", r"\t": "\t"}.get(delimiter or "", delimiter) or _sniff(text[:_HEAD])
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"--delimiter must be one character other than a quote, or tab; got {delimiter!r}.")
    if len(text) > _HEAD and (sheet := _read_regular(text, delimiter, header_line, notes)) is not None:
        return sheet._replace(text_format=text_format)
    lines = split(text, delimiter)
    # An unclosed quote swallows the lines after it into one field.
    for number, fields in lines if '"' in text else []:
        if any(
            field.count("\n") > 1 and field.count(delimiter) > field.count("\n") >= len(lines) - number
            for field in fields
        ) and (len(fields) < max(len(others) for _, others in lines) or text.count('"') % 2):
            raise ValueError(f"Line {number} opens a quote that is not closed; close or remove it.")
    return assemble(lines, header_line, delimiter, notes)._replace(text_format=text_format)
