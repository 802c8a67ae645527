"""Write some cells into an xlsx archive. Every other element and part stays as it was."""

import bisect
import copy
from typing import Any, NamedTuple

from lxml import etree
from openpyxl.utils.datetime import to_excel

from cellgmm_jax.tables.workbooks.book import Area, Cell, ErrorValue, address, area_of
from cellgmm_jax.tables.workbooks.package import Element, Package, add, add_text, child, escaped, local_name
from cellgmm_jax.tables.workbooks.xlsx import format_codes, is_true, numbered_cells

_FIRST_OWN_FORMAT = 164
_AFTER_CALCULATION = (
    "oleSize customWorkbookViews pivotCaches smartTagPr smartTagTypes webPublishing fileRecoveryPr "
    "webPublishObjects extLst"
)
_PLAIN_STYLES = (
    '<styleSheet xmlns="{}"><fonts><font/></fonts><fills><fill><patternFill patternType="none"/></fill><fill>'
    '<patternFill patternType="gray125"/></fill></fills><borders><border/></borders>'
    '<cellStyleXfs><xf/></cellStyleXfs><cellXfs><xf xfId="0"/></cellXfs><cellStyles><cellStyle name="Normal" xfId="0" '
    'builtinId="0"/></cellStyles></styleSheet>'
)
_STYLES_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml.styles+xml"


class Patch(NamedTuple):
    value: Any  # None empties the cell
    colour: str = ""  # of its background, as RRGGBB; "" keeps that
    number_format: str = ""  # likewise


class _Styles:
    """New styles follow the workbook's own, so no other cell changes."""

    def __init__(self, package: Package) -> None:
        if (part := package.first(package.workbook, "styles")) is None:
            part, _ = package.attach(package.workbook, "styles", "xl/styles{}.xml", _STYLES_TYPE)
            namespace = etree.QName(package.tree(package.workbook)).namespace
            package.put(part, etree.fromstring(_PLAIN_STYLES.format(namespace)))
        self._root, self._made = package.edit(part), dict[tuple[int, str, str], int]()
        self._plain = etree.fromstring(_PLAIN_STYLES.format(etree.QName(self._root).namespace))

    def _list(self, name: str, before: str) -> Element:
        if not len(listed := child(self._root, name, f"{before} cellStyles dxfs tableStyles colors extLst")):
            listed.extend(self._plain.findall(f"{{*}}{name}/*"))
        return listed

    def _place(self, listed: Element, element: Element) -> int:
        """Of the element, which is the list's last, or of an earlier one like it."""
        texts = [etree.tostring(each, with_tail=False) for each in listed]
        if (place := texts.index(texts[-1])) < len(texts) - 1:
            listed.remove(element)
        listed.set("count", str(len(listed)))
        return place

    def _format_id(self, code: str) -> int:
        if code not in (codes := format_codes(self._root)).values():
            codes[number := max(_FIRST_OWN_FORMAT, max(codes) + 1)] = code
            listed = child(self._root, "numFmts", "fonts fills borders cellStyleXfs cellXfs")
            self._place(listed, add(listed, "numFmt", numFmtId=number, formatCode=code))
        return next(number for number, each in codes.items() if each == code)

    def like(self, base: int, colour: str, number_format: str) -> int:
        if (key := (base, colour, number_format)) not in self._made:
            styles = self._list("cellXfs", "")
            styles.append(style := copy.deepcopy(styles[base if base < len(styles) else 0]))
            if colour:
                fill = add(fills := self._list("fills", "borders cellStyleXfs cellXfs"), "fill")
                add(add(fill, "patternFill", patternType="solid"), "fgColor", rgb=f"FF{colour}")
                style.attrib.update({"fillId": str(self._place(fills, fill)), "applyFill": "1"})
            if number_format:
                style.attrib.update({"numFmtId": str(self._format_id(number_format)), "applyNumberFormat": "1"})
            self._made[key] = self._place(styles, style)
        return self._made[key]


class _Cells:
    """A sheet's elements by their place. One that is absent is made."""

    def __init__(self, root: Element) -> None:
        self._data, self._rows, self._columns = root.find("{*}sheetData"), {}, root.findall("{*}cols/{*}col")
        number = 0
        for row in self._data.iterchildren("{*}row"):
            self._rows[number := int(float(row.get("r", number + 1)))] = row

    def _inherited_style(self, row: Element, column: int) -> str:
        own = (c.get("style", "0") for c in self._columns if int(c.get("min")) <= column + 1 <= int(c.get("max")))
        return row.get("s", "0") if is_true(row.get("customFormat")) else next(own, "0")

    def __getitem__(self, cell: Cell) -> Element:
        if (row := self._rows.get(cell[0])) is None:
            at = bisect.bisect(sorted(self._rows), cell[0])
            row = self._rows[cell[0]] = add(self._data, "row", at, r=cell[0])
        present = dict(numbered_cells(row))
        if cell[1] in present:
            return present[cell[1]]
        for column, each in present.items():
            each.set("r", address((cell[0], column)))
        row.attrib.pop("spans", None)
        at = bisect.bisect(list(present), cell[1])
        return add(row, "c", at, r=address(cell), s=self._inherited_style(row, cell[1]))


def _store(element: Element, value: Any) -> None:
    """Beside a formula, as its result. Text goes in as text, whatever it begins with."""
    for each in [each for each in element if local_name(each) in ("v", "is")]:
        element.remove(each)
    for name in ("t", "vm"):
        element.attrib.pop(name, None)
    at = len(element.findall("{*}f"))
    if isinstance(value, ErrorValue | bool) or (at and isinstance(value, str)):
        element.set("t", "b" if isinstance(value, bool) else "e" if isinstance(value, ErrorValue) else "str")
        add(element, "v", at).text = str(int(value)) if isinstance(value, bool) else escaped(value)
    elif isinstance(value, str):
        element.set("t", "inlineStr")
        add_text(add(element, "is", at), value)
    elif value is not None:
        add(element, "v", at).text = repr(value if isinstance(value, int | float) else to_excel(value)).removesuffix(
            ".0"
        )


def patch_cells(package: Package, sheet: str, patches: dict[Cell, Patch]) -> None:
    cells = _Cells(package.edit(sheet))
    styles = _Styles(package) if any(patch.colour or patch.number_format for patch in patches.values()) else None
    for cell, patch in patches.items():
        _store(element := cells[cell], patch.value)
        if styles and (patch.colour or patch.number_format):
            element.set("s", str(styles.like(int(element.get("s", 0)), patch.colour, patch.number_format)))


def unmerge(package: Package, sheet: str, areas: list[Area]) -> None:
    if areas:
        listed, corners = package.edit(sheet).find("{*}mergeCells"), {area[1:] for area in areas}
        for each in [each for each in listed if area_of("", each.get("ref"))[1:] in corners]:
            listed.remove(each)
        listed.set("count", str(len(listed)))
        if not len(listed):
            listed.getparent().remove(listed)


def ask_for_recalculation(package: Package) -> None:
    """calcId 0 says that no version of Excel has calculated these values."""
    settings = child(package.edit(package.workbook), "calcPr", _AFTER_CALCULATION)
    settings.attrib.update({"calcId": "0", "fullCalcOnLoad": "1"})
