"""xls, xlsb and ods. calamine reads their values, and openpyxl writes those to a new xlsx workbook."""

import functools
import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from cellgmm_jax.tables.workbooks.book import Area, Book, Cell, ErrorValue, Formula, Page
from cellgmm_jax.tables.workbooks.package import Element, Package

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_PARAGRAPH = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}p"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"
_ODS_REFERENCE = re.compile(r"\[\$?('(?:[^']|'')*'|[^.\]]*)\.([^:\]]+)(?::[^.\]]*\.([^\]]+))?\]")
_LONGEST_TITLE = 31


def _as_in_xlsx(formula: str) -> str:
    """`of:=SUM([.A1:.A9];[$Other.B2])` becomes `SUM(A1:A9,Other!B2)`."""

    def reference(found: re.Match[str]) -> str:
        sheet, first, last = found.groups("")
        return f"{sheet}{'!' * bool(sheet)}{first}{':' * bool(last)}{last}"

    return _ODS_REFERENCE.sub(reference, formula.partition("=")[2]).replace(";", ",")


def _ods_cells(table: Element) -> Iterator[tuple[Cell, Element]]:
    """Those that hold something. A run of equal rows or cells is stored once."""
    number = 1
    for row in table.iter(f"{_TABLE}table-row"):
        column, height = 0, int(row.get(f"{_TABLE}number-rows-repeated", 1))
        for element in row:
            width = int(element.get(f"{_TABLE}number-columns-repeated", 1))
            if element.get(_VALUE_TYPE):
                run = Area("", number, column, number + height - 1, column + width - 1)
                yield from ((cell, element) for cell in run.cells())
            column += width
        number += height


def _add_from_ods(page: Page, data: bytes, title: str) -> None:
    """What calamine does not show."""
    tables = Package(data).tree("content.xml").iter(f"{_TABLE}table")
    for cell, element in _ods_cells(next(each for each in tables if each.get(f"{_TABLE}name") == title)):
        if formula := element.get(f"{_TABLE}formula"):
            page.formulas[cell] = Formula(_as_in_xlsx(formula), cell)
            if cell not in page.values and element.get(_VALUE_TYPE) == "string":
                # An error is stored as empty text, and only what the cell shows tells the two apart.
                shown = element.findtext(_PARAGRAPH)
                page.values[cell] = ErrorValue(shown) if shown else ""
        if element.get(_VALUE_TYPE) == "percentage":
            page.formats[cell] = "0.0#%"
        height, width = (int(element.get(f"{_TABLE}number-{way}-spanned", 1)) for way in ("rows", "columns"))
        if height * width > 1:
            page.merged.append(Area(title, *cell, cell[0] + height - 1, cell[1] + width - 1))


def is_ods(data: bytes) -> bool:
    return data.startswith(b"PK") and "content.xml" in zipfile.ZipFile(io.BytesIO(data)).namelist()


def open_other(data: bytes) -> Book:
    source = CalamineWorkbook.from_filelike(io.BytesIO(data))
    from_ods = is_ods(data)

    def read(title: str) -> Page:
        sheet = source.get_sheet_by_name(title, load_merged_cells=not from_ods)
        rows = enumerate(sheet.to_python(skip_empty_area=False), 1)
        values = {(number, j): value for number, row in rows for j, value in enumerate(row) if value != ""}
        page = Page(values=values, formats={}, formulas={}, merged=[])
        if from_ods:
            _add_from_ods(page, data, title)
        else:
            page.merged.extend(Area(title, a[0] + 1, a[1], b[0] + 1, b[1]) for a, b in sheet.merged_cell_ranges)
        return page

    worksheets = [sheet for sheet in source.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    return Book(
        titles=source.sheet_names,
        worksheets=[sheet.name for sheet in worksheets],
        visible=[sheet.name for sheet in worksheets if sheet.visible == SheetVisibleEnum.Visible],
        page=functools.cache(read),
    )


def _put(cell: Any, value: Any) -> None:
    if isinstance(value, str):
        cell.value, cell.data_type = ILLEGAL_CHARACTERS_RE.sub("", value), "s"  # never a formula
    else:
        cell.value = value


def as_xlsx(book: Book, active: str) -> tuple[bytes, dict[str, str]]:
    """Every sheet's values and merged cells; and the sheets' titles there, which xlsx restricts."""
    new, titles = Workbook(), {}
    new.remove(new.active)
    for title in book.worksheets:
        page, sheet = book.page(title), new.create_sheet(re.sub(r"[\\*?:/\[\]]", "_", title)[:_LONGEST_TITLE])
        for (row, column), value in page.values.items():
            _put(cell := sheet.cell(row, column + 1), value)
            cell.number_format = page.formats.get((row, column), cell.number_format)
        for _, top, left, bottom, right in page.merged:
            sheet.merge_cells(start_row=top, start_column=left + 1, end_row=bottom, end_column=right + 1)
        sheet.sheet_state = "visible" if title in (*book.visible, active) else "hidden"
        titles[title] = sheet.title
    new.active = book.worksheets.index(active)
    new.save(buffer := io.BytesIO())
    return buffer.getvalue(), titles
