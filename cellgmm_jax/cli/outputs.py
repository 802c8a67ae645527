"""Write a run's files, all or none."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellgmm_jax.estimators.findings import CellIndex, Findings
from cellgmm_jax.estimators.reports import cell_fields
from cellgmm_jax.tables import writing
from cellgmm_jax.tables.columns import unique_names
from cellgmm_jax.tables.dataset import Dataset
from cellgmm_jax.tables.writing import Edits, as_text, write_csv

FILES = "cleaned.csv", "cleaned.xlsx", "flagged.csv", "doubtful.csv", "filled.csv", "model.npz", "report.html"
_WITH_A_TABLE = "cleaned.xlsx", "filled.csv"  # if there is a need; so those of an earlier run would mislead
_BOUNDS = tuple("<>≤≥~")  # a cell such as `<0.5` is no number, but says more than a guess would


def edits_of(data: Dataset, found: Findings, with_reasons: bool) -> dict[str, Edits]:
    edits = {}
    for j in np.flatnonzero((replaced := found.replaced).any(0)):
        name, rows = str(found.names[j]), np.flatnonzero(replaced[:, j])
        style, strays = data.named(name).style, data.named(name).strays
        bounds = [
            row for row, cell in zip(strays, data.typed(name, strays), strict=True) if cell.strip().startswith(_BOUNDS)
        ]
        rows = np.setdiff1d(rows, np.array(bounds, int))
        values, flagged = found.shown(found.predictions, (rows, np.full_like(rows, j))), found.flagged[rows, j]
        if found.params is not None:  # a mixture's files have decimal points
            style = style._replace(decimal=".")
        texts = [str(value) if found.is_label(j) else style.write(value) for value in values]
        reasons = np.full(len(rows), "Filled in from the rest of the table.", object)
        if with_reasons:
            cells = rows[flagged], np.full(flagged.sum(), j)
            far = [
                f"{abs(residual):.3g} standard deviations from what was expected."
                for residual in found.residuals[cells]
            ]
            reasons[flagged] = far if found.explain is None else found.explain(cells).reasons
        edits[name] = Edits(rows=rows, values=values, texts=texts, flagged=flagged, reasons=reasons.tolist())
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


def write_cleaned(path: Path, data: Dataset, found: Findings, edits: dict[str, Edits]) -> None:
    columns = [_as_written(data, found, name, cells) for name, cells in zip(data.names, data.sheet.cells, strict=True)]
    for name, each in edits.items():
        j = data.names.index(name)
        columns[j] = writing.replaced(columns[j], data.rows[each.rows], each.texts)
    header = data.sheet.header if any(data.sheet.header) else data.names
    if found.responsibilities is None:
        return write_csv(path, header, columns, ";" if data.sheet.delimiter == ";" else ",")
    blank = pa.repeat(pa.scalar("", pa.large_string()), len(data.sheet.lines))
    added = map(str, found.labels.tolist()), map("{:.6g}".format, found.responsibilities.max(1).tolist())
    columns += [writing.replaced(blank, data.rows, list(texts)) for texts in added]
    write_csv(path, [*header, *unique_names([*data.names, "cluster", "probability"])[-2:]], columns)


def write_cells(path: Path, data: Dataset, found: Findings, cells: CellIndex) -> None:
    rows, columns = cells
    fields, typed = cell_fields(found, cells), np.empty(len(rows), object)
    for j in np.unique(columns):
        name, ours = str(found.names[j]), columns == j
        given = as_text(data.typed(name, rows[ours]))
        typed[ours] = _as_written(data, found, name, given).to_pylist()
    for name in {"residual", "probability"} & set(fields):
        fields[name] = [f"{value:.6g}" if value == value else "" for value in fields[name].tolist()]
    fields |= {"value": typed, "line": data.lines[rows]}
    write_csv(path, list(fields), [as_text(list(values)) for values in fields.values()])


def write_filled(path: Path, data: Dataset, found: Findings, edits: dict[str, Edits]) -> None:
    """The cells that were empty, or were not numbers."""
    listed = sorted(
        (int(data.lines[row]), data.names.index(name), found.rows[row], name, old, text)
        for name, each in edits.items()
        for row, old, text, flagged in zip(
            each.rows, data.typed(name, each.rows), each.texts, each.flagged, strict=True
        )
        if not flagged
    )
    lines, _, *fields = zip(*listed, strict=True)
    write_csv(path, ["row", "column", "value", "expected", "line"], [as_text(values) for values in (*fields, lines)])


def check_folder(folder: Path, table: Path) -> None:
    """Before any work: the run must be able to write its files, and none may be the input."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"Cannot write to {folder}: {nearest} is not a writable folder. Choose another with -o.")
    for target in (folder / name for name in FILES):
        if target.is_dir():
            raise ValueError(f"{target} is a folder, where a result must go. Choose another with -o.")
        if target.exists() and target.samefile(table):
            raise ValueError(f"The results would overwrite the input {table}. Choose another folder with -o.")


def publish(folder: Path, writers: dict[str, Callable[[Path], None]]) -> None:
    """Write every file aside, and only then move them in, so that a failure leaves earlier results whole."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".draft") as draft:
        for name, write in writers.items():
            write(Path(draft, name))
        for name in writers:
            Path(draft, name).replace(folder / name)
    for name in ("doubtful.csv", *_WITH_A_TABLE * ("cleaned.csv" in writers)):
        if name not in writers:
            (folder / name).unlink(missing_ok=True)
