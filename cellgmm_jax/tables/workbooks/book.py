"""What a workbook holds, whatever its format. Rows count from 1 and columns from 0."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from openpyxl.utils import get_column_letter, range_boundaries

Cell = tuple[int, int]  # row and column

LAST_ROW, LAST_COLUMN = 2**20, 2**14 - 1


class ErrorValue(str):
    """Such as #DIV/0!"""


class Area(NamedTuple):
    """A rectangle of cells, with both ends included."""

    sheet: str
    top: int
    left: int
    bottom: int
    right: int

    @property
    def size(self) -> int:
        return (self.bottom - self.top + 1) * (self.right - self.left + 1)

    def cells(self) -> Iterator[Cell]:
        return itertools.product(range(self.top, self.bottom + 1), range(self.left, self.right + 1))

    def holds(self, cell: Cell) -> bool:
        return self.top <= cell[0] <= self.bottom and self.left <= cell[1] <= self.right

    def overlaps(self, other: "Area") -> bool:
        down, across = (
            self.top <= other.bottom and other.top <= self.bottom,
            self.left <= other.right and other.left <= self.right,
        )
        return self.sheet == other.sheet and down and across


class Formula(NamedTuple):
    text: str
    origin: Cell  # where the text was written; cells that share it shift its references
    is_array: bool = False


class Page(NamedTuple):
    """One sheet."""

    values: dict[Cell, Any]
    formats: dict[Cell, str]  # other than General
    formulas: dict[Cell, Formula]
    merged: list[Area]


class Table(NamedTuple):
    """A range that formulas refer to by its name and its columns' names."""

    body: Area
    columns: list[str]


class Book(NamedTuple):
    titles: list[str]  # of all sheets
    worksheets: list[str]  # those that hold cells
    visible: list[str]  # of those; the active one first
    page: Callable[[str], Page]
    names: dict[tuple[str, str], str] = {}  # what each defined name stands for, by its sheet or "", in lower case
    tables: dict[str, Table] = {}
    counts_from_1904: bool = False
    is_calculated: bool = True  # as far as it says
    is_ours: bool = False  # this library changed it last


class Refusal(ValueError):
    """A fault in a sound workbook, which the message already explains."""


def address(cell: Cell) -> str:
    return f"{get_column_letter(cell[1] + 1)}{cell[0]}"


def area_of(sheet: str, reference: str) -> Area:
    left, top, right, bottom = range_boundaries(reference)
    return Area(sheet, top or 1, (left or 1) - 1, bottom or LAST_ROW, right - 1 if right else LAST_COLUMN)


@contextlib.contextmanager
def damage_named() -> Iterator[None]:
    """The parsers raise whatever their own code meets, and a Rust panic is not even an `Exception`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Refusal as refusal:
        raise ValueError(*refusal.args) from None
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as fault:
        raise ValueError(
            f"The workbook is damaged, protected by a password, or is no workbook ({fault}). "
            "Save it again as xlsx or CSV."
        ) from None
