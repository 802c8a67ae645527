"""The formulas that some changed cells reach, in any sheet, and their new values.

Excel recalculates a workbook that asks for it. LibreOffice and pandas show the stored values, so those must be renewed.
"""

import functools
import math
from collections import defaultdict
from typing import Any

import numpy as np

from cellgmm_jax.tables.workbooks.book import LAST_COLUMN, Area, Book, Cell
from cellgmm_jax.tables.workbooks.evaluation import evaluate
from cellgmm_jax.tables.workbooks.formulas import references, tokens
from cellgmm_jax.tables.workbooks.functions import SEARCHES, Range, Unknown

Place = tuple[str, Cell]  # with its sheet

_SMALL_AREA = 32
_RANGES_KEPT = 64
_MOST_CELLS_READ = 10_000_000  # running totals and ranks take time in the square of their number


class _Waits(Exception):
    """For the formulas that it holds."""


def reached(book: Book, changed: list[Place]) -> set[Place]:
    """The formulas that depend on those cells, directly or through others."""
    by_cell, by_area = defaultdict[Place, list[Place]](list), defaultdict[Area, list[Place]](list)
    for title in book.worksheets:
        for cell, formula in book.page(title).formulas.items():
            for area in references(book, title, cell, formula):
                if area.size > _SMALL_AREA:
                    by_area[area].append((title, cell))
                    continue
                for each in area.cells():
                    by_cell[area.sheet, each].append((title, cell))
    areas, found = list(by_area), set[Place]()
    numbered = np.array([(book.worksheets.index(area.sheet), *area[1:]) for area in areas], int).reshape(-1, 5)
    sheets, tops, lefts, bottoms, rights = numbered.T
    while changed:
        hit, rows = [each for place in changed for each in by_cell.get(place, ())], defaultdict(list)
        for title, (row, column) in sorted(changed) if by_area else ():
            rows[book.worksheets.index(title), column].append(row)
        for (sheet, column), own in rows.items():
            crosses = (sheets == sheet) & (lefts <= column) & (column <= rights)
            for k in np.flatnonzero(crosses & (np.searchsorted(own, tops) < np.searchsorted(own, bottoms, "right"))):
                hit += by_area.pop(areas[k], ())
        changed = list(set(hit) - found)
        found.update(changed)
    return found


def _agree(value: Any, stored: Any) -> bool:
    if isinstance(value, float) and isinstance(stored, int | float):
        return math.isclose(value, stored, rel_tol=1e-9, abs_tol=1e-12)
    return value == stored


class Calculator:
    """Of a book in which some cells have `new` values. A formula whose value is unknown has None there."""

    def __init__(self, book: Book, new: dict[Place, Any], stale: set[Place]) -> None:
        self._book, self.new, self._stale, self._waiting = book, new, stale, set[Place]()
        self._budget, self._read_once = _MOST_CELLS_READ, functools.lru_cache(_RANGES_KEPT)(self._read)
        self._corner = functools.cache(lambda title: np.max([(1, 0), *book.page(title).values], 0).tolist())
        self._rows_changed = max((row for _, (row, _) in new), default=0)

    def _clipped(self, area: Area) -> Area:
        """It may be whole columns."""
        if area.size <= _SMALL_AREA:
            return area
        bottom, right = self._corner(area.sheet)
        bottom = min(area.bottom, max(bottom, self._rows_changed, area.top + 1))
        return area._replace(bottom=bottom, right=area.right if area.right < LAST_COLUMN else max(right, area.left + 1))

    def _read(self, area: Area, is_changed: bool) -> Range:
        if area.size > _SMALL_AREA:
            self._spend(area.size)
        stored, places = self._book.page(area.sheet).values, [(area.sheet, cell) for cell in area.cells()]
        new, stale = (self.new, [place for place in places if place in self._stale]) if is_changed else ({}, [])
        if any(place in self._waiting or new.get(place, 0) is None for place in stale):  # the first is a circle
            raise Unknown
        if pending := [place for place in stale if place not in new]:
            raise _Waits(pending)
        return Range(
            [new[place] if place in new else stored.get(place[1]) for place in places], area.right - area.left + 1
        )

    def _spend(self, n_cells: int) -> None:
        self._budget -= n_cells
        if self._budget < 0:
            raise Unknown

    def _lookup(self, is_changed: bool, is_searched: bool, area: Area) -> Range:
        if (area := self._clipped(area)).size <= _SMALL_AREA:
            return self._read(area, is_changed)
        self._spend(area.size * is_searched)
        return self._read_once(area, is_changed)

    def _value(self, place: Place, is_changed: bool) -> Any:
        formula = self._book.page(place[0]).formulas[place[1]]
        parts = tokens(self._book, *place, formula)
        lookup = functools.partial(self._lookup, is_changed, any(search in parts for search in SEARCHES))
        try:
            return None if formula.is_array else evaluate(parts, lookup)
        except Unknown:
            return None

    def gives_stored_value(self, place: Place) -> bool | None:
        """From the stored values of the other cells; None if that is unknown."""
        value = self._value(place, is_changed=False)
        return None if value is None else _agree(value, self._book.page(place[0]).values.get(place[1]))

    def renew(self) -> None:
        """A new value is trusted only if the same calculation gives the old one from the old cells."""
        stack = sorted(self._stale, reverse=True)
        while stack:
            if (place := stack[-1]) not in self.new:
                self._waiting.add(place)
                try:
                    value = self._value(place, is_changed=True)
                except _Waits as pending:
                    stack += pending.args[0]
                    continue
                self.new[place] = value if value is not None and self.gives_stored_value(place) else None
                self._waiting.remove(place)
            stack.pop()


def recalculated(book: Book, title: str, values: dict[Cell, Any]) -> dict[Place, Any]:
    """For each formula that depends on those cells, its new value, or None if that is unknown."""
    new = {(title, cell): value for cell, value in values.items()}
    stale = reached(book, list(new))
    Calculator(book, new, stale).renew()
    return {place: new[place] for place in stale}
