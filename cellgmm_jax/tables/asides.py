"""The rows of a sheet that are no records: units, headings, notes and summaries."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellgmm_jax.tables.numbers import MISSING, is_missing, looks_numeric
from cellgmm_jax.tables.sheet import Sheet, as_flags

_TOTAL = r"(grand |sub[ -]?|overall )?(totals?|summe|gesamt)( \(.*\))?\s*:?"
_SUMMARY = re.compile(rf"{_TOTAL}|(overall )?(sum|average|avg|mean|median)( \(.*\))?\s*:?", re.IGNORECASE)
_LAST_ROWS, _FIRST_ROWS = 5, 20
_FEWEST_COLUMNS = 3  # with fewer, a row of one word may well be a record


def _row(sheet: Sheet, index: int) -> list[str]:
    return [column[index].as_py().strip() for column in sheet.cells]


def _words(sheet: Sheet, index: int) -> list[str]:
    return [cell for cell in _row(sheet, index) if not is_missing(cell) and not looks_numeric(cell)]


def _holds_units(sheet: Sheet, numeric: list[int]) -> bool:
    row = _row(sheet, 0)
    first = [row[j] for j in numeric]
    # Where few columns have a unit, the lack of a name or a label shows that the row is no record.
    nameless = len(numeric) < len(row) and not any(cell for j, cell in enumerate(row) if j not in numeric)
    n_words = sum(not is_missing(cell) for cell in first)
    if not n_words:
        return nameless and any(first)
    return not any(map(looks_numeric, first)) and (nameless or 2 * n_words >= len(first))


def _at_the_foot(sheet: Sheet, numeric: list[int]) -> dict[int, str]:
    aside, n = {}, len(sheet.lines)
    for index in range(n - 1, max(n - 1 - _LAST_ROWS, 1), -1):
        if len(words := _words(sheet, index)) != 1:
            break
        is_prose_or_rule = len(words[0]) > 30 or not re.search(r"\w", words[0])
        has_numbers = any(looks_numeric(_row(sheet, index)[j]) for j in numeric)
        if _SUMMARY.fullmatch(words[0]):
            aside[index] = "a summary"
        elif is_prose_or_rule and not has_numbers:
            aside[index] = "a heading or note"
        elif has_numbers:
            break
    return aside


def _lone_words(sheet: Sheet) -> list[int]:
    """Rows with one cell of text and nothing else."""
    rows = np.arange(len(sheet.lines))
    counts = np.zeros(len(rows), int)
    for cells in sheet.cells:
        text = pc.ascii_lower(pc.utf8_trim_whitespace(cells.take(rows)))
        counts += ~as_flags(pc.is_in(text, pa.array(MISSING, text.type)))
        rows, counts = rows[counts < 2], counts[counts < 2]
    return [row for row in rows[counts == 1].tolist() if _words(sheet, row)]


def _repeated_headers(sheet: Sheet) -> list[int]:
    rows = np.arange(len(sheet.lines) if any(sheet.header) else 0)
    for name, cells in zip(sheet.header, sheet.cells, strict=True):
        rows = rows[as_flags(pc.equal(pc.utf8_trim_whitespace(cells.take(rows)), name))]
    return rows.tolist()


def _subtotals(sheet: Sheet, numeric: list[int]) -> list[int]:
    """Unless they are so many that `Total` is a label like the others."""
    first = next((cells for j, cells in enumerate(sheet.cells) if j not in numeric), sheet.cells[0])
    rows = np.flatnonzero(as_flags(pc.match_substring_regex(first, rf"(?i)^\s*{_TOTAL}\s*$"))).tolist()
    return [row for row in rows if len(_words(sheet, row)) == 1] if len(rows) < len(first) / 4 else []


def rows_set_aside(sheet: Sheet) -> dict[int, str]:
    """With what each is."""
    below = [_row(sheet, index) for index in range(1, min(len(sheet.lines), _FIRST_ROWS + 1))]
    numeric = [j for j, cells in enumerate(zip(*below, strict=True)) if 2 * sum(map(looks_numeric, cells)) > len(cells)]
    if not numeric:
        return {}
    aside = dict.fromkeys(_lone_words(sheet) if len(sheet.cells) >= _FEWEST_COLUMNS else [], "a heading or note")
    aside |= dict.fromkeys(_subtotals(sheet, numeric), "a summary") | _at_the_foot(sheet, numeric)
    aside |= {0: "units"} if _holds_units(sheet, numeric) else {}
    return aside | dict.fromkeys(_repeated_headers(sheet), "the header again")
