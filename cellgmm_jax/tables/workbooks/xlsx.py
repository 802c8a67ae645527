"""The cells of an xlsx workbook: their values, formats and formulas (ECMA-376, part 1, section 18)."""

import functools
from collections.abc import Iterator
from typing import Any

from openpyxl.styles.numbers import BUILTIN_FORMATS
from openpyxl.utils import column_index_from_string
from openpyxl.utils.datetime import from_ISO8601

from cellgmm_jax.tables.workbooks.book import Area, Book, Cell, ErrorValue, Formula, Page, Table, area_of
from cellgmm_jax.tables.workbooks.comments import AUTHOR
from cellgmm_jax.tables.workbooks.package import Element, Package, elements, local_name, relationship_id, unescaped

_REGIONAL_DATES = dict.fromkeys([*range(27, 37), *range(50, 59), *range(71, 82)], "yyyy-mm-dd")
_PLACEHOLDER_ENGINE = "124519"  # the calcId of the libraries that write formulas without calculating them


def is_true(attribute: str | None) -> bool:
    return attribute in ("1", "true")


def numbered_cells(row: Element) -> Iterator[tuple[int, Element]]:
    """A cell without an address follows the one before it."""
    column = -1
    for cell in row.iterchildren("{*}c"):
        column = column_index_from_string(name.rstrip("0123456789")) - 1 if (name := cell.get("r")) else column + 1
        yield column, cell


def format_codes(styles: Element) -> dict[int, str]:
    own = {int(each.get("numFmtId")): each.get("formatCode") for each in styles.iterfind("{*}numFmts/{*}numFmt")}
    return BUILTIN_FORMATS | own


def sheet_parts(package: Package) -> dict[str, str]:
    """Of the sheets that hold cells, by title."""
    parts, sheets = package.related(package.workbook, "worksheet"), package.tree(package.workbook).find("{*}sheets")
    return {unescaped(each.get("name")): parts[key] for each in sheets if (key := relationship_id(each)) in parts}


def _text(item: Element) -> str:
    """Without the phonetic hints that may follow it."""
    return unescaped("".join(t.text or "" for t in item.iter("{*}t") if local_name(t.getparent()) != "rPh"))


def _value(kind: str, stored: str, strings: list[str]) -> Any:
    match kind:
        case "n":
            return int(stored) if len(stored) > 15 and stored.isdigit() else float(stored)
        case "s":
            return strings[int(stored)]
        case "b":
            return is_true(stored)
        case "e":
            return ErrorValue(stored)
    return from_ISO8601(stored) if kind == "d" else unescaped(stored)


def _add_formula(page: Page, cell: Cell, element: Element, shared: dict[str, Formula], arrays: list[Area]) -> None:
    kind = element.get("t")
    page.formulas[cell] = formula = Formula(element.text or "", cell, is_array=kind in ("array", "dataTable"))
    if kind == "shared":
        page.formulas[cell] = shared.setdefault(element.get("si"), formula)
    elif formula.is_array and element.get("ref"):
        arrays.append(area_of("", element.get("ref"))._replace(top=cell[0], left=cell[1]))


def _read_page(package: Package, part: str, title: str, strings: list[str], formats: dict[str, str]) -> Page:
    page, shared, arrays, number = Page({}, {}, {}, []), dict[str, Formula](), list[Area](), 0
    with package.open(part) as source:
        for row in elements(source, "row", "mergeCell"):
            if local_name(row) == "mergeCell":
                page.merged.append(area_of(title, row.get("ref")))
            if local_name(row.getparent()) != "sheetData":
                continue
            number = int(float(row.get("r", number + 1)))
            for column, element in numbered_cells(row):
                cell, kind = (number, column), element.get("t", "n")
                for each in element:
                    if (name := each.tag[-2:]) == "is":
                        page.values[cell] = _text(each)
                    elif name == "}v" and (each.text or kind == "str"):
                        page.values[cell] = _value(kind, each.text or "", strings)
                    elif name == "}f":
                        _add_formula(page, cell, each, shared, arrays)
                if code := formats.get(element.get("s", "0")):
                    page.formats[cell] = code
    for area in arrays:  # only its first cell holds the formula
        covered = area.cells() if area.size <= len(page.values) else filter(area.holds, page.values)
        page.formulas.update(dict.fromkeys(covered, page.formulas[area.top, area.left]))
    return page


def _tables(package: Package, parts: dict[str, str]) -> Iterator[tuple[str, Table]]:
    for title, part in parts.items():
        for table in map(package.tree, package.related(part, "table").values()):
            whole = area_of(title, table.get("ref"))
            header, totals = int(table.get("headerRowCount", 1)), int(table.get("totalsRowCount", 0))
            columns = [unescaped(each.get("name")).lower() for each in table.iter("{*}tableColumn")]
            body = whole._replace(top=whole.top + header, bottom=whole.bottom - totals)
            yield table.get("displayName", "").lower(), Table(body=body, columns=columns)


def _has_our_comments(package: Package, parts: dict[str, str]) -> bool:
    comments = filter(None, (package.first(part, "comments") for part in parts.values()))
    return any(f">{AUTHOR}<".encode() in package.read(each) for each in comments)


def open_xlsx(package: Package) -> Book:
    root, parts, strings, formats = package.tree(package.workbook), sheet_parts(package), [], {}
    if part := package.first(package.workbook, "sharedStrings"):
        with package.open(part) as source:
            strings = [_text(item) for item in elements(source, "si")]
    if part := package.first(package.workbook, "styles"):
        codes = _REGIONAL_DATES | format_codes(styles := package.tree(part))
        used = (codes.get(int(each.get("numFmtId", 0)), "") for each in styles.iterfind("{*}cellXfs/{*}xf"))
        formats = {str(k): code for k, code in enumerate(used) if code.lower() != "general"}

    def setting(path: str, name: str) -> str | None:
        return None if (found := root.find(path)) is None else found.get(name)

    states = {unescaped(each.get("name")): each.get("state", "visible") for each in root.find("{*}sheets")}
    titles, active = list(states), int(setting("{*}bookViews/{*}workbookView", "activeTab") or 0)
    scopes = {str(k): title for k, title in enumerate(titles)}
    return Book(
        titles=titles,
        worksheets=list(parts),
        visible=sorted((t for t in parts if states[t] == "visible"), key=lambda title: titles.index(title) != active),
        page=functools.cache(lambda title: _read_page(package, parts[title], title, strings, formats)),
        names={
            (scopes.get(each.get("localSheetId"), ""), each.get("name").lower()): each.text or ""
            for each in root.iter("{*}definedName")
        },
        tables=dict(_tables(package, parts)),
        counts_from_1904=is_true(setting("{*}workbookPr", "date1904")),
        is_calculated=not is_true(setting("{*}calcPr", "fullCalcOnLoad"))
        or setting("{*}calcPr", "calcId") != _PLACEHOLDER_ENGINE,
        is_ours=setting("{*}calcPr", "calcId") == "0" and _has_our_comments(package, parts),
    )
