"""A *series* is one subject's rows, in their order. A cell's *neighbours* are the nearest known cells of its series."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

ByRow = Float[np.ndarray, "n"]
Window = Float[np.ndarray, "4 n"]


class Keys(NamedTuple):
    """NaN where a row's subject or time is unknown; such a row has no neighbours."""

    subjects: ByRow
    times: ByRow
    is_ordered: bool  # if not, the times only number the rows


class Series(NamedTuple):
    """Every array that goes with this is in its order: by subject, and then by time."""

    rows: Int[np.ndarray, "n"]  # of the table
    numbers: Int[np.ndarray, "n"]  # of each row's series, rising
    times: ByRow
    is_ordered: bool

    def in_table_order(self, values: np.ndarray) -> np.ndarray:
        """Along the last axis."""
        restored = np.empty_like(values)
        restored[..., self.rows] = values
        return restored

    def nearest(self, known: Bool[np.ndarray, "n"], depth: int = 2) -> Int[np.ndarray, "2 depth n"]:
        """The places of the known cells before each cell and after it, nearest first; -1 where there is none."""
        places, through, steps = np.flatnonzero(known), np.cumsum(known), np.arange(depth)[:, None]
        ranks = np.stack([through - known - 1 - steps, through + steps])
        found = np.append(places, -1)[np.where((ranks >= 0) & (ranks < len(places)), ranks, -1)]
        return np.where(self.numbers[found] == self.numbers, found, -1)

    def window(self, values: ByRow) -> tuple[Window, Float[np.ndarray, "2 n"]]:
        """Each cell's four nearest neighbours, two on a side where it can; and the two that are next to it."""
        sides = at(values, self.nearest(np.isfinite(values), 4))
        in_turn = sides.transpose(1, 0, 2).reshape(8, -1)
        return np.take_along_axis(in_turn, np.argsort(np.isnan(in_turn), 0, kind="stable")[:4], 0), sides[:, 0]

    def mean_of_others(self, values: ByRow) -> ByRow:
        known = np.isfinite(values)
        own = np.where(known, values, 0)
        sums, counts = (np.bincount(self.numbers, a)[self.numbers] - a for a in (own, known.astype(float)))
        return sums / np.where(counts > 0, counts, np.nan)


def at(values: ByRow, places: np.ndarray) -> np.ndarray:
    return np.append(values, np.nan)[places]


def arranged(keys: Keys, levels: ByRow | None = None) -> Series:
    """In a long table, a subject has a series for each of the `levels`."""
    names = [keys.subjects] if levels is None else [keys.subjects, levels]
    names = [np.where(np.isnan(keys.times), np.nan, each) for each in names]
    rows = np.lexsort([keys.times, *names])
    is_first = np.any([each[rows][1:] != each[rows][:-1] for each in names], 0)
    return Series(
        rows=rows, numbers=np.append(0, np.cumsum(is_first)), times=keys.times[rows], is_ordered=keys.is_ordered
    )
