"""Write a run's files, all or none."""

import csv
import os
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from cellgmm_jax.cli.dataset import Dataset
from cellgmm_jax.estimators.base import Findings
from cellgmm_jax.estimators.reports import worst_first
from cellgmm_jax.tables.columns import unique_names

FILES = "cleaned.csv", "flagged.csv", "model.npz", "report.html"


def inert(value: Any) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = str(value)
    is_number = text[1:].replace(".", "", 1).isdigit() and text[0] in "+-"
    return f"'{text}" if len(text) > 1 and text[0] in "=+-@\t\r" and not is_number else text


def _write_csv(path: Path, header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(inert, header))
        writer.writerows(rows)


def write_cleaned(path: Path, data: Dataset, found: Findings) -> None:
    """Cells that were not imputed keep their digits."""
    columns: list[Any] = []
    for column in data.columns:
        if column.name in found.columns:
            j = found.columns.index(column.name)
            imputed = found.flagged[:, j] | np.isnan(found.x[:, j])
            columns.append(
                [
                    repr(new) if changed else old
                    for changed, new, old in zip(imputed, found.predictions[:, j].tolist(), column.numbers, strict=True)
                ]
            )
        elif column.is_text:
            columns.append(map(inert, column.cells))
        else:
            cells = zip(column.numbers, column.cells, strict=True)
            columns.append([number or inert(cell) for number, cell in cells])
    added = unique_names([*(column.name for column in data.columns), "cluster", "probability"])[-2:]
    header = data.header if any(data.header) else [column.name for column in data.columns]
    probabilities = (f"{value:.6g}" for value in found.responsibilities.max(1))
    _write_csv(path, [*header, *added], zip(*columns, found.labels, probabilities, strict=True))


def write_flagged(path: Path, data: Dataset, found: Findings) -> None:
    rows = (
        (
            inert(found.rows[i]),
            inert(found.columns[j]),
            data.modelled[j].numbers[i],
            float(found.predictions[i, j]),
            f"{found.residuals[i, j]:.6g}",
        )
        for i, j in zip(*worst_first(found), strict=True)
    )
    _write_csv(path, ["row", "column", "value", "expected", "residual"], rows)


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
