"""Arrays and data frames to columns."""

import datetime
import decimal
import numbers
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from cellgmm_jax.tables.columns import Column, Kind, as_floats

_DATES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64
_NUMBERS = numbers.Real, decimal.Decimal
LARGEST_WHOLE = 2**53  # beyond it a float cannot tell whole numbers apart


class Frame(NamedTuple):
    columns: list[Column]
    rows: Sequence[Hashable] | None  # a pandas index
    is_named: bool

    @property
    def names(self) -> list[Any]:
        return [column.name for column in self.columns]


def is_null(value: Any) -> bool:
    if value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return True
    return isinstance(value, (*_NUMBERS, np.datetime64, np.timedelta64)) and bool(value != value)


def _is_date(value: Any) -> bool:
    return isinstance(value, _DATES) or type(value).__name__ == "Period"


def is_number(value: Any) -> bool:
    return isinstance(value, _NUMBERS) and not isinstance(value, bool | np.timedelta64)


def _labels(name: Any, cells: list[Any]) -> Column:
    """Levels are sorted, so that the order of the rows does not number them."""
    levels = sorted({cell for cell in set(cells) if not is_null(cell)}, key=lambda level: (str(level), repr(level)))
    places = {level: place for place, level in enumerate(levels)}
    return Column(
        name=name, kind=Kind.LABELS, values=np.array([places.get(cell, np.nan) for cell in cells], float), levels=levels
    )


def _from_objects(name: Any, cells: list[Any]) -> Column:
    cells = [cell if type(cell) is str or not is_null(cell) else None for cell in cells]
    examples = list({type(cell): cell for cell in cells if cell is not None}.values())
    if all(map(is_number, examples)):
        values = np.array([np.nan if cell is None else cell for cell in cells], float)
        is_inexact = any(
            isinstance(cells[i], numbers.Integral) for i in np.flatnonzero(np.abs(values) >= LARGEST_WHOLE)
        )
        return Column(name=name, kind=Kind.NUMBERS, values=values, cells=cells if is_inexact else None)
    if all(isinstance(cell, str | bytes | bool | np.bool_) or is_number(cell) for cell in examples):
        return _labels(name, cells)
    kind = Kind.DATES if any(map(_is_date, examples)) else Kind.OTHER
    return Column(name=name, kind=kind, values=np.array([np.nan if cell is None else 0 for cell in cells]), cells=cells)


def _from_array(name: Any, values: np.ndarray) -> Column:
    if values.dtype.kind in "iuf":
        floats = np.ma.filled(values.astype(float, copy=False), np.nan)
        inexact = values.dtype.kind in "iu" and len(values) and np.abs(floats).max() >= LARGEST_WHOLE
        return Column(
            name=name,
            kind=Kind.NUMBERS,
            values=floats,
            cells=values.tolist() if inexact else None,
            is_single=values.dtype == np.float32,
        )
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, in column {name!r}. Leave it out or convert it to real numbers.")
    if values.dtype.kind in "mM":
        return Column(name=name, kind=Kind.DATES, values=np.where(np.isnat(values), np.nan, 0), cells=list(values))
    return _from_objects(name, values.tolist())


def _from_series(name: Any, series: Any) -> Column:
    dtype = series.dtype
    if dtype.is_numeric() and not dtype.is_decimal():
        if dtype.is_integer() and not series.null_count():
            return _from_array(name, np.asarray(series.to_numpy()))
        if (
            dtype.is_integer()
            and series.null_count() < len(series)
            and max(int(series.max()), -int(series.min())) >= LARGEST_WHOLE
        ):
            return _from_objects(name, series.to_list())
        return _from_array(name, np.asarray(series.cast(nw.Float64).to_numpy(), float))._replace(
            is_single=dtype == nw.Float32
        )
    if dtype.is_temporal():
        return Column(
            name=name, kind=Kind.DATES, values=np.where(series.is_null().to_numpy(), np.nan, 0), cells=series.to_list()
        )
    if dtype in (nw.String, nw.Categorical, nw.Enum):
        cells = series.to_list()
        # A pandas column of objects counts as text if its first cells are.
        return _from_objects(name, cells) if dtype == nw.String else _labels(name, cells)
    return _from_objects(name, series.to_list())


def by_position(table: Any) -> tuple[nw.DataFrame, list[Any]] | None:
    """The frame with plain names for its columns, since pandas allows any, and the names that it had."""
    if nw.dependencies.is_pandas_like_dataframe(table):
        return nw.from_native(table.set_axis([str(j) for j in range(table.shape[1])], axis=1)), list(table.columns)
    if nw.dependencies.is_pyarrow_table(table):
        return nw.from_native(table.rename_columns([str(j) for j in range(table.num_columns)])), table.column_names
    frame = nw.from_native(table, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise ValueError("The table is a lazy frame. Collect it first.")
    return (frame, frame.columns) if isinstance(frame, nw.DataFrame) else None


def _check_names(names: list[Any]) -> None:
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise ValueError(f"More than one column is named {repeated[0]!r}. Give each column a name of its own.")
    if len({isinstance(name, str) for name in names}) > 1:
        odd = next(name for name in names if not isinstance(name, str))
        raise ValueError(
            f"The column names mix text with other types, such as {odd!r}. Make them all text, as with "
            "X.columns = X.columns.astype(str)."
        )


def as_matrix(table: Any) -> np.ndarray:
    if sparse.issparse(table):
        raise TypeError("Sparse data was passed, but a dense table is required. Convert it with X.toarray().")
    array = table if np.ma.isMaskedArray(table) else np.asarray(table)
    if isinstance(table, list | tuple) and array.dtype.kind in "US":
        array = np.array(table, object)  # or numbers beside text would become text
    if array.ndim != 2:
        raise ValueError(
            f"Expected 2D array, got {array.ndim}D array instead. Reshape your data into rows and columns; for one "
            "column, use X.reshape(-1, 1)."
        )
    return array


def read_frame(table: Any) -> Frame:
    """Values may share memory with the table, and must not be written to."""
    if isinstance(table, Frame):
        return table
    if (found := by_position(table)) is None:
        array = as_matrix(table)
        shape = array.shape
        frame = Frame(columns=[_from_array(j, values) for j, values in enumerate(array.T)], rows=None, is_named=False)
    else:
        _check_names(names := found[1])
        columns = [_from_series(name, series) for name, series in zip(names, found[0].iter_columns(), strict=True)]
        shape, frame = found[0].shape, Frame(columns=columns, rows=nw.maybe_get_index(found[0]), is_named=True)
    if 0 in shape:
        raise ValueError(
            f"Found array with 0 {'feature' if shape[0] else 'sample'}(s) (shape={shape}) "
            "while a minimum of 1 is required."
        )
    return frame


def as_numbers(frame: Frame) -> np.ndarray:
    """A copy of a table that must be all numbers."""
    x = np.empty((len(frame.columns[0].values), len(frame.columns)))
    for j, column in enumerate(frame.columns):
        x[:, j] = as_floats(column, frame.rows)
    return x
