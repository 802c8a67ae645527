"""The column or columns that best identify a table's rows."""

import itertools
from collections.abc import Hashable

import numpy as np

from cellgmm_jax.tables import identifiers, meanings
from cellgmm_jax.tables.columns import Column, Kind
from cellgmm_jax.tables.dates import is_named_like_time

_ROWS_SEEN = 20_000
_MOST_JOINED, _MOST_TRIED = 3, 8
_LONGEST = 80  # characters, as a rule; longer text is a remark
_ENOUGH = 0.95  # of the rows are told apart
_FEWEST_NAMES = 10


def _numbers_groups(values: np.ndarray) -> bool:
    """As a subject's number does: each value has one run of rows."""
    n_runs = np.count_nonzero(np.diff(values)) + 1
    return bool(_FEWEST_NAMES <= n_runs <= len(values) / 2 and n_runs == len(np.unique(values)))


def _could_name(column: Column) -> bool:
    known = column.values[np.isfinite(column.values)]
    if len(known) < 0.8 * len(column.values) or not np.ptp(known):
        return False
    if column.kind == Kind.LABELS:
        return bool(np.median([len(str(level)) for level in column.levels[:1000]]) <= _LONGEST)
    is_key = (
        column.kind == Kind.NUMBERS
        and not (known % 1).any()
        and (is_named_like_time(column.name) or _numbers_groups(known))
    )
    return bool(is_key or meanings.is_identifier(column) or meanings.why_dates(column))


def _counts_the_rows(column: Column) -> bool:
    values = column.values[np.isfinite(column.values)]
    return column.kind == Kind.NUMBERS and values.min() <= 1 and identifiers.are_consecutive(values)


def naming_columns(columns: list[Column]) -> tuple[int, ...]:
    """The few that tell the rows apart and end furthest left; failing that, the one with the most names, or none."""
    columns = [column._replace(values=column.values[:_ROWS_SEEN]) for column in columns]
    usable = [j for j, column in enumerate(columns) if _could_name(column)]
    counters = [j for j in usable if _counts_the_rows(columns[j])]  # they say little more than a row's number
    usable = [j for j in usable if j not in counters]
    codes = {j: np.unique(columns[j].values, return_inverse=True)[1] for j in usable}
    joined = (
        each for size in range(2, _MOST_JOINED + 1) for each in itertools.combinations(usable[:_MOST_TRIED], size)
    )
    counts = {
        each: len(np.unique(sum(codes[j] * _ROWS_SEEN**k for k, j in enumerate(each))))
        for each in (*((j,) for j in usable), *joined)
    }
    n = len(columns[0].values)
    if good := [each for each, count in counts.items() if count >= _ENOUGH * n]:
        return min(good, key=lambda each: (each[-1], -counts[each], len(each)))
    if named := [j for j in counters if not str(columns[j].name).startswith("column")]:
        return (named[0],)
    some = [j for j in usable if counts[j,] >= max(_FEWEST_NAMES, n / 20)]
    return (max(some, key=lambda j: counts[j,]),) if some else ()


def row_in_words(name: Hashable, line: int) -> str:
    """For a sentence. A row with no name has its number for one."""
    return f"{name} (row {line})" if isinstance(name, str) else f"row {line}"
