"""Read the table of one sheet of a workbook."""

import io
import zipfile
from collections import Counter, defaultdict

import numpy as np

from cellgmm_jax.tables.header import Line
from cellgmm_jax.tables.sheet import Origin, Sheet, assemble
from cellgmm_jax.tables.workbooks.book import Area, Book, Cell, Page, Refusal, address, damage_named
from cellgmm_jax.tables.workbooks.formulas import references
from cellgmm_jax.tables.workbooks.number_formats import as_read, style_of
from cellgmm_jax.tables.workbooks.other_formats import open_other
from cellgmm_jax.tables.workbooks.package import Package
from cellgmm_jax.tables.workbooks.recalculation import Calculator, reached
from cellgmm_jax.tables.workbooks.xlsx import open_xlsx

MOST_UNPACKED_BYTES = 2**30
MOST_CELLS = 50_000_000
_ZEROS_TRIED = 1000

Grid = dict[int, dict[int, tuple[str, float]]]  # row, then column: the cell's text, and its number or NaN


def is_xlsx(data: bytes) -> bool:
    if not data.startswith(b"PK"):
        return False
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if (size := sum(entry.file_size for entry in archive.infolist())) > MOST_UNPACKED_BYTES:
            raise Refusal(
                f"The workbook unpacks to {size / 2**30:.1f} GiB, "
                f"past the limit of {MOST_UNPACKED_BYTES // 2**30} GiB. "
                "Save the table as CSV or Parquet."
            )
        return not {"content.xml", "xl/workbook.bin"} & set(archive.namelist())


def open_book(data: bytes) -> Book:
    return open_xlsx(Package(data)) if is_xlsx(data) else open_other(data)


def _holds_a_table(page: Page) -> bool:
    return sum(count > 1 for count in Counter(row for row, _ in page.values).values()) > 2


def _pick(book: Book, wanted: str | None, notes: list[str]) -> str:
    """The sheet asked for, or the first visible one that holds a table."""
    if wanted is not None and wanted not in book.worksheets:
        fault = "holds no cells, only a chart" if wanted in book.titles else "is not in the workbook"
        raise Refusal(f"The sheet {wanted!r} {fault}; --sheet takes one of {', '.join(book.worksheets)}.")
    if not (titles := [wanted] if wanted is not None else book.visible or book.worksheets):
        raise Refusal("The workbook has no sheet of cells. Save the table again as xlsx or CSV.")
    title = next((title for title in titles if _holds_a_table(book.page(title))), titles[0])
    if wanted is None and len(book.worksheets) > 1:
        notes.append(f"Read sheet {title!r} of {len(book.worksheets)}; --sheet picks another.")
    return title


def _placeholders(book: Book, title: str) -> list[Cell]:
    """Some libraries store 0 for every formula."""
    page = book.page(title)
    if book.is_ours or any(page.values.get(cell) for cell in page.formulas):
        return []
    zeros, calculator = (
        [cell for cell in page.formulas if cell in page.values][:_ZEROS_TRIED],
        Calculator(book, {}, set()),
    )
    are_right = {cell: calculator.gives_stored_value((title, cell)) for cell in zeros}
    return [cell for cell, right in are_right.items() if right is False or (right is None and not book.is_calculated)]


def _check_calculated(book: Book, title: str, notes: list[str]) -> None:
    page = book.page(title)
    lacking = [cell for cell in page.formulas if cell not in page.values] or _placeholders(book, title)
    if lacking and not book.is_ours:
        raise Refusal(
            f"Cell {address(lacking[0])} of sheet {title!r} holds a formula with no stored value. "
            "Open the workbook in a spreadsheet program, recalculate it and save it."
        )
    if lacking:
        notes.append(
            f"{len(lacking)} formula(s), first in {address(lacking[0])}, have had no value since the last cleaning, "
            "and were read as empty. A spreadsheet program will calculate them."
        )


