"""A rare level that is one keystroke from a common one, or differs from it only in case or spacing, is doubtful."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from cellgmm_jax.cleaner.posterior import Ground, Revision, TablePosterior, apply, in_column
from cellgmm_jax.cleaner.roles import Role, Use
from cellgmm_jax.tables.columns import Column, Kind

_MOST_LEVELS, _LONGEST = 10_000, 60
_RARER = 10  # how many times commoner a level must be than a mistyping of it
_RARER_BY_CASE = 3


class Misspelling(NamedTuple):
    """Places among a column's levels."""

    rare: int
    common: int
    is_by_case: bool


def _plain(level: str) -> str:
    return "".join(level.casefold().split())


def is_by_case(first: str, second: str) -> bool:
    """Whether they differ only in case or spacing."""
    return _plain(first) == _plain(second)


def _shortened(word: str) -> set[str]:
    """Two words that are a keystroke apart have one of these in common."""
    return {word, *(word[:k] + word[k + 1 :] for k in range(len(word)))}


def is_one_keystroke(first: str, second: str) -> bool:
    """A letter is changed, added, dropped or swapped with the next. A digit for a digit makes another code."""
    start = next(
        (k for k, pair in enumerate(zip(first, second, strict=False)) if len(set(pair)) > 1),
        min(len(first), len(second)),
    )
    a, b = first[start:], second[start:]
    if a[1:] == b[1:] or a[:2] == b[1::-1] and a[2:] == b[2:]:
        return a != b and (a[:1] + b[:1]).strip("0123456789+-<>=") != ""
    return any(longer[1:] == shorter and longer[0].isalpha() for longer, shorter in ((a, b), (b, a)) if longer)


def _is_a_code(rare: str, common: str) -> bool:
    """Whether they differ in a letter, two capitals or a Roman numeral, as "type A", "NY" and "stage III" do."""
    words = set(common.split()) - set(rare.split())
    return any(
        len(word) == 1 or (len(word) == 2 and not word[1].islower()) or not word.upper().strip("IVX") for word in words
    )


def _is_rare(count: int, common: int) -> bool:
    """Beyond a few cells, only a very small share can be typing errors."""
    return common >= _RARER * count and count <= max(_RARER, common / 200)


def misspellings(column: Column, counts: np.ndarray) -> list[Misspelling]:
    """`counts` has the cells of each level. If common levels are a keystroke apart too, they are codes."""
    if column.kind != Kind.LABELS or len(column.levels) > _MOST_LEVELS or counts.max(initial=0) < _RARER_BY_CASE:
        return []
    levels = {
        k: level
        for k in np.argsort(-counts, kind="stable").tolist()
        if isinstance(level := column.levels[k], str) and counts[k] and len(level) <= _LONGEST
    }
    commonest, by_part, found, related = dict[str, int](), dict[str, list[int]](), [], Counter[int]()
    for k, level in levels.items():
        usual = commonest.setdefault(word := _plain(level), k)
        if usual != k:
            found += [Misspelling(rare=k, common=usual, is_by_case=True)] * bool(
                counts[usual] >= _RARER_BY_CASE * counts[k]
            )
            continue
        parts = _shortened(word) if by_part or counts[k] >= _RARER else set()
        near = [
            each
            for each in {each for part in parts for each in by_part.get(part, ())}
            if is_one_keystroke(word, _plain(levels[each]))
        ]
        if len(near) == 1 and _is_rare(counts[k], counts[near[0]]) and not _is_a_code(level, levels[near[0]]):
            found.append(Misspelling(rare=k, common=near[0], is_by_case=False))
            continue
        related.update(near + [k] * bool(near))
        for part in parts if counts[k] >= _RARER else ():
            by_part.setdefault(part, []).append(k)
    return [each for each in found if each.is_by_case or not related[each.common]]


def _level_counts(column: Column, n_levels: int) -> np.ndarray:
    return np.bincount(column.values[column.values >= 0].astype(int), minlength=n_levels)


def revise_spelling(posterior: TablePosterior, columns: list[Column], fitted: list[Column], roles: list[Role]) -> None:
    """In place. In a modelled column, the levels of the fit count too."""
    for j, (column, old, role) in enumerate(zip(columns, fitted, roles, strict=True)):
        if column.kind != Kind.LABELS or role.reason not in ("", "text", "the subject"):
            continue
        counts = _level_counts(column, len(column.levels))
        if role.use != Use.PASSED:
            counts = np.maximum(counts, _level_counts(old, len(counts)))
        for rare, common, _ in misspellings(column, counts):
            cells = in_column(np.flatnonzero(column.values == rare), j)
            log_odds = np.minimum(posterior.log_odds[cells], 0)
            apply(
                posterior,
                Revision(
                    cells=cells,
                    log_odds=log_odds,
                    suspicion=1.0,
                    grounds=Ground.SPELLING,
                    expected=common,
                    suggestions=common,
                ),
            )
