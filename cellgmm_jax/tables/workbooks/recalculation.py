"""The formulas that some changed cells reach, in any sheet, and their new values.

Excel recalculates a workbook that asks for it. LibreOffice and pandas show the stored values, so those must be renewed.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from cellgmm_jax.tables.workbooks.book import Area, Book, Cell
from cellgmm_jax.tables.workbooks.evaluation import evaluate
from cellgmm_jax.tables.workbooks.formulas import references, tokens
from cellgmm_jax.tables.workbooks.functions import Unknown

Place = tuple[str, Cell]  # with its sheet

_SMALL_AREA = 32
_MOST_CELLS_READ = 20_000_000  # running totals take time in the square of their number


class _Waits(Exception):
    """For the formulas that it holds."""


def _reached(book: Book, changed: list[Place]) -> set[Place]:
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
        self._budget = _MOST_CELLS_READ
        self._corner = functools.cache(lambda title: np.max([(1, 0), *book.page(title).values], 0).tolist())
        self._rows_changed = max((row for _, (row, _) in new), default=0)

    def _cells(self, area: Area) -> list[Cell]:
        if area.size > _SMALL_AREA:  # it may be whole columns
            bottom, right = self._corner(area.sheet)
            bottom = max(bottom, self._rows_changed, area.top + 1)
            area = area._replace(bottom=min(area.bottom, bottom), right=min(area.right, max(right, area.left + 1)))
            self._budget -= area.size
            if self._budget < 0:
                raise Unknown
        return list(area.cells())

    def _as_stored(self, area: Area) -> list[Any]:
        return list(map(self._book.page(area.sheet).values.get, self._cells(area)))

    def _as_changed(self, area: Area) -> list[Any]:
        places, stored = [(area.sheet, cell) for cell in self._cells(area)], self._book.page(area.sheet).values
        stale = [place for place in places if place in self._stale]
        if any(place in self._waiting or self.new.get(place, 0) is None for place in stale):  # the first is a circle
            raise Unknown
        if pending := [place for place in stale if place not in self.new]:
            raise _Waits(pending)
        return [self.new[place] if place in self.new else stored.get(place[1]) for place in places]

    def _value(self, place: Place, lookup: Callable[[Area], list[Any]]) -> Any:
        formula = self._book.page(place[0]).formulas[place[1]]
        try:
            return None if formula.is_array else evaluate(tokens(self._book, *place, formula), lookup)
        except Unknown:
            return None

    def gives_stored_value(self, place: Place) -> bool | None:
        """From the stored values of the other cells; None if that is unknown."""
        value = self._value(place, self._as_stored)
        return None if value is None else _agree(value, self._book.page(place[0]).values.get(place[1]))

    def renew(self) -> None:
        """A new value is trusted only if the same calculation gives the old one from the old cells."""
        stack = sorted(self._stale, reverse=True)
        while stack:
            if (place := stack[-1]) not in self.new:
                self._waiting.add(place)
                try:
                    value = self._value(place, self._as_changed)
                except _Waits as pending:
                    stack += pending.args[0]
                    continue
                self.new[place] = value if value is not None and self.gives_stored_value(place) else None
                self._waiting.remove(place)
            stack.pop()


def recalculated(book: Book, title: str, values: dict[Cell, Any]) -> dict[Place, Any]:
    """For each formula that depends on those cells, its new value, or None if that is unknown."""
    new = {(title, cell): value for cell, value in values.items()}
    stale = _reached(book, list(new))
    Calculator(book, new, stale).renew()
    return {place: new[place] for place in stale}