def _fill_merged(grid: Grid, areas: list[Area]) -> dict[Cell, Cell]:
    """Only downwards, or across a row of data: a title merged across the top must not pass for a header.

    It returns the first cell of the range for each cell that took its value.
    """
    firsts, last_row, last_column = {}, max(grid, default=0), max(map(max, grid.values()), default=0)
    for area in areas:
        value = grid.get(area.top, {}).get(area.left)
        if value is None or (len(grid[area.top]) == 1 and area.right > area.left):
            continue
        for row, column in area._replace(bottom=min(area.bottom, last_row), right=min(area.right, last_column)).cells():
            if row in grid and column not in grid[row]:
                grid[row][column], firsts[row, column] = value, (area.top, area.left)
    return firsts


def _origins(book: Book, table: Area) -> dict[Cell, Origin]:
    """A formula is derived if it refers to the table, or to a cell that one to its left alone has referred to."""
    found, formulas = {}, book.page(table.sheet).formulas
    areas = {
        cell: references(book, table.sheet, cell, formulas[cell]) for cell in sorted(filter(table.holds, formulas))
    }
    rows_using = Counter(area for _, area in {(cell[0], area) for cell, own in areas.items() for area in own})
    taken = set[Area]()
    for cell, own in areas.items():
        is_derived = any(area.overlaps(table) or (area in taken and rows_using[area] == 1) for area in own)
        found[cell] = Origin.DERIVED if is_derived else Origin.FORMULA
        taken.update(own)
    if any(origin == Origin.FORMULA and areas[cell] for cell, origin in found.items()):  # by way of other cells
        through = reached(book, [(table.sheet, cell) for cell in book.page(table.sheet).values if table.holds(cell)])
        found |= {cell: Origin.DERIVED for cell in found if (table.sheet, cell) in through}
    return found


def usual_format(page: Page, cells: list[Cell]) -> str:
    codes = Counter(page.formats.get(cell, "") for cell in cells if type(page.values.get(cell)) in (int, float))
    return codes.most_common(1)[0][0] if codes else ""


def read_workbook(data: bytes, wanted: str | None, header: int | None) -> Sheet:
    notes, grid = list[str](), defaultdict[int, dict[int, tuple[str, float]]](dict)
    with damage_named():
        page = (book := open_book(data)).page(title := _pick(book, wanted, notes))
        _check_calculated(book, title, notes)
        for cell, value in page.values.items():
            if value != "":
                grid[cell[0]][cell[1]] = as_read(value, page.formats.get(cell, ""), book.counts_from_1904)
    places = sorted({j for row in grid.values() for j in row})
    if len(places) * len(grid) > MOST_CELLS:
        raise ValueError(f"The sheet has over {MOST_CELLS:,} cells, which is the limit. Save it as CSV or Parquet.")
    firsts, blank = _fill_merged(grid, page.merged), ("", np.nan)
    places = sorted({*places, *(column for _, column in firsts)})
    lines: list[Line] = [(number, [grid[number].get(j, blank)[0] for j in places]) for number in sorted(grid)]
    sheet = assemble(lines, header, None, notes)
    places, rows = [places[j] for j in sheet.places], sheet.lines.tolist()
    if covered := sum(row >= rows[0] for row, _ in firsts):
        notes.append(f"{covered} cell(s) covered by merged cells took the merged value.")
    with damage_named():
        origins = _origins(book, Area(title, rows[0], places[0], rows[-1], places[-1]))
    origins |= {cell: Origin.DERIVED for cell, first in firsts.items() if first in origins}
    formats = [usual_format(page, [(row, place) for row in rows[:1000]]) for place in places]
    return sheet._replace(
        places=places,
        title=title,
        stored={j: np.array([grid[row].get(place, blank)[1] for row in rows]) for j, place in enumerate(places)},
        origins={
            j: np.array([origins.get((row, place), 0) for row in rows], np.int8)
            for j, place in enumerate(places)
            if origins
        },
        styles={j: style for j, own in enumerate(formats) if (style := style_of(own))},
    )
