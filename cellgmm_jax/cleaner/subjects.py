"""The columns that name each row's subject and put its rows in order, as numbers that `evidence/series` can sort."""

import datetime
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cellgmm_jax.cleaner.evidence.panels import Context
from cellgmm_jax.cleaner.evidence.series import ByRow, Keys, at
from cellgmm_jax.estimators.findings import Values
from cellgmm_jax.tables.columns import Column, Kind

_NUMBER = re.compile(r"(?<![\w])-\d+(?:\.\d+)?|\d+(?:\.\d+)?")
_DATE_OR_TIME = re.compile(r"(?<!\d)[12]\d{3}(?!\d)|\d[/.-]\w+[/.-]\d|\d:\d\d")
_DURATION = re.compile(r"(-?\d+ days?,? )?\+?\d+:\d\d:\d\d(\.\d+)?")
_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"


class Panel(NamedTuple):
    """Positions of columns."""

    groups: int | None = None
    order: int | None = None
    is_in_order: bool = False  # the table's own, where no column gives one

    @property
    def is_used(self) -> bool:
        return self != Panel()

    @property
    def columns(self) -> list[int]:
        return [j for j in (self.groups, self.order) if j is not None]


def _names(column: Column) -> np.ndarray:
    """As text, so that 7 in the fit is the same subject as "7" in a file; NaN where missing."""
    if column.cells is not None:
        return np.where(np.isnan(column.values), np.nan, np.array(list(map(str, column.cells)), object))
    values, places = np.unique(column.values, return_inverse=True)
    shown = [column.shown(value) for value in values.tolist()]
    names = [
        each if each != each else f"{each:.17g}" if isinstance(each, float) else str(each).strip() for each in shown
    ]
    return np.array(names, object)[places]


def subjects_of(columns: Sequence[Column]) -> ByRow:
    """A number for each row's subject, over the columns end to end."""
    import pandas as pd

    numbers = pd.factorize(np.concatenate([_names(column) for column in columns]))[0]
    return np.where(numbers < 0, np.nan, numbers)


def _seconds(cells: Sequence[Any]) -> ByRow:
    """Of dates, times of day or durations, which may be text. Day or month comes first, whichever reads more."""
    import pandas as pd

    given = pd.Series(list(cells), dtype=object)
    first = next(iter(given.dropna()), None)
    if isinstance(first, datetime.timedelta | np.timedelta64) or _DURATION.fullmatch(str(first)):
        spans = pd.to_timedelta(
            given.map(lambda cell: str(cell) if isinstance(cell, datetime.time) else cell), errors="coerce"
        )
        return spans.dt.total_seconds().to_numpy(float, na_value=np.nan)
    given = (
        given.map(lambda cell: str(cell) if isinstance(cell, pd.Period) else cell)
        if isinstance(first, pd.Period)
        else given
    )
    readings: list[Any] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for options in ({"format": "ISO8601"}, {}, {"dayfirst": True}):
            readings.append(pd.to_datetime(given, errors="coerce", utc=True, **options))
            if readings[-1].count() == given.count():
                break
    dates = max(readings, key=pd.Series.count).dt.tz_localize(None).to_numpy("datetime64[us]")
    return np.where(np.isnat(dates), np.nan, dates.astype(np.int64) / 1e6)


def _times_of_labels(levels: Sequence[Any]) -> ByRow:
    """Dates; months by name; or text that differs only in its numbers, such as "visit 10" or "2020 Q3"."""
    texts = [str(level).strip() for level in levels]
    if all(text[:3].lower() in _MONTHS and text.isalpha() for text in texts):
        return np.array([_MONTHS.index(text[:3].lower()) for text in texts], float)
    numbers = [tuple(map(float, _NUMBER.findall(text))) for text in texts]
    is_one_pattern = len({_NUMBER.sub("#", text) for text in texts}) == 1 and bool(numbers[0])
    if is_one_pattern and len(numbers[0]) == 1:
        return np.array(numbers)[:, 0]
    seconds = (
        _seconds(texts)
        if np.mean([bool(_DATE_OR_TIME.search(text)) for text in texts]) > 0.5
        else np.full(len(texts), np.nan)
    )
    if np.isfinite(seconds).mean() > 0.9 or not is_one_pattern:
        return seconds
    return np.unique(np.array(numbers), axis=0, return_inverse=True)[1].ravel().astype(float)


def times_of(columns: Sequence[Column]) -> ByRow:
    """Over the columns end to end; NaN where a cell is missing, or cannot be put in order."""
    levels = list({str(level): level for column in columns for level in column.levels}.values())
    by_level = dict(zip(map(str, levels), _times_of_labels(levels), strict=True)) if levels else {}

    def of_one(column: Column) -> ByRow:
        if column.kind == Kind.LABELS:
            return at(np.array([by_level[str(level)] for level in column.levels]), column.places)
        if column.kind == Kind.DATES and column.cells is not None:
            return _seconds(column.cells)
        return np.where(np.isfinite(column.values) & (column.kind != Kind.OTHER), column.values, np.nan)

    return np.concatenate([of_one(column) for column in columns])


def keys_of(panel: Panel, *tables: list[Column]) -> Keys:
    """Of the tables' rows, end to end."""
    n = sum(len(table[0].values) for table in tables)
    return Keys(
        subjects=np.zeros(n) if panel.groups is None else subjects_of([table[panel.groups] for table in tables]),
        times=np.arange(n, dtype=float) if panel.order is None else times_of([table[panel.order] for table in tables]),
        is_ordered=panel.order is not None or panel.is_in_order,
    )


def check_order(column: Column) -> None:
    unread = np.flatnonzero(np.isnan(times_of([column])) & np.isfinite(column.values))
    if len(unread) > 0.1 * np.isfinite(column.values).sum():
        example = column.cells[unread[0]] if column.cells else column.shown(float(column.values[unread[0]]))
        raise ValueError(
            f"order names column {column.name!r}, whose values cannot be put in order, such as {example!r}. Make them "
            "numbers or dates, or sort the table and give order=True (--order rows)."
        )


def _fingerprints(*arrays: np.ndarray) -> np.ndarray:
    import pandas as pd

    return pd.util.hash_pandas_object(pd.DataFrame(np.column_stack(arrays) + 0.0), index=False).to_numpy()


def with_fitted_rows(
    panel: Panel,
    fitted: list[Column],
    new: list[Column],
    x_fitted: Values,
    x: Values,
    modelled: np.ndarray,
    labels: list[int],
) -> Context:
    """New rows, and the fit's rows of the same subjects, which come before them unless a column gives the order.

    A fitted row is left out if a new one takes its place: one with its time and `labels`, or else with all its values.
    """
    keys, m = keys_of(panel, fitted, new), len(x_fitted)
    old = np.flatnonzero(np.isin(keys.subjects[:m], keys.subjects[m:]))
    rows, both = np.append(m + np.arange(len(x)), old), np.vstack([x, x_fitted[old]])
    identity = both[:, modelled] if panel.order is None else np.column_stack([keys.times[rows], both[:, labels]])
    prints = _fingerprints(keys.subjects[rows], np.nan_to_num(identity, nan=np.e))
    kept = np.append(np.ones(len(x), bool), ~np.isin(prints[len(x) :], prints[: len(x)]))
    keys = keys._replace(subjects=keys.subjects[rows[kept]], times=keys.times[rows[kept]])
    return Context(x=both[kept], keys=keys, n=len(x))
