"""A list of changes, checked against a file's table."""

import itertools
from collections import defaultdict
from typing import Any

import numpy as np

from cellgmm_jax.tables import cell_lists
from cellgmm_jax.tables.cell_lists import Listed, unguarded
from cellgmm_jax.tables.columns import Kind
from cellgmm_jax.tables.dataset import Dataset
from cellgmm_jax.tables.numbers import BOUNDS, is_missing, looks_numeric, read_number, split_number
from cellgmm_jax.tables.parsing import TextColumn
from cellgmm_jax.tables.row_names import row_in_words
from cellgmm_jax.tables.sheet import Origin
from cellgmm_jax.tables.writing import Edits


def new_cell(each: TextColumn, text: str, where: str) -> tuple[Any, str]:
    """Its value, and its text in the column's own style."""
    if not text.strip():
        return None, ""
    if each.column.kind != Kind.NUMBERS or is_missing(text) or text.strip().startswith(BOUNDS):
        return text, text
    style, shown, unit = each.style, each.column.style or each.style, split_number(text).unit
    if unit not in ("", style.unit, shown.unit, "%" * bool(len(each.column.percent_rows))):
        raise ValueError(f"The new value {text!r} of {where} is not in its column's unit. Write the number alone.")
    digits = cell_lists.new_digits(text, style._replace(group=style.group or shown.group), where)
    if unit == "%" != style.unit:
        return float(f"{float(digits) / (100 if style.has_fractions else 1):.15g}"), text.strip()
    return int(digits) if len(digits) > 15 and digits.isdigit() else float(digits), style.dress(digits)


def _sheet_row(data: Dataset, listed: Listed, by_name: dict[str, list[int]]) -> int:
    if listed.line is None:
        if len(rows := by_name.get(unguarded(listed.row), [])) == 1:
            return rows[0]
        raise ValueError(f"The list gives no line for {listed.column} of {listed.row}. Add the row's number there.")
    row = int(np.searchsorted(data.sheet.lines, listed.line))
    if row == len(data.sheet.lines) or data.sheet.lines[row] != listed.line:
        raise ValueError(
            f"The list names {listed.column} in row {listed.line}, where the table has no record. Use the table that "
            "the list was made from."
        )
    return row


def _check_writable(data: Dataset, row: int, j: int, new: tuple[Any, str], where: str) -> None:
    sheet = data.sheet
    if j in sheet.origins and sheet.origins[j][row] != Origin.TYPED:
        raise ValueError(
            f"{where} is a formula, which is never overwritten. Correct the cell that it is calculated from, and take "
            "this one off the list."
        )
    if sheet.is_parquet and j in sheet.stored and isinstance(new[0], str) and not is_missing(new[0]):
        cell_lists.new_digits(new[1], data.columns[j].style, where)
    try:
        new[1].encode(sheet.text_format.encoding)
    except UnicodeError:
        raise ValueError(
            f"The new value {new[1]!r} of {where} cannot be written in {sheet.text_format.encoding}. Save the table as "
            "UTF-8."
        ) from None


def edits_from(data: Dataset, cells: list[Listed]) -> dict[str, Edits]:
    """Raises `ValueError` unless every change can be made."""
    names, faults, changes = data.names, [], defaultdict[int, dict[int, tuple[Any, str]]](dict)
    records, by_name = dict(zip(data.rows.tolist(), itertools.count())), defaultdict[str, list[int]](list)
    for row, name in zip(records, data.row_names, strict=True):
        by_name[name].append(row)
    is_empty = [np.isnan(each.column.values).all() for each in data.columns]
    for listed in cells:
        row, j, text = _sheet_row(data, listed, by_name), cell_lists.column_of(names, listed), listed.new or ""
        each, cell, record = data.columns[j], data.sheet.cells[j][row].as_py(), records.get(row)
        name, is_gap = (
            (None, True) if record is None else (data.row_names[record], np.isnan(each.column.values[record]))
        )
        where = f"{names[j]} in {row_in_words(name, data.sheet.lines[row])}"
        number = float(read_number(cell, each.style.decimal) or "nan")
        if not cell_lists.holds(cell, listed.old, number, is_gap, each.style.decimal):
            faults.append(cell_lists.stale(where, cell, listed.old))
        elif name not in (listed.row, unguarded(listed.row)) and unguarded(listed.row) in by_name:  # sorted anew
            faults.append(f"{where} is listed as that of {listed.row}")
        else:
            new = (text, text) if is_empty[j] and text and not looks_numeric(text) else new_cell(each, text, where)
            _check_writable(data, row, j, new, where)
            cell_lists.check_once(changes[j], row, new, where)
    cell_lists.refuse_stale(faults)
    edits = {}
    for j, own in sorted(changes.items()):
        olds = {row: data.sheet.cells[j][row].as_py() for row in sorted(own)}
        if rows := [row for row, old in olds.items() if old != own[row][1]]:
            edits[names[j]] = Edits(
                rows=np.array(rows),
                values=[own[row][0] for row in rows],
                texts=[own[row][1] for row in rows],
                flagged=np.array([not is_missing(olds[row]) for row in rows]),
                reasons=["Changed on review."] * len(rows),
            )
    return edits
