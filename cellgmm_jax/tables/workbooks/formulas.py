"""A formula as tokens, in which each reference is the area that it stands for."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from openpyxl.utils import column_index_from_string

from cellgmm_jax.tables.workbooks.book import LAST_COLUMN, LAST_ROW, Area, Book, Cell, Formula


class Constant(NamedTuple):
    value: float | str | bool


Token = Area | Constant | str  # the last is an operator, a bracket, `SUM(`, or anything that is not understood

_CELL = r"\$?[A-Z]{1,3}\$?\d+"
_TOKEN = re.compile(
    rf"""\s*(?:
    "(?P<text>(?:[^"]|"")*)"
    |(?P<function>[^\W\d][\w.]*\()
    |(?P<table>[^\W\d][\w.]*)\[(?P<items>(?:'.|\[(?:'.|[^\]'])*\]|[^\]\['])*)\]
    |(?:(?P<sheet>'(?:[^']|'')+'|(?:\[\d+\])?[\w.]+(?::[\w.]+)?(?=!))!)?
     (?:(?P<area>{_CELL}(?::{_CELL})?|\$?[A-Z]{{1,3}}:\$?[A-Z]{{1,3}}|\$?\d+:\$?\d+)(?![\w.!])|(?P<name>[^\W\d][\w.]*))
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)
    |(?P<other><>|<=|>=|\S))""",
    re.VERBOSE | re.IGNORECASE,
)
_CORNER = re.compile(r"(?:(\$?)([A-Za-z]+))?(?:(\$?)(\d+))?")
_ITEM = re.compile(r"\[((?:'.|[^\]'])*)\]")
_MOST_NESTED_NAMES = 4


def _area(sheet: str, text: str, down: int, across: int) -> Area:
    rows, columns = [], []
    for corner in text.split(":"):
        ((fixed_column, letters, fixed_row, digits), *_) = _CORNER.findall(corner)
        rows += [int(digits) + down * (not fixed_row)] if digits else [1, LAST_ROW]
        columns += (
            [column_index_from_string(letters) - 1 + across * (not fixed_column)] if letters else [0, LAST_COLUMN]
        )
    return Area(sheet, min(rows), min(columns), max(rows), max(columns))


def _in_table(book: Book, name: str, items: str, row: int) -> list[Token]:
    """Such as `Birds[wing]` and `Birds[[#This Row],[wing]]`."""
    if (table := book.tables.get(name.lower())) is None:
        return [name]
    words, area = [re.sub("'(.)", r"\1", each).lower() for each in _ITEM.findall(items) or [items]], table.body
    if places := [area.left + table.columns.index(word) for word in words if word in table.columns]:
        area = area._replace(left=min(places), right=max(places))
    if "#this row" in words:
        return [area._replace(top=row, bottom=row)]
    # With its header or totals it depends on as much, but is not calculated here.
    return [area._replace(bottom=area.bottom + 1), name] if {"#all", "#headers", "#totals"} & set(words) else [area]


def _sheets(book: Book, text: str) -> list[str]:
    """One title, or those from the first to the last of `Jan:Dec`; none if they are another workbook's."""
    titles = [title.lower() for title in book.worksheets]
    ends = (text[1:-1].replace("''", "'") if text.startswith("'") else text).lower().split(":")
    places = [titles.index(end) for end in ends if end in titles]
    return book.worksheets[min(places) : max(places) + 1] if places else []


def _tokens(book: Book, text: str, sheet: str, row: int, shift: Cell, depth: int) -> Iterator[Token]:
    for found in _TOKEN.finditer(text):
        match found.lastgroup:
            case "text":
                yield Constant(found["text"].replace('""', '"'))
            case "number":
                yield Constant(float(found["number"]))
            case "items":
                yield from _in_table(book, found["table"], found["items"], row)
            case "area":
                titles = _sheets(book, found["sheet"]) if found["sheet"] else [sheet]
                yield from (_area(title, found["area"], *shift) for title in titles) if titles else [found[0]]
            case "name" if (name := found["name"].lower()) in ("true", "false"):
                yield Constant(name == "true")
            case "name":
                meaning = book.names.get((sheet, name), book.names.get(("", name)))
                if meaning and depth < _MOST_NESTED_NAMES:
                    yield from ("(", *_tokens(book, meaning, sheet, row, (0, 0), depth + 1), ")")
                else:
                    yield from _in_table(book, name, "", row)
            case _:
                yield found[0].strip().upper().removeprefix("_XLFN.")


def tokens(book: Book, sheet: str, cell: Cell, formula: Formula) -> list[Token]:
    shift = (0, 0) if formula.is_array else (cell[0] - formula.origin[0], cell[1] - formula.origin[1])
    return list(_tokens(book, formula.text, sheet, cell[0], shift, 0))


def references(book: Book, sheet: str, cell: Cell, formula: Formula) -> list[Area]:
    return [token for token in tokens(book, sheet, cell, formula) if isinstance(token, Area)]
