"""What a run changes in the user's table, and the CSV files that it writes."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellgmm_jax.estimators.findings import CellIndex, Findings
from cellgmm_jax.estimators.reports import cell_fields
from cellgmm_jax.tables import writing
from cellgmm_jax.tables.columns import unique_names
from cellgmm_jax.tables.dataset import Dataset
from cellgmm_jax.tables.meanings import is_never_filled
from cellgmm_jax.tables.numbers import BOUNDS, Style
from cellgmm_jax.tables.sheet import Origin
from cellgmm_jax.tables.writing import Dialect, Edits, Rewritten, as_text, write_csv

TABLES = tuple(f"cleaned.{suffix}" for suffix in ("csv", "xlsx", "xlsm", "xltx", "xltm", "parquet"))
FILES = *TABLES, "flagged.csv", "doubtful.csv", "filled.csv", "model.npz", "report.html"
FILLED = "Filled in from the rest of the table."


def in_the_file(data: Dataset, found: Findings) -> Findings:
    """The findings, with what only the file knows: its rows' numbers, its styles, and the cells that must stay."""
    formulas, columns, is_mixture = np.zeros_like(found.flagged), list(found.columns), found.params is not None
    left_blank = np.zeros_like(found.flagged) if found.left_blank is None else found.left_blank.copy()
    for j in np.flatnonzero(found.modelled):
        own = data.named(name := str(columns[j].name))
        columns[j] = columns[j]._replace(style=own.column.style)
        left_blank[own.strays, j] |= np.array(
            [cell.strip().startswith(BOUNDS) for cell in data.typed(name, own.strays)], bool
        )
        if is_mixture and np.isnan(found.x[:, j]).any():
            left_blank[:, j] |= is_never_filled(own.column, [each.column for each in data.columns])
    for place, origins in data.sheet.origins.items():
        formulas[:, [name == data.names[place] for name in found.names]] = origins[data.rows, None] != Origin.TYPED
    if is_mixture:
        left_blank |= found.missing.all(1, keepdims=True)
    return found._replace(
        columns=columns,
        lines=data.lines,
        formulas=formulas,
        flagged=found.flagged & ~formulas,
        doubtful=None if found.doubtful is None else found.doubtful | (found.flagged & formulas),
        left_blank=left_blank | formulas,
    )


def style_in_files(data: Dataset, found: Findings, name: str) -> Style:
    """A mixture's files have decimal points."""
    style = data.named(name).style
    return style if found.params is None else style._replace(decimal=".", group="")


def dialect_of(data: Dataset, found: Findings) -> Dialect:
    dialect = writing.dialect_of(data.sheet)
    return dialect if found.params is None else dialect._replace(delimiter=",")


def reasons_for(found: Findings, cells: CellIndex) -> list[str]:
    if found.explain is not None:
        return found.explain(found, cells).reasons
    return [f"{abs(residual):.3g} standard deviations from what was expected." for residual in found.residuals[cells]]


def edits_of(data: Dataset, found: Findings, with_reasons: bool) -> dict[str, Edits]:
    edits = {}
    for j in np.flatnonzero((replaced := found.replaced).any(0)):
        name, rows = str(found.names[j]), np.flatnonzero(replaced[:, j])
        texts, flagged = new_texts(data, found, (rows, np.full_like(rows, j))), found.flagged[rows, j]
        reasons = np.full(len(rows), FILLED, object)
        if with_reasons:
            reasons[flagged] = reasons_for(found, (rows[flagged], np.full(flagged.sum(), j)))
        values: list[Any] = texts if found.is_label(j) else found.predictions[rows, j].tolist()
        edits[name] = Edits(rows=data.rows[rows], values=values, texts=texts, flagged=flagged, reasons=reasons.tolist())
    return edits


def _as_written(data: Dataset, found: Findings, name: str, cells: pa.Array) -> pa.Array:
    if found.params is None or name not in found.names:
        return cells
    return writing.with_decimal_points(cells, data.named(name).style.decimal)


