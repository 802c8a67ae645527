"""Which words in a column of labels stand for a missing value. `NA` may be North America, sodium or Namibia."""

import re

import numpy as np

from cellgmm_jax.tables.columns import Column
from cellgmm_jax.tables.dates import are_written_dates

_SYMBOLS = {"?", "#n/a", "#na", "<na>", r"\n"}
_FROM_PROGRAMS = {"nan", "NaN", "null", "NULL"}
_WORDS = {"na", "n/a", "nan", "null"}
_COMMON = 0.1


def could_be_missing(level: str) -> bool:
    return level.strip().lower() in _SYMBOLS | _WORDS


def _shape(word: str) -> str:
    return re.sub("[a-z]", "a", re.sub("[A-Z]", "A", word))


def missing_levels(column: Column, among_numbers: set[str]) -> set[str]:
    """Such a word is a label if another label has its shape, as EU has NA's. Otherwise it is missing if the file's
    numbers use it so, or if it is rare and the column has no empty cell, which would be its way to say that.
    """
    doubted = {k: word for k, level in enumerate(column.levels) if could_be_missing(word := str(level).strip())}
    if not doubted:
        return set()
    if are_written_dates([level for k, level in enumerate(column.levels) if k not in doubted]):
        return set(doubted.values())
    shapes = {
        _shape(word)
        for k, level in enumerate(column.levels)
        if k not in doubted and len(word := str(level).strip()) < 4
    }
    shares = np.bincount(column.places + 1) / len(column.values)

    def is_missing(k: int, word: str) -> bool:
        if word.lower() in _SYMBOLS or word in _FROM_PROGRAMS:
            return True
        return _shape(word) not in shapes and (word in among_numbers or (shares[k + 1] < _COMMON and not shares[0]))

    return {word for k, word in doubted.items() if is_missing(k, word)}


def without_levels(column: Column, words: set[str]) -> Column:
    if not words:
        return column
    is_kept = np.array([str(level).strip() not in words for level in column.levels], bool)
    places = np.append(np.where(is_kept, np.cumsum(is_kept) - 1, np.nan), np.nan)
    levels = [level for level, kept in zip(column.levels, is_kept, strict=True) if kept]
    return column._replace(values=places[column.places], levels=levels)
