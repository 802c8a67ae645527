"""Workbooks written as XML, since no library writes both a formula and its value."""

import io
import shutil
import subprocess
import zipfile
from typing import NamedTuple
from xml.sax.saxutils import escape

import pytest
from openpyxl.utils import get_column_letter

MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
RELATED = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
PACKAGE = "http://schemas.openxmlformats.org/package/2006"
TYPES = "application/vnd.openxmlformats-officedocument"
FORMATS = ["General", "0.0%", "#,##0.0_%", '"$"#,##0.00', "yyyy-mm-dd", "00000"]
TEXT_BOX = (
    '<wsDr xmlns="http://schemas.openxmlformats.org/drawingml/2006/spreadsheetDrawing" '
    'xmlns:a="http://schemas.openxmlformats.org/drawingml/2006/main"><absoluteAnchor><pos x="9000000" y="0"/>'
    '<ext cx="2000000" cy="900000"/><sp><nvSpPr><cNvPr id="2" name="Box"/><cNvSpPr txBox="1"/></nvSpPr><spPr>'
    '<a:prstGeom prst="rect"/></spPr><txBody><a:bodyPr/><a:p><a:r><a:t>Keep this box</a:t></a:r></a:p></txBody></sp>'
    "<clientData/></absoluteAnchor></wsDr>"
)
SPARKLINE = (
    '<extLst><ext xmlns:x14="http://schemas.microsoft.com/office/spreadsheetml/2009/9/main" '
    'uri="{05C60535-1F16-4fd2-B633-F4F36F0B64E0}"><x14:sparklineGroups '
    'xmlns:xm="http://schemas.microsoft.com/office/excel/2006/main"><x14:sparklineGroup><x14:sparklines><x14:sparkline>'
    "<xm:f>Data!B2:B9</xm:f><xm:sqref>M1</xm:sqref></x14:sparkline></x14:sparklines></x14:sparklineGroup>"
    "</x14:sparklineGroups></ext></extLst>"
)


class Formula(NamedTuple):
    text: str
    value: object = None
    attributes: str = ""


class Shown(NamedTuple):
    value: object
    format: str


def _cell(name, value):
    value, style = (value.value, FORMATS.index(value.format)) if isinstance(value, Shown) else (value, 0)
    start = f'<c r="{name}" s="{style}"'
    if isinstance(value, Formula):
        kind, stored = ' t="str"' * isinstance(value.value, str), f"<v>{value.value}</v>" * (value.value is not None)
        return f"{start}{kind}><f {value.attributes}>{escape(value.text)}</f>{stored}</c>"
    if isinstance(value, str):
        return f'{start} t="inlineStr"><is><t xml:space="preserve">{escape(value)}</t></is></c>'
    if isinstance(value, bool):
        return f'{start} t="b"><v>{value:d}</v></c>'
    return "" if value is None else f"{start}><v>{value}</v></c>"


def _sheet(rows, after):
    body = "".join(
        f'<row r="{i}">{"".join(_cell(f"{get_column_letter(j)}{i}", each) for j, each in enumerate(row, 1))}</row>'
        for i, row in enumerate(rows, 1)
    )
    return f'<worksheet xmlns="{MAIN}" xmlns:r="{RELATED}"><sheetData>{body}</sheetData>{after}</worksheet>'


def _related(targets):
    each = (f'<Relationship Id="rId{k}" Type="{RELATED}/{a}" Target="{b}"/>' for k, (a, b) in enumerate(targets, 1))
    return f'<Relationships xmlns="{PACKAGE}/relationships">{"".join(each)}</Relationships>'


def workbook(rows, merged=(), others=None, settings="", table=""):
    """The first sheet is Data, with a text box and a sparkline."""
    sheets = {"Data": rows} | (others or {})
    names = [f"worksheets/sheet{k}.xml" for k in range(1, len(sheets) + 1)]
    merges = "".join(f'<mergeCell ref="{each}"/>' for each in merged)
    after = f"<mergeCells>{merges}</mergeCells>" * bool(merges) + '<drawing r:id="rId1"/>' + SPARKLINE
    codes = "".join(
        f'<numFmt numFmtId="{164 + k}" formatCode="{escape(c, {chr(34): "&quot;"})}"/>' for k, c in enumerate(FORMATS)
    )
    styles = "".join(f'<xf numFmtId="{164 + k}" applyNumberFormat="1"/>' for k in range(len(FORMATS)))
    types = {"workbook.xml": "spreadsheetml.sheet.main", "styles.xml": "spreadsheetml.styles", "drawing.xml": "drawing"}
    types |= dict.fromkeys(names, "spreadsheetml.worksheet")
    listed = "".join(f'<sheet name="{title}" sheetId="{k}" r:id="rId{k}"/>' for k, title in enumerate(sheets, 1))
    parts = {
        "[Content_Types].xml": f'<Types xmlns="{PACKAGE}/content-types">'
        '<Default Extension="xml" ContentType="text/xml"/>'
        '<Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
        + "".join(f'<Override PartName="/xl/{a}" ContentType="{TYPES}.{b}+xml"/>' for a, b in types.items())
        + "</Types>",
        "_rels/.rels": _related([("officeDocument", "xl/workbook.xml")]),
        "xl/workbook.xml": f'<workbook xmlns="{MAIN}" xmlns:r="{RELATED}"><fileVersion appName="xl"/>'
        f"<sheets>{listed}</sheets>{settings}</workbook>",
        "xl/_rels/workbook.xml.rels": _related([*(("worksheet", name) for name in names), ("styles", "styles.xml")]),
        "xl/styles.xml": f'<styleSheet xmlns="{MAIN}"><numFmts>{codes}</numFmts><fonts><font/></fonts><fills><fill>'
        '<patternFill/></fill><fill><patternFill patternType="gray125"/></fill></fills><borders><border/></borders>'
        f'<cellStyleXfs><xf/></cellStyleXfs><cellXfs>{styles}</cellXfs><cellStyles><cellStyle name="Normal" xfId="0"/>'
        "</cellStyles></styleSheet>",
        "xl/drawing.xml": TEXT_BOX,
        "xl/worksheets/_rels/sheet1.xml.rels": _related(
            [("drawing", "../drawing.xml")] + [("table", "../table.xml")] * bool(table)
        ),
    } | {f"xl/{name}": _sheet(own, after * (own is rows)) for name, own in zip(names, sheets.values(), strict=True)}
    return archive(parts | ({"xl/table.xml": f'<table xmlns="{MAIN}" {table}</table>'} if table else {}))


def archive(parts):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as file:
        for name, content in parts.items():
            file.writestr(name, content)
    return buffer.getvalue()


def parts_of(content):
    with zipfile.ZipFile(io.BytesIO(content)) as file:
        return {name: file.read(name) for name in file.namelist()}


def retyped(content, *pairs):
    parts = parts_of(content)
    for old, new in pairs:
        parts = {name: part.replace(old.encode(), new.encode()) for name, part in parts.items()}
    return archive(parts)


def as_strict(content):
    home = "http://purl.oclc.org/ooxml"
    return retyped(content, (MAIN, f"{home}/spreadsheetml/main"), (RELATED, f"{home}/officeDocument/relationships"))


def in_libreoffice(folder, kind, *paths):
    """The files as it saves them."""
    if not (program := shutil.which("soffice")):
        pytest.skip("needs LibreOffice")
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    subprocess.run(
        [program, profile, "--headless", "--convert-to", kind, "--outdir", folder / kind, *paths], check=True
    )
    return [folder / kind / f"{path.stem}.{kind}" for path in paths]
