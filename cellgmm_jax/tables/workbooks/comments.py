"""Comments on a sheet's cells. Each has its text in one part of the archive, and its box in a VML drawing."""

import re

from lxml import etree

from cellgmm_jax.tables.workbooks.book import Cell, address
from cellgmm_jax.tables.workbooks.package import Element, Package, add, add_text, child, relationship_id

AUTHOR = "cellgmm"

_TYPES = "application/vnd.openxmlformats-officedocument"
_AFTER_DRAWING = "legacyDrawingHF drawingHF picture oleObjects controls webPublishItems tableParts extLst"
_NAMESPACES = " ".join(
    f'xmlns:{prefix}="urn:schemas-microsoft-com:{name}"'
    for prefix, name in (("v", "vml"), ("o", "office:office"), ("x", "office:excel"))
)
_BOX_TYPE = (
    f'<v:shapetype {_NAMESPACES} id="_x0000_t202" coordsize="21600,21600" o:spt="202" '
    'path="m,l,21600r21600,l21600,xe"><v:stroke joinstyle="miter"/>'
    '<v:path gradientshapeok="t" o:connecttype="rect"/></v:shapetype>'
)
_SHAPES_IN_A_BLOCK = 1024  # a drawing claims blocks of shape numbers


def _box(number: int, cell: Cell) -> str:
    row, column = cell[0] - 1, cell[1]
    return (
        f'<v:shape {_NAMESPACES} id="_x0000_s{number}" type="#_x0000_t202" fillcolor="#ffffe1" o:insetmode="auto" '
        'style="position:absolute;width:240pt;height:90pt;visibility:hidden"><v:fill color2="#ffffe1"/>'
        '<v:textbox><div style="text-align:left"/></v:textbox><x:ClientData ObjectType="Note">'
        f"<x:MoveWithCells/><x:SizeWithCells/><x:Anchor>{column + 1},15,{row},2,{column + 6},15,{row + 6},2</x:Anchor>"
        f"<x:AutoFill>False</x:AutoFill><x:Row>{row}</x:Row><x:Column>{column}</x:Column></x:ClientData></v:shape>"
    )


def _first_free_block(package: Package) -> int:
    sheets = package.related(package.workbook, "worksheet").values()
    drawings = (part for sheet in sheets for part in package.related(sheet, "vmlDrawing").values() if part in package)
    numbers = [int(each) for part in drawings for each in re.findall(rb"_x0000_s(\d+)", package.read(part))]
    return max(numbers, default=0) // _SHAPES_IN_A_BLOCK + 1


def _add_boxes(package: Package, sheet: str, cells: list[Cell]) -> None:
    """By text, since Excel's own VML need not be well-formed XML."""
    block, link = _first_free_block(package), child(package.edit(sheet), "legacyDrawing", _AFTER_DRAWING)
    blocks = ",".join(map(str, range(block, block + len(cells) // _SHAPES_IN_A_BLOCK + 1)))
    if link.attrib:
        part = package.related(sheet, "vmlDrawing")[relationship_id(link)]
        drawing = re.sub(rb'(idmap [^>]*data=")', rb"\g<1>" + blocks.encode() + b",", package.read(part), count=1)
    else:
        part, key = package.attach(sheet, "vmlDrawing", "xl/drawings/vmlDrawing{}.vml", f"{_TYPES}.vmlDrawing")
        link.set(f"{{{package.relationship_namespace}}}id", key)
        layout = f'<o:shapelayout v:ext="edit"><o:idmap v:ext="edit" data="{blocks}"/></o:shapelayout>'
        drawing = f"<xml {_NAMESPACES}>{layout}</xml>".encode()
    boxes = [_box(block * _SHAPES_IN_A_BLOCK + k, cell) for k, cell in enumerate(cells, 1)]
    start, end, _ = drawing.rpartition(b"</xml>")
    package.put(part, start + "".join([_BOX_TYPE * (b'id="_x0000_t202"' not in start), *boxes]).encode() + end)


def _comments(package: Package, sheet: str) -> Element:
    if (part := package.first(sheet, "comments")) is None:
        part, _ = package.attach(sheet, "comments", "xl/comments{}.xml", f"{_TYPES}.spreadsheetml.comments+xml")
        namespace = etree.QName(package.edit(sheet)).namespace
        package.put(part, etree.Element(f"{{{namespace}}}comments", nsmap={None: namespace}))
    return package.edit(part)


def add_comments(package: Package, sheet: str, texts: dict[Cell, str]) -> None:
    """A cell's earlier comment stays, above the new text."""
    root = _comments(package, sheet)
    authors, listed = child(root, "authors", "commentList extLst"), child(root, "commentList", "extLst")
    if AUTHOR not in (names := [each.text for each in authors]):
        add(authors, "author").text = AUTHOR
    earlier, author = {each.get("ref"): each for each in listed}, [*names, AUTHOR].index(AUTHOR)
    for cell, text in texts.items():
        if (comment := earlier.get(address(cell))) is None:
            add_text(add(add(listed, "comment", ref=address(cell), authorId=author), "text"), text)
            continue
        words = child(comment, "text", "commentPr")
        if (plain := words.find("{*}t")) is not None:
            add(words, "r", 0).append(plain)
        add_text(add(words, "r", len(words.findall("{*}r"))), f"\n\n{text}")
    if new := [cell for cell in texts if address(cell) not in earlier]:
        _add_boxes(package, sheet, new)
