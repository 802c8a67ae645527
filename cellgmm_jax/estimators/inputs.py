"""From what users pass (arrays, pandas and polars frames) to a checked float64 table."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse

from cellgmm_jax.engine.options import check_size
from cellgmm_jax.starts.scales import MAD_TO_SD

Values = Float[np.ndarray, "n p"]

MOST_TIED = 0.75  # with this share on one value, the default budget could flag all the others
_WIDEST_SPREAD = 1e140  # squares must stay finite


def row_names(table: Any) -> list[Any] | None:
    return list(table.index) if hasattr(table, "iloc") else None


def column_names(table: Any) -> list[Any] | None:
    return list(table.columns) if hasattr(table, "columns") else None


def _as_floats(column: Any, name: Any, rows: list[Any] | None) -> Float[np.ndarray, "n"]:
    advice = "Leave the column out, make it the index, or set such cells to NaN."
    if hasattr(column, "iloc") and column.dtype.kind in "Obiuf":
        column = column.to_numpy(object if column.dtype.kind == "O" else float, na_value=np.nan)
    values = np.asarray(column)
    if values.dtype.kind in "cmM":
        kind = "Complex data not supported" if values.dtype.kind == "c" else "Dates and times are not supported"
        raise ValueError(f"{kind}, in column {name!r}. Leave the column out or convert it to real numbers.")
    try:
        return values.astype(float)
    except ValueError:
        for index, value in enumerate(values.tolist()):
            try:
                np.float64(value)
            except ValueError:
                row = index if rows is None else rows[index]
                raise ValueError(f"Column {name!r} holds text: {value!r} in row {row!r}. {advice}") from None
        raise


def as_floats(table: Any) -> Any:
    """A float64 copy with NaN for missing. What is not a table is left for scikit-learn to refuse."""
    if sparse.issparse(table):
        return table
    names, rows = column_names(table), row_names(table)
    if names is None:
        array = np.ma.filled(table.astype(float), np.nan) if np.ma.isMaskedArray(table) else np.asarray(table)
        if array.ndim != 2 or array.dtype.kind in "biuf":
            return np.array(array)
        names, columns = list(range(array.shape[1])), list(array.T)
    else:
        columns = [table.iloc[:, j] if hasattr(table, "iloc") else table[name] for j, name in enumerate(names)]
    converted = [_as_floats(column, name, rows) for column, name in zip(columns, names, strict=True)]
    return np.column_stack(converted) if converted else np.empty((len(table), 0))


def column_fault(column: Float[np.ndarray, "n"]) -> str | None:
    """Why a column cannot be modelled, if it cannot."""
    values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    if not len(values):
        return "is empty"
    if len(values) == 1:
        return f"is constant ({values[0]:g})"
    if counts.max() >= MOST_TIED * counts.sum():
        return f"has most of its values tied ({counts.max() / counts.sum():.0%} are {values[counts.argmax()]:g})"
    return None


def checked_scales(x: Values, names: list[Any], n_components: int) -> Float[np.ndarray, "2 p"]:
    """Each column's median and robust spread, once the table is known to be fit for fitting."""
    check_size(len(x), x.shape[1], n_components, x.itemsize)
    scales = []
    for name, column in zip(names, x.T, strict=True):
        if fault := column_fault(column):
            raise ValueError(f"Column {name!r} {fault}, so it has no spread to model. Leave it out.")
        finite = column[np.isfinite(column)]
        deviation = np.abs(finite - (centre := np.median(finite)))
        spread = MAD_TO_SD * np.median(deviation[deviation > 0])
        if not 1 / _WIDEST_SPREAD < spread < _WIDEST_SPREAD:
            raise ValueError(f"Column {name!r} has a spread of {spread:g}, whose square is out of range. Rescale it.")
        scales.append((centre, spread))
    check_size(int((~np.isnan(x)).any(1).sum()), x.shape[1], n_components, x.itemsize)
    return np.transpose(scales)


def pad_rows(x: Values) -> Values:
    """Add empty rows, which change no result, up to one of a few sizes, so that similar tables share code."""
    step = max(256, 1 << (len(x) - 1).bit_length())
    step = step if step <= 4096 else step // 8
    return np.pad(x, ((0, -len(x) % step), (0, 0)), constant_values=np.nan)
