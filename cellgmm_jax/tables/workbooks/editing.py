"""A workbook with some cells changed, coloured and commented on, and the formulas that depend on them renewed."""

import functools
from collections import defaultdict
from typing import Any, NamedTuple

from cellgmm_jax.tables.workbooks import patching
from cellgmm_jax.tables.workbooks.book import Area, Book, Cell, Page, address, damage_named
from cellgmm_jax.tables.workbooks.comments import add_comments
from cellgmm_jax.tables.workbooks.number_formats import as_read, is_percent, serial_of
from cellgmm_jax.tables.workbooks.other_formats import as_xlsx, is_ods
from cellgmm_jax.tables.workbooks.package import Package
from cellgmm_jax.tables.workbooks.patching import Patch
from cellgmm_jax.tables.workbooks.reading import is_xlsx, open_book, usual_format
from cellgmm_jax.tables.workbooks.recalculation import Place, recalculated
from cellgmm_jax.tables.workbooks.xlsx import sheet_parts

SUFFIXES = {"sheet.macroEnabled": ".xlsm", "template.macroEnabled": ".xltm", "spreadsheetml.template": ".xltx"}
_COLOURS = {True: "FFD9B3", False: "D6E9F8"}  # repaired, and filled in


class Change(NamedTuple):
    value: Any  # None empties the cell
    comment: str
    is_repair: bool
    is_in_percent: bool = False  # 41 stands for 41%, if the cell shows a percentage
    number_format: str = ""  # for a cell whose column has none


class Edited(NamedTuple):
    content: bytes
    suffix: str
    renewed: dict[Cell, str]  # the new text of the sheet's formulas
    notes: list[str]


class _Column:
    """New values are stored as the column's other cells are."""

    def __init__(self, book: Book, page: Page, cells: list[Cell]) -> None:
        self._page, self._from_1904, self._format = page, book.counts_from_1904, usual_format(page, cells)
        self._cells = cells

    @functools.cached_property
    def _by_text(self) -> dict[str, tuple[Any, str]]:
        values = ((self._page.values[cell], self._page.formats.get(cell, "")) for cell in self._cells)
        return {as_read(*each, self._from_1904)[0]: each for each in values if not isinstance(each[0], str)}

    def _of_text(self, text: str) -> tuple[Any, str]:
        """It may be a truth value, a date or a code that the column holds as a number."""
        if text in self._by_text:
            return self._by_text[text]
        if self._format and (number := serial_of(text, self._format, self._from_1904)) is not None:
            return number, self._format
        is_code = text.isdecimal() and len(text) < 16 and as_read(int(text), self._format, False)[0] == text
        return (int(text), self._format) if is_code and self._by_text else (text, "")

    def patch(self, cell: Cell, change: Change) -> Patch:
        """A number in a cell that held none takes the column's format, unless the cell has one."""
        value, own, wanted = change.value, self._page.formats.get(cell, ""), ""
        if isinstance(value, str):
            value, wanted = self._of_text(value)
        elif value is not None:
            if type(self._page.values.get(cell)) not in (int, float):
                wanted = self._format or change.number_format
            if change.is_in_percent and is_percent(own or wanted):
                value = float(f"{value / 100:.15g}")
        return Patch(value=value, colour=_COLOURS[change.is_repair], number_format="" if own else wanted)


def _patches(book: Book, page: Page, changes: dict[Cell, Change]) -> dict[Cell, Patch]:
    cells = defaultdict[int, list[Cell]](list)
    for cell in page.values:
        cells[cell[1]].append(cell)
    columns = {j: _Column(book, page, cells[j]) for j in {j for _, j in changes}}
    return {cell: columns[cell[1]].patch(cell, change) for cell, change in changes.items()}


def _split_merged(page: Page, patches: dict[Cell, Patch]) -> list[Area]:
    """The ranges whose cells no longer share a value. Those cells that keep it are added to `patches`."""
    areas = []
    for area in page.merged:
        if area.size <= len(page.values) and any(cell in patches for cell in area.cells()):
            first, own = (area.top, area.left), [patches.get(cell) for cell in area.cells()]
            if all(own) and len({each.value for each in own if each}) == 1:
                continue
            kept = Patch(value=page.values.get(first), number_format=page.formats.get(first, ""))
            patches.update({cell: kept for cell in area.cells() if cell not in patches and cell != first})
            areas.append(area)
    return areas


def _notes(results: dict[Place, Any], data: bytes) -> list[str]:
    unknown = sorted(place for place, value in results.items() if value is None)
    known = len(results) - len(unknown)
    notes = [f"{known} formula(s) that depend on changed cells have new values."] * bool(known)
    if unknown:
        fate = "will be calculated when the workbook is opened; a CSV file has" if is_xlsx(data) else "keep"
        notes.append(
            f"{len(unknown)} formula(s) that depend on changed cells, first {address(unknown[0][1])} of sheet "
            f"{unknown[0][0]!r}, {fate} their old values."
        )
    if not is_xlsx(data):
        unseen = "" if is_ods(data) else " Formulas cannot be told from values here, so one may have been overwritten."
        notes.append(
            "The new workbook has every sheet's values, dates and merged cells, but not the formulas, formats, "
            f"comments, charts or macros.{unseen} To keep those, save the file as xlsx and run this again."
        )
    return notes


def edited_workbook(data: bytes, title: str, changes: dict[Cell, Change]) -> Edited:
    with damage_named():
        page = (book := open_book(data)).page(title)
        patches = _patches(book, page, changes)
        split = _split_merged(page, patches)
        results = recalculated(book, title, {cell: patch.value for cell, patch in patches.items()}) if patches else {}
        is_own = is_xlsx(data)
        content, titles = (data, {each: each for each in book.worksheets}) if is_own else as_xlsx(book, title)
        parts, by_sheet = sheet_parts(package := Package(content)), defaultdict(dict, {title: patches})
        for (sheet, cell), value in results.items():
            # LibreOffice calculates only the formulas that have no value.
            by_sheet[sheet].update({cell: Patch(value)} if is_own or value is not None else {})
        if changes:
            for sheet, own in by_sheet.items():
                patching.patch_cells(package, parts[titles[sheet]], own)
            patching.unmerge(package, parts[titles[title]], split)
            add_comments(package, parts[titles[title]], {cell: change.comment for cell, change in changes.items()})
            if any(book.page(each).formulas for each in book.worksheets):
                patching.ask_for_recalculation(package)
        kind = package.content_type(package.workbook)
        return Edited(
            content=package.to_bytes() if changes else content,
            suffix=next((suffix for words, suffix in SUFFIXES.items() if words in kind), ".xlsx"),
            renewed={
                cell: as_read(value, page.formats.get(cell, ""), book.counts_from_1904)[0]
                for (sheet, cell), value in results.items()
                if sheet == title and value is not None
            },
            notes=_notes(results, data),
        )
