"""Changed cells, put into a copy of an array or data frame."""

import decimal
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from cellgmm_jax.tables.frames import LARGEST_WHOLE, as_matrix, by_position, is_null, is_number
from cellgmm_jax.tables.numbers import ANY_LENGTH

_TRUTHS = {"true": True, "false": False}


class Changes(NamedTuple):
    """The cells of one column that get new values."""

    rows: np.ndarray
    values: np.ndarray | list[Any]  # numbers or labels; None empties a cell
    is_exact: bool = False  # whether the column's type gives way to a value that it cannot hold, or the value does

    def as_list(self) -> list[Any]:
        return self.values.tolist() if isinstance(self.values, np.ndarray) else list(self.values)


def _whole(values: list[Any], dtype: Any) -> list[Any]:
    """The nearest that the type holds. Python's integers keep every digit."""
    limits = np.iinfo(str(dtype).lower().replace("128", "64"))
    return [None if value is None else min(max(round(value), limits.min), limits.max) for value in values]


def _decimals(values: list[Any], places: int, is_exact: bool) -> list[Any]:
    exact = [None if value is None else decimal.Decimal(str(value)) for value in values]
    rounded = [each and each.quantize(decimal.Decimal(f"1e-{places}"), context=ANY_LENGTH) for each in exact]
    return [old if is_exact and old != new else new for old, new in zip(exact, rounded, strict=True)]


def _like_objects(cells: Any, values: list[Any], is_exact: bool) -> list[Any]:
    """Among Python objects, a number is of the same class as the others."""
    known = [cell for cell in cells[:1000] if not is_null(cell)]
    if not known or not all(value is None or is_number(value) for value in values):
        return values
    if all(isinstance(cell, decimal.Decimal) for cell in known):
        places = max((-cell.as_tuple().exponent for cell in known if cell.is_finite()), default=0)
        return _decimals(values, max(places, 0), is_exact)
    if all(isinstance(cell, int | np.integer) for cell in known):
        return [int(value) if value is not None and value % 1 == 0 else value for value in values]
    return values


def _as_text(value: Any) -> str | None:
    return None if value is None else str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _suited(series: nw.Series, change: Changes) -> tuple[list[Any], bool]:
    """The new values in the column's type, and whether that type holds them.

    A column with nothing in it has the type that its library guessed, so there the values decide.
    """
    dtype, values, is_empty = series.dtype, change.as_list(), series.null_count() == len(series)
    given = [value for value in values if value is not None]
    are_numbers = all(map(is_number, given))
    if dtype.is_numeric() and not are_numbers and not is_empty:  # a model from a file has its labels as text
        values, are_numbers = [None if value is None else float(value) for value in values], True
    if dtype.is_numeric() and not are_numbers:
        return values, False
    if dtype.is_decimal():
        values = _decimals(values, places := series.to_arrow().type.scale, change.is_exact)
        return values, all(each is None or -each.as_tuple().exponent <= places for each in values)
    if dtype.is_integer():
        whole = _whole(values, dtype)
        return (values, False) if (change.is_exact or is_empty) and whole != values else (whole, True)
    if dtype == nw.Boolean:
        values = [_TRUTHS.get(str(value).lower(), value) for value in values]
        return values, all(value is None or isinstance(value, bool) for value in values)
    if is_empty and dtype not in (nw.Categorical, nw.Enum) and not dtype.is_float():
        return values, dtype == nw.String and all(isinstance(value, str) for value in given)
    if series.implementation.is_pandas_like() and series.to_native().dtype == object:
        return _like_objects(series.to_native().to_numpy(), values, change.is_exact), True
    if dtype == nw.String:
        return list(map(_as_text, values)), True
    return [None if value is None else float(value) for value in values] if dtype.is_float() else values, True


def _as_floats(cells: list[Any], name: Any) -> list[Any]:
    if any(cell is not None and float(cell) != cell for cell in cells):
        raise ValueError(f"Column {name!r} can take only whole numbers, or others would lose digits. Correct the list.")
    return [None if cell is None else float(cell) for cell in cells]


def _with_values(cells: list[Any], rows: np.ndarray, values: list[Any]) -> list[Any]:
    for row, value in zip(rows.tolist(), values, strict=True):
        cells[row] = value
    return cells


