"""A file's table as the model sees it."""

import argparse
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cellgmm_jax.estimators.base import Findings
from cellgmm_jax.tables.columns import Column, by_name, read_columns, why_left_out
from cellgmm_jax.tables.files import read_sheet

_MOST_STRAYS_LISTED = 10
_SUMMARY_ROW = re.compile(r"(grand |sub)?(totals?|sum|average|mean):?", re.IGNORECASE)


class Dataset(NamedTuple):
    header: list[str]
    columns: list[Column]
    modelled: list[Column]
    logged: list[str]
    row_names: list[Any]
    notes: list[str]

    def frame(self) -> pd.DataFrame:
        """The modelled columns. A value with no logarithm becomes -inf, which is always flagged."""
        values = {column.name: column.values for column in self.modelled}
        with np.errstate(divide="ignore"):
            values |= {name: np.log(np.maximum(values[name], 0)) for name in self.logged}
        return pd.DataFrame(values, index=self.row_names)

    def in_own_units(self, found: Findings) -> Findings:
        """Residuals stay on the scale that was modelled."""
        predictions, logged = found.predictions.copy(), [name in self.logged for name in found.columns]
        predictions[:, logged] = np.exp(predictions[:, logged])
        return found._replace(x=np.column_stack([column.values for column in self.modelled]), predictions=predictions)


def load_dataset(arguments: argparse.Namespace, wanted: list[str] | None, logged: list[str], asked_by: str) -> Dataset:
    """Read the table. Without `wanted`, model every column that is fit for it."""
    sheet = read_sheet(arguments.table, arguments.encoding, arguments.delimiter, arguments.header, arguments.sheet)
    if not sheet.rows:
        raise ValueError("The file has a header but no rows.")
    columns = read_columns(sheet, arguments.decimal, wanted and [*wanted, *",".join(wanted).split(",")])
    if wanted is None:
        reasons = {column.name: why_left_out(column) for column in columns}
        modelled = [column for column in columns if reasons[column.name] is None]
    else:
        modelled = by_name(columns, wanted, asked_by)
        reasons = {column.name: None if column in modelled else "not asked for" for column in columns}
    left_out = ", ".join(f"{name} ({reason})" for name, reason in reasons.items() if reason)
    if not modelled:
        raise ValueError(f"No column can be modelled: {left_out}. Name some with --columns, or check --delimiter.")
    notes = [*sheet.notes, *([f"Left out of the model: {left_out}."] if left_out else [])]

    labels = next((c for c in columns if c.is_text and c not in modelled), None)
    names = [name or f"row {i + 1}" for i, name in enumerate(labels.cells)] if labels else range(1, len(sheet.rows) + 1)

    def place(row: int) -> str:
        return f"row {row + 1} ({f'{names[row]}, ' if labels else ''}line {sheet.lines[row]})"

    if labels and _SUMMARY_ROW.fullmatch(labels.cells[-1]):
        notes.append(f"Warning: {place(len(names) - 1)} looks like a summary, but was cleaned as data. Delete it.")
    for column in modelled:
        strays = column.strays
        notes += [
            f"{column.name}: {column.cells[row]!r} in {place(row)} is not a number; treated as missing."
            for row in strays[:_MOST_STRAYS_LISTED]
        ]
        if rest := strays[_MOST_STRAYS_LISTED:]:
            notes.append(
                f"{column.name}: so were rows "
                f"{', '.join(str(row + 1) for row in rest[:100])}{' and more' * (len(rest) > 100)}."
            )
    logs = by_name(columns, logged, "--log names")
    for column in logs:
        if column not in modelled:
            raise ValueError(
                f"--log names {column.name!r}, which is not modelled ({reasons[column.name]}). Add it with --columns."
            )
        if len(rows := np.flatnonzero(column.values <= 0)):
            if len(rows) > len(names) / 4:
                raise ValueError(
                    f"--log {column.name}: {len(rows)} values are 0 or less, first in {place(rows[0])}. Leave "
                    "it out of --log."
                )
            notes.append(
                f"{column.name}: {len(rows)} value(s) of 0 or less have no logarithm and were flagged, first "
                f"in {place(rows[0])}."
            )
    return Dataset(sheet.header, columns, modelled, [column.name for column in logs], list(names), notes)
