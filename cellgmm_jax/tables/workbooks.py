"""Read one sheet of a workbook. openpyxl streams xlsx, with the formulas and formats that calamine does not show;
calamine reads xls, xlsb and ods.
"""

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np

from cellgmm_jax.tables.sheet import Line, Sheet, assemble

MOST_UNPACKED_BYTES = 2**30
MOST_CELLS = 50_000_000
_QUOTED = re.compile(r'"[^"]*"|\\.|\[[^\]]*\]')

Grid = dict[int, dict[int, tuple[str, float]]]  # line, then column from 0: the cell's text, and its number or NaN


class _Refusal(ValueError):
    """A fault in a sound workbook, which the message already explains."""


@contextlib.contextmanager
def _damage_named() -> Iterator[None]:
    """The parsers raise whatever their own code meets, and a Rust panic is not even an `Exception`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except _Refusal as refusal:
        raise ValueError(*refusal.args) from None
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as fault:
        raise ValueError(
            f"The workbook is damaged, protected by a password, or is no workbook ({fault}). "
            "Save it again as xlsx or CSV."
        ) from None


def is_percent(number_format: str | None) -> bool:
    return "%" in _QUOTED.sub("", number_format or "")


def _cell(value: Any, number_format: str | None = None) -> tuple[str, float]:
    """A number is taken as it shows in one respect: 0.021 that shows as 2.1% is 2.1, like a typed `2.1%`."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).removesuffix(" 00:00:00") if hasattr(value, "year") else str(value), np.nan
    if is_percent(number_format):
        shown = f"{value * 100:.15g}"
        return f"{shown}%", float(shown)
    if re.fullmatch("00+", number_format or "") and value % 1 == 0:
        return f"{int(value):0{len(number_format or '')}d}", float(value)
    return repr(value).removesuffix(".0"), float(value)


def _pick(
    wanted: str | None, names: list[str], tables: list[str], usual: list[str], read: Any, notes: list[str]
) -> tuple[str, Grid]:
    """The sheet asked for, or the first of the `usual` ones that holds a table."""
    if wanted is not None and wanted not in tables:
        fault = "holds no cells, only a chart" if wanted in names else "is not in the workbook"
        raise _Refusal(f"The sheet {wanted!r} {fault}; --sheet takes one of {', '.join(tables)}.")
    first = None
    for name in [wanted] if wanted is not None else usual or tables:
        grid = read(name)
        first = first or (name, grid)
        if sum(len(row) > 1 for row in grid.values()) > 2:
            first = name, grid
            break
    if first is None:
        raise _Refusal("The workbook has no sheet of cells. Save the table again as xlsx or CSV.")
    if wanted is None and len(tables) > 1:
        notes.append(f"Read sheet {first[0]!r} of {len(tables)}; --sheet picks another.")
    return first


def _fill_merged(grid: Grid, ranges: list[tuple[int, int, int, int]], notes: list[str]) -> None:
    """Only downwards, or across a row of data: a title merged across the top must not pass for a header."""
    filled = 0
    for left, top, right, bottom in ranges:
        if (value := grid.get(top, {}).get(left)) is None or len(grid[top]) == 1 and right > left:
            continue
        last = max(max(row, default=0) for row in grid.values()) if right > left else left
        for line in (line for line in range(top, min(bottom, max(grid)) + 1) if line in grid):
            covered = [j for j in range(left, min(right, last) + 1) if j not in grid[line]]
            grid[line] |= dict.fromkeys(covered, value)
            filled += len(covered)
    if filled:
        notes.append(f"{filled} cell(s) covered by merged cells took the merged value.")


def _read_xlsx(data: bytes, wanted: str | None, notes: list[str]) -> tuple[str, Grid]:
    import openpyxl
    from openpyxl.utils import range_boundaries

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)

    def read(name: str) -> Grid:
        sheet, grid = book[name], {}
        sheet.reset_dimensions()  # or one far, formatted cell would have every row filled out to it
        for number, row in enumerate(sheet.iter_rows(), 1):
            if cells := {j: _cell(c.value, c.number_format) for j, c in enumerate(row) if c.value not in (None, "")}:
                grid[number] = cells
        return grid

    visible = sorted((s for s in book.worksheets if s.sheet_state == "visible"), key=lambda s: s is not book.active)
    name, grid = _pick(
        wanted, book.sheetnames, [s.title for s in book.worksheets], [s.title for s in visible], read, notes
    )
    merged = []
    # The streaming reader shows neither merged ranges nor that an empty cell has a formula.
    with book[name]._get_source() as source:
        for _, element in ElementTree.iterparse(source):
            tag = element.tag.rpartition("}")[2]
            if tag == "mergeCell":
                left, top, right, bottom = range_boundaries(element.attrib["ref"])
                merged.append((left - 1, top, right - 1, bottom))
            elif (
                tag == "c"
                and element.find("{*}f") is not None
                and not element.findtext("{*}v")
                and element.get("t") not in ("str", "inlineStr")
            ):
                raise _Refusal(
                    f"Cell {element.get('r')} of sheet {name!r} holds a formula with no stored value. "
                    "Open the workbook "
                    "in a spreadsheet program, recalculate it and save it."
                )
            elif tag == "row":
                element.clear()
    _fill_merged(grid, merged, notes)
    return name, grid


def _read_other(data: bytes, wanted: str | None, notes: list[str]) -> tuple[str, Grid]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def read(name: str) -> Grid:
        rows = enumerate(book.get_sheet_by_name(name).to_python(skip_empty_area=False), 1)
        return {number: cells for number, row in rows if (cells := {j: _cell(v) for j, v in enumerate(row) if v != ""})}

    tables = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    visible = [sheet.name for sheet in tables if sheet.visible == SheetVisibleEnum.Visible]
    name, grid = _pick(wanted, book.sheet_names, [sheet.name for sheet in tables], visible, read, notes)
    ranges = book.get_sheet_by_name(name).merged_cell_ranges or []
    _fill_merged(grid, [(left, top + 1, right, bottom + 1) for (top, left), (bottom, right) in ranges], notes)
    return name, grid


def is_xlsx(data: bytes) -> bool:
    if not data.startswith(b"PK"):
        return False
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if (size := sum(entry.file_size for entry in archive.infolist())) > MOST_UNPACKED_BYTES:
            raise _Refusal(
                f"The workbook unpacks to {size / 2**30:.1f} GiB, "
                f"past the limit of {MOST_UNPACKED_BYTES // 2**30} GiB. "
                "Save the table as CSV or Parquet."
            )
        return not {"content.xml", "xl/workbook.bin"} & set(archive.namelist())


def read_workbook(data: bytes, wanted: str | None, header: int | None) -> Sheet:
    notes: list[str] = []
    with _damage_named():
        title, grid = (_read_xlsx if is_xlsx(data) else _read_other)(data, wanted, notes)
    places = sorted({j for row in grid.values() for j in row})
    if len(places) * len(grid) > MOST_CELLS:
        raise ValueError(f"The sheet has over {MOST_CELLS:,} cells, which is the limit. Save it as CSV or Parquet.")
    blank = "", np.nan
    lines: list[Line] = [(number, [row.get(j, blank)[0] for j in places]) for number, row in grid.items()]
    sheet = assemble(lines, header, None, notes)
    places = [places[j] for j in sheet.places]
    stored = {j: np.array([grid[line].get(place, blank)[1] for line in sheet.lines]) for j, place in enumerate(places)}
    return sheet._replace(places=places, stored=stored, title=title)