def _changed_in_pandas(native: Any, rows: np.ndarray, values: list[Any], fits: bool) -> Any:
    native = native.sparse.to_dense() if hasattr(native, "sparse") else native.copy()
    has_no_null = isinstance(native.dtype, np.dtype) and native.dtype.kind in "iub"
    if not fits or (has_no_null and None in values):
        cells = _with_values([None if is_null(cell) else cell for cell in native.tolist()], rows, values)
        # Beside a float, an integer past 2**53 would lose digits.
        is_inexact = any(isinstance(cell, int) and float(cell) != cell for cell in cells)
        return type(native)(cells, native.index, object if is_inexact else None, native.name)
    if hasattr(native, "cat"):  # new rows need not have the level that replaces a wrong one
        by_text = {str(level): level for level in native.cat.categories}  # as an older model file has them
        values = [by_text.get(value, value) if isinstance(value, str) else value for value in values]
        new = [value for value in dict.fromkeys(values) if value is not None and value not in native.cat.categories]
        native = native.cat.add_categories(new)
    if native.dtype.kind in "iuf":
        import pandas as pd

        native.iloc[rows] = pd.array(values, native.dtype)
    else:
        native.iloc[rows] = np.fromiter(values, object) if native.dtype == object else values
    return native


def _changed_series(series: nw.Series, change: Changes) -> nw.Series:
    (values, fits), native = _suited(series, change), series.to_native()
    if series.implementation.is_pandas_like():
        return nw.from_native(_changed_in_pandas(native, change.rows, values, fits), series_only=True)
    cells = _with_values(series.to_list(), change.rows, values)
    if not fits and series.dtype.is_integer() and series.null_count() < len(series):
        cells = _as_floats(cells, series.name)
    if series.implementation.is_pyarrow():
        import pyarrow

        native = pyarrow.chunked_array([pyarrow.array(cells, native.type if fits else None)])
        return nw.from_native(native, series_only=True).alias(series.name)
    dtype = native.dtype if fits else None
    if series.dtype == nw.Enum:
        dtype = type(native.dtype)(list(dict.fromkeys([*native.dtype.categories, *filter(None, values)])))
    return nw.from_native(type(native)(series.name, cells, dtype=dtype), series_only=True)


def _changed_array(table: Any, changes: dict[int, Changes]) -> np.ndarray:
    array = as_matrix(table)
    array = np.ma.filled(array.astype(float), np.nan) if np.ma.isMaskedArray(array) else np.array(array)
    for j, change in changes.items():
        values = change.as_list()
        if array.dtype.kind in "iu":
            whole = _whole(values, array.dtype)
            is_wider = None in values or (change.is_exact and whole != values)
            if is_wider:
                array = np.reshape(_as_floats(array.ravel().tolist(), j), array.shape)
            values = values if is_wider else whole
        elif array.dtype.kind == "U":
            values = [_as_text(value) or "" for value in values]
            array = array.astype(np.result_type(array, np.array(values, str)))
        elif array.dtype == object:
            values = _like_objects(array[:, j], values, change.is_exact)
        array[change.rows, j] = [np.nan if value is None else value for value in values]
    return array


def with_changes(table: Any, changes: dict[int, Changes]) -> Any:
    """A copy of the table, of its own kind, that differs only in those cells."""
    if (found := by_position(table)) is None:
        return _changed_array(table, changes)
    frame, names = found
    changed = [_changed_series(frame[:, j], change) for j, change in changes.items() if len(change.rows)]
    native = (frame.with_columns(changed) if changed else frame.clone()).to_native()
    if nw.dependencies.is_pandas_like_dataframe(table):
        return native.set_axis(table.columns, axis=1).copy()
    return native.rename_columns(names) if nw.dependencies.is_pyarrow_table(table) else native


def converted(table: Any, library: str) -> Any:
    """A frame as one of pandas or polars, if that is the `library`. Anything else stays as it is."""
    if library not in ("pandas", "polars") or nw.dependencies.is_pandas_like_dataframe(table):
        return table
    if not isinstance(frame := nw.from_native(table, pass_through=True), nw.DataFrame):
        return table
    if library == "polars":
        return frame.to_polars()
    import pandas as pd

    result = frame.to_pandas()
    for series in frame.iter_columns():  # with a null it has become floats
        if series.dtype.is_integer() and series.null_count() and result[series.name].abs().max() >= LARGEST_WHOLE:
            result[series.name] = pd.array(series.to_list(), str(series.dtype))
    return result
