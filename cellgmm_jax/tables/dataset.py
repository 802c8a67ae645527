"""A file's table as typed columns, with what is needed to name its rows and to write it back."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellgmm_jax.tables.asides import rows_set_aside
from cellgmm_jax.tables.columns import Column, Kind, positions, unique_names
from cellgmm_jax.tables.files import read_sheet
from cellgmm_jax.tables.frames import Frame
from cellgmm_jax.tables.missing_labels import could_be_missing, missing_levels, without_levels
from cellgmm_jax.tables.numbers import BOUNDS, read_digits
from cellgmm_jax.tables.parsing import TextColumn, Wanted, read_columns
from cellgmm_jax.tables.row_names import naming_columns, row_in_words
from cellgmm_jax.tables.sheet import Origin, Sheet, as_flags

_MOST_STRAYS_LISTED, _MOST_ROWS_LISTED = 10, 100


class Reading(NamedTuple):
    """How to read a file. What is not given is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    header: int | None = None
    sheet: str | None = None
    decimal: str | None = None
    missing: list[str] | None = None

    @classmethod
    def from_arguments(cls, arguments: Any) -> "Reading":
        return cls(**{name: getattr(arguments, name) for name in cls._fields})


def _some_rows(lines: np.ndarray) -> str:
    listed = ", ".join(map(str, lines[:_MOST_ROWS_LISTED]))
    return f"row{'s' * (len(lines) > 1)} {listed}{' and more' * (len(lines) > _MOST_ROWS_LISTED)}"


class Dataset(NamedTuple):
    sheet: Sheet  # with every row
    rows: np.ndarray  # those of the sheet's rows that are data, which are all that `columns` holds
    columns: list[TextColumn]
    notes: list[str]
    row_names: Sequence[Any]  # text; or for a row that has no name, its number in the sheet

    @property
    def names(self) -> list[str]:
        return [str(each.column.name) for each in self.columns]

    @property
    def lines(self) -> np.ndarray:
        return self.sheet.lines[self.rows]

    @property
    def positions(self) -> np.ndarray:
        return self.sheet.positions[self.rows]

    @property
    def header(self) -> list[str]:
        """As typed, if the file has one."""
        return self.sheet.header if any(self.sheet.header) else self.names

    def named(self, name: str) -> TextColumn:
        return self.columns[self.names.index(name)]

    def typed(self, name: str, rows: np.ndarray) -> list[str]:
        """Some cells of a column, as the file has them."""
        return self.sheet.cells[self.names.index(name)].take(self.rows[rows]).to_pylist()

    def frame(self, columns: list[Column]) -> Frame:
        return Frame(columns=columns, rows=self.row_names, is_named=True)

    def place(self, row: int) -> str:
        return row_in_words(self.row_names[row], self.sheet.lines[self.rows[row]])

    def note_strays(self, modelled: list[str]) -> None:
        for name in modelled:
            listed, rest = np.split(self.named(name).strays, [_MOST_STRAYS_LISTED])
            self.notes.extend(
                f"{name}: {cell.strip()!r} in {self.place(row)} is not a number; "
                f"{'left as it is' if cell.strip().startswith(BOUNDS) else 'treated as missing'}."
                for row, cell in zip(listed, self.typed(name, listed), strict=True)
            )
            self.notes.extend([f"{name}: likewise in {_some_rows(self.lines[rest])}."] * bool(len(rest)))


def split_names(known: list[str], names: Sequence[str], asked_by: str) -> list[str]:
    """The named columns, in the order asked. Names may also be joined by commas."""
    names = [part for name in names for part in ([name] if name in known else map(str.strip, name.split(",")))]
    return [known[j] for j in positions(known, names, asked_by)]


def _row_names(body: Sheet, columns: list[TextColumn]) -> Sequence[Any]:
    """A number comes after its column's name, or it would be taken for the row's own."""
    parts, chosen = [], naming_columns([each.column for each in columns])
    for j in chosen:
        column, texts = columns[j].column, pc.utf8_trim_whitespace(body.cells[j]).to_pylist()
        is_part_of_name = column.kind == Kind.LABELS and len(chosen) > 1  # as in Peugeot, 107
        parts.append([f"{column.name} {text}" if text.isdigit() and not is_part_of_name else text for text in texts])
    if not parts:
        first, last = body.lines[[0, -1]].tolist()
        return range(first, last + 1) if last - first + 1 == len(body.lines) else body.lines.tolist()
    names = parts[0] if len(parts) == 1 else [", ".join(filter(None, own)) for own in zip(*parts, strict=True)]
    return [name or line for name, line in zip(names, body.lines.tolist(), strict=True)]


