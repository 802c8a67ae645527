"""Whether a column holds measurements, or dates or identifiers, which no model can know."""

from collections.abc import Sequence

import numpy as np

from cellgmm_jax.tables import dates, identifiers
from cellgmm_jax.tables.columns import FEW_VALUES, MOST_TIED, Column, Kind, some_values, value_counts, why_no_spread

# Digits that make unrounded whole numbers of one length look like codes: if unrelated to the other columns, codes that
# are not to be filled, and not to be judged either; and in any case not to be filled.
_SHORT_CODE, _CODE, _LONG_CODE = 6, 8, 10
_ROWS_COMPARED = 2000


def why_dates(column: Column) -> str | None:
    if column.kind == Kind.LABELS:
        counts = np.bincount(column.places + 1, minlength=len(column.levels) + 1)[1:]
        return "dates" if dates.are_written_dates(column.levels, counts.tolist()) else None
    return "dates" if column.kind == Kind.DATES else dates.why_numbers_are_dates(column.name, some_values(column))


def is_identifier(column: Column) -> bool:
    if column.kind != Kind.NUMBERS:
        return column.kind == Kind.IDENTIFIER
    return identifiers.are_identifiers(column.name, column.values[np.isfinite(column.values)])


def _are_codes(column: Column, table: Sequence[Column], fewest_digits: int) -> bool:
    if column.kind != Kind.NUMBERS or identifiers.common_length(some_values(column)) < fewest_digits:
        return False
    rows = slice(None, None, 1 + len(column.values) // _ROWS_COMPARED)
    others = (each for each in table if each is not column and each.kind == Kind.NUMBERS)
    return identifiers.are_unrelated(column.values[rows], (each.values[rows] for each in others))


def why_identifier(column: Column, table: Sequence[Column]) -> str | None:
    """Of a column of numbers."""
    return "identifier" if is_identifier(column) or _are_codes(column, table, _CODE) else None


def why_not_clustered(column: Column, table: Sequence[Column] = ()) -> str | None:
    """Why a Gaussian mixture should leave the column out, if it should."""
    if column.kind != Kind.NUMBERS:
        return "text" if column.kind in (Kind.LABELS, Kind.OTHER) else str(column.kind)
    counts = value_counts(column)
    if len(counts) <= FEW_VALUES:
        return why_no_spread(counts) or f"few-valued: {len(counts)} values"
    is_tied = counts.max() >= MOST_TIED * counts.sum()
    return why_dates(column) or why_identifier(column, table) or ("most values tied" if is_tied else None)


def is_never_filled(column: Column, table: list[Column]) -> bool:
    """Whether it may hold dates or identifiers. It can still be modelled, but a guess would be an invention."""
    if column.kind == Kind.LABELS:
        is_code = identifiers.is_named_like_identifier(column.name) or identifiers.are_written_codes(column.levels)
        return bool(is_code or why_dates(column) or dates.could_be_dates(column.name, np.zeros(0)))
    values = some_values(column)
    if len(np.unique(values)) <= FEW_VALUES:  # which run consecutively, whatever they are
        is_code = identifiers.is_named_like_identifier(column.name)
    else:
        is_code = is_identifier(column) or _are_codes(column, table, _SHORT_CODE)
    is_long = identifiers.common_length(values) >= _LONG_CODE
    return bool(is_code or is_long or why_dates(column) or dates.could_be_dates(column.name, values))


def is_part_of_date(column: Column) -> bool:
    return dates.are_parts_of_dates(column.name, some_values(column), column.levels)
