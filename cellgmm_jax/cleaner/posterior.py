"""The posterior of a whole table, and the revisions that the evidence beyond a cell's own row makes to it."""

import enum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cellgmm_jax.cleaner.model import CERTAIN
from cellgmm_jax.estimators.findings import CellIndex, Flags, Values

ByCell = Float[np.ndarray, "cells"]

DOUBTED = 0.4  # the share of its probability that a cell keeps where the evidence cannot decide
UNLIKELY = -4.0  # log-odds below which a cell is not worth revising


class Ground(enum.IntEnum):
    """What decided a cell. Model files hold these numbers."""

    ROW = 0
    # For a repair:
    SHARED_SLIP = 1
    BREAKS_RELATION = 2
    STEADY_SERIES = 3
    # Against one:
    PILE_UP = 4
    LITTLE_EVIDENCE = 5
    KEEPS_RELATION = 6
    ONLY_UNLIKELY = 7
    RARE_LEVEL = 8
    OTHER_LEVEL = 9
    STEP = 10
    KEY = 11
    SHIFT = 12
    SPELLING = 13
    COMMON_VALUE = 14


class TablePosterior(NamedTuple):
    """A label is held as its place among its column's levels."""

    log_odds: Values
    expected: Values
    low: Values
    high: Values
    residuals: Values
    slips: Int[np.ndarray, "n p"]  # places in `SLIPS`
    suggestions: Values  # the values before those slips
    unusual: Bool[np.ndarray, "n"]
    suspicion: Values  # the log-odds before any evidence against a repair; they say which cells are doubtful
    grounds: Int[np.ndarray, "n p"]


class Revision(NamedTuple):
    """New values for some cells. A field that is None stays as it was."""

    cells: CellIndex
    log_odds: ByCell | None = None
    suspicion: ByCell | float | None = None
    grounds: Int[np.ndarray, "cells"] | Ground | None = None
    expected: ByCell | float | None = None
    low: ByCell | None = None
    high: ByCell | None = None
    slips: Int[np.ndarray, "cells"] | int | None = None
    suggestions: ByCell | float | None = None


def apply(posterior: TablePosterior, *revisions: Revision) -> None:
    """In place, since a table may have millions of cells and a revision few."""
    for revision in revisions:
        for name, values in zip(revision._fields[1:], revision[1:], strict=True):
            if values is not None:
                getattr(posterior, name)[revision.cells] = values


def times(log_odds: ByCell, share: ByCell | float) -> ByCell:
    """The log-odds of a probability that is multiplied by `share`. None falls to those of a cell that is not judged."""
    share = np.clip(share, 1e-9, 1)
    return np.maximum(np.log(share) - np.logaddexp(-log_odds, np.log1p(-share)), np.minimum(log_odds, -20))


def discounted(
    posterior: TablePosterior, cells: CellIndex, share: ByCell | float, ground: Ground | np.ndarray
) -> Revision:
    """With those cells' probabilities multiplied by `share`. The ground is that of the first discount to halve one."""
    before, grounds = posterior.log_odds[cells], posterior.grounds[cells]
    after = times(before, share)
    decides = (before > 0) & (after <= 0) | (grounds == Ground.ROW) & (np.asarray(share) < 0.5)
    return Revision(cells=cells, log_odds=after, grounds=np.where(decides, ground, grounds))


def is_undecided(posterior: TablePosterior, index: Any) -> np.ndarray:
    """Whether only their own rows have had a say about those cells."""
    return (posterior.grounds[index] == Ground.ROW) & (posterior.log_odds[index] < CERTAIN)


def repairs(posterior: TablePosterior, index: Any) -> np.ndarray:
    """What would be written in those cells: the value before a slip if there is one, and else the expected one."""
    return np.where(np.isnan(posterior.suggestions[index]), posterior.expected[index], posterior.suggestions[index])


def cells_where(flags: Flags) -> CellIndex:
    """Several times quicker than `np.nonzero`."""
    return np.divmod(np.flatnonzero(flags), flags.shape[1])


def selected(cells: CellIndex, which: np.ndarray) -> CellIndex:
    return cells[0][which], cells[1][which]


def in_column(rows: np.ndarray, j: int) -> CellIndex:
    return rows, np.full(len(rows), j)