def _without_words(body: Sheet, words: list[str]) -> Sheet:
    """With those words blank, and those numbers however many zeros follow them."""
    numbers = [digits for word in words if (digits := read_digits(word, "."))]
    cells, stored = [], dict(body.stored)
    for j, column in enumerate(body.cells):
        text = pc.utf8_trim_whitespace(column)
        is_word = pc.is_in(text, pa.array(words, text.type))
        if numbers:
            whole = pc.replace_substring_regex(text, r"[.,](00?|0000+)$", "")  # ,000 may be thousands
            is_word = pc.or_(is_word, pc.is_in(whole, pa.array(numbers, text.type)))
        cells.append(pc.if_else(is_word, "", column))
        if j in stored:
            stored[j] = np.where(as_flags(is_word), np.nan, stored[j])
    return body._replace(cells=cells, stored=stored)


def _with_missing_labels(
    body: Sheet, columns: list[TextColumn], known: Mapping[str, Collection[str]], notes: list[str]
) -> list[TextColumn]:
    """`known` has the labels of a model's columns."""
    labels = {j: each.column for j, each in enumerate(columns) if each.column.kind == Kind.LABELS}
    doubted = {j: {str(k).strip() for k in each.levels if could_be_missing(str(k))} for j, each in labels.items()}
    if not any(doubted.values()):
        return columns
    among_numbers, columns = set[str](), list(columns)
    for each, cells in zip(columns, body.cells, strict=True):
        if each.column.kind == Kind.NUMBERS and not (is_gap := np.isnan(each.column.values)).all():
            among_numbers.update(map(str.strip, pc.unique(cells.filter(is_gap)).to_pylist()))
    for j, column in labels.items():
        name = str(column.name)
        missing = doubted[j] - set(known[name]) if name in known else missing_levels(column, among_numbers)
        columns[j] = columns[j]._replace(column=without_levels(column, missing))
        notes.extend(
            f"{name}: {word!r} was kept as a label. If it means a missing value, give --missing {word}."
            for word in sorted(doubted[j] - missing if name not in known else ())
        )
    return columns


def _without_derived(body: Sheet, j: int, each: TextColumn, is_needed: bool, notes: list[str]) -> TextColumn:
    """A formula only repeats the cells that it is calculated from, so it is no evidence, and no error of its own."""
    is_derived, column = body.origins[j] == Origin.DERIVED, each.column
    is_typed = ~np.isnan(column.values) & (body.origins[j] == Origin.TYPED)
    if is_derived.sum() <= (~is_derived & ~np.isnan(column.values)).sum() or is_needed:
        if column.kind != Kind.NUMBERS:
            return each
        unknown = column._replace(values=np.where(is_derived, np.nan, column.values))
        return each._replace(column=unknown, strays=each.strays[~is_derived[each.strays]])
    if is_typed.any():
        notes.append(f"{column.name} is mostly formulas, but has typed values in {_some_rows(body.lines[is_typed])}.")
    return each._replace(column=column._replace(kind=Kind.FORMULAS, levels=()))


def load_dataset(
    path: Path,
    reading: Reading,
    wanted: Wanted = Wanted(),  # noqa: B008
    asked_by: str = "--columns names",
    known_labels: Mapping[str, Collection[str]] | None = None,
) -> Dataset:
    """`known_labels` are a model's, by column. With them, `wanted` is that model's need and not the user's choice."""
    sheet = read_sheet(path, reading.encoding, reading.delimiter, reading.header, reading.sheet)
    names, aside, notes = unique_names(sheet.header), rows_set_aside(sheet), sheet.notes
    wanted = Wanted(**{k: None if v is None else split_names(names, v, asked_by) for k, v in wanted._asdict().items()})
    rows = np.delete(np.arange(len(sheet.lines)), list(aside))
    for what in dict.fromkeys(aside.values()):
        lines = sheet.lines[sorted(row for row in aside if aside[row] == what)]
        notes.append(f"Left out of the model as {what}, and written back unchanged: {_some_rows(lines)}.")
    if not len(rows):
        raise ValueError("The file has a header but no rows.")
    body = sheet.take(rows) if aside else sheet
    body = _without_words(body, [word.strip() for word in reading.missing]) if reading.missing else body
    columns = read_columns(body, names, reading.decimal, wanted)
    if reading.missing is None and not sheet.is_parquet:  # which has a null of its own
        columns = _with_missing_labels(body, columns, known_labels or {}, notes)
    columns = [
        each._replace(column=each.column._replace(style=sheet.styles.get(j, each.style)))
        for j, each in enumerate(columns)
    ]
    row_names = _row_names(body, columns)
    for j in body.origins:
        if not (is_needed := names[j] in (wanted.needed or ())) or known_labels is not None:
            columns[j] = _without_derived(body, j, columns[j], is_needed, notes)
    notes += [
        f"{each.column.name} has {each.remark}, so it was passed through. Put it in one unit to have it checked."
        for each in columns
        if each.remark
    ]
    return Dataset(sheet=sheet, rows=rows, columns=columns, notes=notes, row_names=row_names)
