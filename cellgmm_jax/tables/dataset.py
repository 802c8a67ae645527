"""A file's table as typed columns, with what is needed to name its rows and to write it back."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cellgmm_jax.tables.columns import Column, Kind, positions, unique_names
from cellgmm_jax.tables.files import read_sheet
from cellgmm_jax.tables.frames import Frame
from cellgmm_jax.tables.parsing import TextColumn, Wanted, read_columns
from cellgmm_jax.tables.sheet import Sheet, rows_set_aside

_MOST_STRAYS_LISTED = 10


class Reading(NamedTuple):
    """How to read a file. What is not given is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    header: int | None = None
    sheet: str | None = None
    decimal: str | None = None


class Dataset(NamedTuple):
    sheet: Sheet  # with every row
    rows: np.ndarray  # those of the sheet's rows that are data, which are all that `columns` holds
    columns: list[TextColumn]
    notes: list[str]

    @property
    def names(self) -> list[str]:
        return [str(each.column.name) for each in self.columns]

    @property
    def lines(self) -> np.ndarray:
        return self.sheet.lines[self.rows]

    def named(self, name: str) -> TextColumn:
        return self.columns[self.names.index(name)]

    def typed(self, name: str, rows: np.ndarray) -> list[str]:
        """Some cells of a column, as the file has them."""
        return self.sheet.cells[self.names.index(name)].take(self.rows[rows]).to_pylist()

    def row_names(self) -> Sequence[Any]:
        """The first column of text, or else the rows' numbers from 1."""
        column = next((each.column for each in self.columns if each.column.kind == Kind.LABELS), None)
        if column is None:
            return range(1, len(self.rows) + 1)
        levels = [str(level).strip() for level in column.levels]
        return [levels[int(v)] if v == v else f"row {i}" for i, v in enumerate(column.values.tolist(), 1)]

    def frame(self, columns: list[Column]) -> Frame:
        return Frame(columns=columns, rows=self.row_names(), is_named=True)

    def place(self, row: int, names: Sequence[Any]) -> str:
        return f"row {row + 1} ({'' if isinstance(names, range) else f'{names[row]}, '}line {self.lines[row]})"

    def note_strays(self, modelled: list[str]) -> None:
        names = self.row_names() if any(len(self.named(name).strays) for name in modelled) else []
        for name in modelled:
            listed, rest = np.split(self.named(name).strays, [_MOST_STRAYS_LISTED])
            self.notes.extend(
                f"{name}: {cell.strip()!r} in {self.place(row, names)} is not a number; treated as missing."
                for row, cell in zip(listed, self.typed(name, listed), strict=True)
            )
            if len(rest):
                self.notes.append(
                    f"{name}: so were rows {', '.join(map(str, rest[:100] + 1))}{' and more' * (len(rest) > 100)}."
                )


def split_names(known: list[str], names: Sequence[str], asked_by: str) -> list[str]:
    """The named columns, in the order asked. Names may also be joined by commas."""
    names = [part for name in names for part in ([name] if name in known else map(str.strip, name.split(",")))]
    return [known[j] for j in positions(known, names, asked_by)]


def load_dataset(path: Path, reading: Reading, wanted: Wanted = Wanted(), asked_by: str = "--columns names") -> Dataset:  # noqa: B008
    sheet = read_sheet(path, reading.encoding, reading.delimiter, reading.header, reading.sheet)
    names, aside, notes = unique_names(sheet.header), rows_set_aside(sheet), sheet.notes
    wanted = Wanted(**{k: None if v is None else split_names(names, v, asked_by) for k, v in wanted._asdict().items()})
    rows, body = np.delete(np.arange(len(sheet.lines)), list(aside)), sheet
    if aside:
        stored = {j: numbers[rows] for j, numbers in sheet.stored.items()}
        body = sheet._replace(cells=[cells.take(rows) for cells in sheet.cells], lines=sheet.lines[rows], stored=stored)
        notes += [
            f"Line {sheet.lines[row]} {what}, so it was left out of the model and written back as it was."
            for row, what in sorted(aside.items())
        ]
    columns = read_columns(body, names, reading.decimal, wanted)
    notes += [
        f"{each.column.name} has {each.remark}, so it was passed through. Put it in one unit to have it checked."
        for each in columns
        if each.remark
    ]
    return Dataset(sheet=sheet, rows=rows, columns=columns, notes=notes)