def notes_on_writing(data: Dataset, found: Findings) -> list[str]:
    """Every way in which a cell that was not replaced differs in cleaned.csv."""
    pairs = list(zip(data.names, data.sheet.cells, strict=True))
    notes = []
    if guarded := [name for name, cells in pairs if pc.any(writing.would_run(cells)).as_py()]:
        notes.append(
            f"In cleaned.csv, text that a spreadsheet would run as a formula has a leading apostrophe: "
            f"{', '.join(guarded)}."
        )
    if plain := [name for name, cells in pairs if not _as_written(data, found, name, cells).equals(cells)]:
        notes.append(f"In cleaned.csv, numbers have decimal points and no separators: {', '.join(plain)}.")
    return notes


def write_cleaned(path: Path, data: Dataset, found: Findings, edits: dict[str, Edits], own: Rewritten | None) -> None:
    columns = [_as_written(data, found, name, cells) for name, cells in zip(data.names, data.sheet.cells, strict=True)]
    header, columns = data.header, writing.edited_columns(data, columns, edits, own)
    if found.responsibilities is not None:
        blank, rows = pa.repeat(pa.scalar("", pa.large_string()), len(data.sheet.lines)), ~found.missing.all(1)
        added = (
            map(str, found.labels[rows].tolist()),
            map("{:.6g}".format, found.responsibilities[rows].max(1).tolist()),
        )
        columns += [writing.replaced(blank, data.rows[rows], list(texts)) for texts in added]
        header = [*header, *unique_names([*data.names, "cluster", "probability"])[-2:]]
    write_csv(path, header, columns, dialect_of(data, found))


def typed_cells(data: Dataset, found: Findings, cells: CellIndex) -> list[str]:
    typed = np.empty(len(cells[0]), object)
    for j in np.unique(cells[1]):
        name, ours = str(found.names[j]), cells[1] == j
        typed[ours] = _as_written(data, found, name, as_text(data.typed(name, cells[0][ours]))).to_pylist()
    return typed.tolist()


def _write_list(path: Path, data: Dataset, found: Findings, rows: np.ndarray, fields: dict[str, Any]) -> None:
    fields |= {"line": data.lines[rows]} | ({"position": data.positions[rows]} if found.params is None else {})
    write_csv(path, list(fields), [as_text(list(values)) for values in fields.values()], dialect_of(data, found))


def write_cells(path: Path, data: Dataset, found: Findings, cells: CellIndex) -> None:
    """Every number has the decimal mark of its cell's column."""
    fields = cell_fields(found, cells) | {"value": typed_cells(data, found, cells)}
    styles = {j: style_in_files(data, found, str(found.names[j])).bare for j in np.flatnonzero(found.modelled)}
    commas = sum(style.decimal == "," for style in styles.values())
    mark = "," if commas > sum(style.decimal == "." and not found.is_label(j) for j, style in styles.items()) else "."
    for name in {"expected", "low", "high", "suggestion"} & set(fields):
        pairs = zip(cells[1], fields[name], strict=True)
        fields[name] = [
            each if isinstance(each, str) or each != each or found.is_label(j) else styles[j].write(float(each))
            for j, each in pairs
        ]
    for name in {"residual", "probability"} & set(fields):
        fields[name] = [f"{value:.6g}".replace(".", mark) if value == value else "" for value in fields[name]]
    _write_list(path, data, found, cells[0], fields)


def new_texts(data: Dataset, found: Findings, cells: CellIndex) -> list[str]:
    """As cleaned.csv would have them."""
    writers = {
        j: str if found.is_label(j) else style_in_files(data, found, str(found.names[j])).write
        for j in np.unique(cells[1])
    }
    return [writers[j](value) for j, value in zip(cells[1], found.shown(found.predictions, cells), strict=True)]


def write_filled(path: Path, data: Dataset, found: Findings) -> None:
    """The cells that were empty, or were not numbers."""
    rows, columns = np.nonzero(found.filled)
    fields = {
        "row": [found.rows[i] for i in rows.tolist()],
        "column": [found.columns[j].name for j in columns],
        "value": typed_cells(data, found, (rows, columns)),
        "expected": new_texts(data, found, (rows, columns)),
    }
    _write_list(path, data, found, rows, fields)
