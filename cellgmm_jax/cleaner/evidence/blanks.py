"""Blanks that a label explains. A never-smoker has no number of cigarettes a day: the question does not apply."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy.special import bdtrc

from cellgmm_jax.cleaner.arrays import evenly
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.estimators.findings import Flags, Values

_MOST_ROWS = 32_768
_BY_CHANCE = 1e-4


class Level(NamedTuple):
    column: int
    value: float  # NaN for the column's own blanks

    def covers(self, x: Values) -> Bool[np.ndarray, "n"]:
        return np.isnan(x[:, self.column]) if np.isnan(self.value) else x[:, self.column] == self.value


class Exemption(NamedTuple):
    """The column does not apply to the rows that have this level."""

    column: int
    level: Level


def _explains(
    marked: np.ndarray, sizes: np.ndarray, all_marked: np.ndarray, n: int, settings: CleanerSettings
) -> np.ndarray:
    """Whether nearly all of a level's rows are marked, at least twice the share of the others, and not by chance."""
    elsewhere = (all_marked - marked + 1) / (n - sizes + 2)
    found = (
        (marked >= settings.nearly_all * sizes)
        & (marked >= 3)
        & (marked / sizes > np.minimum(2 * elsewhere, (1 + elsewhere) / 2))
    )
    chance = bdtrc(*(np.broadcast_to(a, found.shape)[found] for a in (marked - 1, sizes, elsewhere)))
    found[found] = chance < _BY_CHANCE
    return found


def explaining_levels(
    x: Values, marked: Bool[np.ndarray, "n"], labels: Int[np.ndarray, "c"], settings: CleanerSettings
) -> list[Level]:
    """The levels, of those columns of labels, that explain which rows are marked."""
    return [each.level for each in _explanations(x, marked[:, None], labels, labels[:0], settings)]


def _explanations(
    x: Values, marked: Flags, labels: Int[np.ndarray, "c"], numbers: Int[np.ndarray, "k"], settings: CleanerSettings
) -> list[Exemption]:
    """Of the columns of `marked`. A column of numbers has one level, which is 0."""
    rows, columns = np.nonzero(marked)
    found, totals, m = [], marked.sum(0), marked.shape[1]
    for c in [*labels.tolist(), *numbers[(x[:, numbers] == 0).any(0)].tolist()]:
        is_label = c in labels
        values, places, sizes = np.unique(
            x[:, c] if is_label else x[:, c] != 0, return_inverse=True, return_counts=True
        )
        counts = np.bincount(places[rows] * m + columns, minlength=len(values) * m).reshape(-1, m)
        for place, j in np.argwhere(_explains(counts, sizes[:, None], totals, len(x), settings)).tolist():
            if is_label or not values[place]:
                found.append(Exemption(column=j, level=Level(column=c, value=float(values[place]))))
    return found


def find_exemptions(
    x: Values, is_number: Bool[np.ndarray, "p"], is_label: Bool[np.ndarray, "p"], settings: CleanerSettings
) -> list[Exemption]:
    """A blank label that explains another column's blanks stands for "none of these", so it is exempt itself."""
    x = x[evenly(len(x), _MOST_ROWS)]
    if not (blank := np.isnan(x) & (is_number | is_label)).any():
        return []
    found = _explanations(x, blank, np.flatnonzero(is_label), np.flatnonzero(is_number), settings)
    found = [each for each in found if each.column != each.level.column]
    for c in sorted({each.level.column for each in found if np.isnan(each.level.value)}):
        # Nothing can be guessed of a kind of row that is too rare to have been modelled.
        is_rare = blank[:, c].sum() < settings.fewest_rows
        columns = np.flatnonzero(blank[blank[:, c]].any(0)).tolist() if is_rare else [c]
        known = {each.column for each in found if each.level.column == c and np.isnan(each.level.value)}
        found += [Exemption(column=j, level=Level(column=c, value=np.nan)) for j in columns if j not in known]
    return found


def inapplicable(x: Values, exemptions: list[Exemption], is_rare: Flags) -> Flags:
    """The blanks that an exemption covers; and those of a rare level, if none of its rows has a value in the column."""
    found, blank = np.zeros(x.shape, bool), np.isnan(x)
    for column, level in exemptions:
        found[:, column] |= level.covers(x)
    for c in np.flatnonzero(is_rare.any(0)):
        rows = np.flatnonzero(is_rare[:, c])
        levels, places = np.unique(x[rows, c], return_inverse=True)
        has_value = np.zeros((len(levels), x.shape[1]), bool)
        np.logical_or.at(has_value, places, ~blank[rows])
        found[rows] |= ~has_value[places]
    return found & blank
