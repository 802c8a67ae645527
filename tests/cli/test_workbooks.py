"""A workbook comes back whole."""

import datetime
import re

import openpyxl
import pytest

from tests.cleaner.tables import related
from tests.cli.test_clean import FILES
from tests.cli.test_commands import read, run
from tests.tables.books import SPARKLINE, Formula, Shown, as_strict, in_libreoffice, parts_of, retyped, workbook

TRUE = related(6, 120)


def with_formulas():
    """Row 7 has a typo in a, row 9 one inside a formula, and row 11 a gap."""
    rows, table = [["name", *"abcd", "ratio", "sum", "mean"]], TRUE.copy()
    table.loc[5, "a"], table.loc[7, "c"] = round(table.a[5] * 10), round(table.c[7] * 10)
    for i, (a, b, c, d) in enumerate(table.values.tolist(), 2):
        formulas = (f"B{i}/C{i}", a / b), (f"F{i}+B{i}", a / b + a), (f"GEOMEAN(B{i}:C{i})", (a * b) ** 0.5)
        typed = a, b, Formula(f"{c - 1}+1", c) if i == 9 else c, None if i == 11 else Shown(d, '"$"#,##0.00')
        rows.append([f"bird {i}", *typed, *(Formula(*each) for each in formulas)])
    return workbook(rows, others={"Totals": [[Formula("SUM(Data!B2:B121)", table.a.sum())]], "Notes": [["keep"]]})


@pytest.fixture(scope="module")
def cleaned(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("book")).joinpath("birds.xlsx").write_bytes(with_formulas())
    assert run("clean", folder / "birds.xlsx", "-o", folder) == 0
    return folder


def repair(folder, content, *changes):
    (folder / "book").write_bytes(content)
    (folder / "cells.csv").write_text("\n".join(["line,column,value,expected", *changes]), encoding="utf-8")
    return run("repair", folder / "book", folder / "cells.csv", "-o", folder)


def test_one_typo_is_one_flag_and_a_formula_is_only_doubted(cleaned):
    flagged, doubtful = read(cleaned / "flagged.csv"), read(cleaned / "doubtful.csv")
    assert flagged[["row", "column", "line"]].values.tolist() == [["bird 7", "a", "7"]]
    assert doubtful.line.tolist() == ["9"] and doubtful.reason[0].endswith("left as it is, since it is a formula")
    assert float(read(cleaned / "cleaned.csv").ratio[5]) == TRUE.a[5] / TRUE.b[5]


def test_every_other_cell_and_part_is_as_it_was(cleaned):
    before, after = (parts_of((cleaned / name).read_bytes()) for name in ("birds.xlsx", "cleaned.xlsx"))
    sheet, own = "xl/worksheets/sheet1.xml", {"[Content_Types].xml", "xl/workbook.xml", "xl/styles.xml"}
    own |= {sheet, "xl/worksheets/sheet2.xml", "xl/worksheets/_rels/sheet1.xml.rels"}
    assert {name for name in before if before[name] != after[name]} == own and SPARKLINE.encode() in after[sheet]
    old, new = (
        set(re.findall(r'<c r="(\w+)"(.*?)</c>', each[sheet].decode().replace("<f >", "<f>")))
        for each in (before, after)
    )
    assert {name for name, _ in old ^ new} == {"B7", "F7", "G7", "H7", "E11"}
    assert b'fullCalcOnLoad="1"' in after["xl/workbook.xml"]
    formulas, values = (openpyxl.load_workbook(cleaned / "cleaned.xlsx", data_only=each) for each in (False, True))
    assert [formulas["Data"][name].value for name in ("F7", "H7")] == ["=B7/C7", "=GEOMEAN(B7:C7)"]
    assert values["Totals"]["A1"].value == pytest.approx(TRUE.a.sum())
    assert values["Data"]["E11"].number_format == '"$"#,##0.00' and "Was empty" in values["Data"]["E11"].comment.text


def test_the_output_can_be_cleaned_again(cleaned, tmp_path):
    assert run("clean", cleaned / "cleaned.xlsx", "-o", tmp_path) == 0
    assert read(tmp_path / "flagged.csv").empty and read(tmp_path / "cleaned.csv").a.astype(float).equals(TRUE.a)


@pytest.mark.slow
def test_libreoffice_opens_it_and_shows_every_formula_recalculated(cleaned, tmp_path):
    assert repair(tmp_path, as_strict(with_formulas()), f"7,a,{TRUE.a[5] * 10:.0f},{TRUE.a[5]}") == 0
    strict = (tmp_path / "cleaned.xlsx").rename(tmp_path / "strict.xlsx")
    (a, b), saved = TRUE.iloc[5, :2], in_libreoffice(tmp_path, "xlsx", cleaned / "cleaned.xlsx", strict)
    for book in (openpyxl.load_workbook(path, data_only=True) for path in saved):
        assert [cell.value for cell in book["Data"][7][5:8]] == pytest.approx([a / b, a / b + a, (a * b) ** 0.5])
        assert book["Totals"]["A1"].value == pytest.approx(TRUE.a.sum()) and "Was" in book["Data"]["B7"].comment.text
    assert b"Keep this box" in b"".join(parts_of(saved[0].read_bytes()).values())


def test_repair_refuses_to_overwrite_a_formula(tmp_path, capsys):
    assert repair(tmp_path, with_formulas(), f"9,c,{TRUE.c[7] * 10:.0f},50") == 1
    assert "c in bird 9 (row 9) is a formula" in capsys.readouterr().err and not list(tmp_path.glob("cleaned*"))


def test_new_values_are_stored_as_their_columns_are_and_text_stays_text(tmp_path):
    rows = [
        [f"r{i}", Shown(i / 100, "0.0%"), Shown(45000 + i, "yyyy-mm-dd"), i % 2 == 0, Shown(i, "00000"), f"{i}.5 mm"]
        for i in range(2, 9)
    ]
    rows[1][1:5] = [None] * 4
    changes = "3,share,,4.5%", "3,day,,2020-02-29", "3,ok,,True", "3,zip,,00417", "3,size,3.5 mm,7", "4,share,4%,"
    content = workbook([["name", "share", "day", "ok", "zip", "size"], *rows])
    assert repair(tmp_path, content, *changes, "3,name,r3,'=1+1 <b>_x000D_") == 0
    sheet = openpyxl.load_workbook(tmp_path / "cleaned.xlsx").active
    assert [cell.value for cell in sheet[3][1:6]] == [0.045, datetime.datetime(2020, 2, 29), True, 417, "7 mm"]
    assert (sheet["A3"].data_type, sheet["B3"].number_format, sheet["B4"].value) == ("s", "0.0%", None)
    assert repair(tmp_path, (tmp_path / "cleaned.xlsx").read_bytes(), "3,name,=1+1 <b>_x000D_,r3") == 0


def test_merged_cells_part_only_if_their_values_do(tmp_path):
    rows = [["name", "a", "b"], *([f"r{i}", *([1.5 * i, 2.5 * i] if i % 2 == 0 else [])] for i in range(2, 10))]
    merged = [f"{column}{i}:{column}{i + 1}" for column in "BC" for i in (2, 4, 6, 8)]
    assert repair(tmp_path, workbook(rows, merged), "2,a,3,4", "2,b,5,6", "3,b,5,6") == 0
    sheet = openpyxl.load_workbook(tmp_path / "cleaned.xlsx").active
    assert [sheet[name].value for name in ("B2", "B3", "C2")] == [4, 3, 6]
    assert set(merged) - set(map(str, sheet.merged_cells.ranges)) == {"B2:B3"}


def test_earlier_comments_stay_and_macros_keep_their_file_type(tmp_path):
    book = openpyxl.Workbook()
    for row in [["name", "a", "b"], *([f"r{i}", i + 0.5, 2.5] for i in range(2, 9))]:
        book.active.append(row)
    book.active["B2"].comment, book.active["C2"].comment = (openpyxl.comments.Comment(t, "") for t in ("one", "two"))
    book.save(tmp_path / "own.xlsx")
    kinds = "openxmlformats-officedocument.spreadsheetml.sheet.main", "ms-excel.sheet.macroEnabled.main"
    assert repair(tmp_path, retyped((tmp_path / "own.xlsx").read_bytes(), kinds), "2,a,2.5,1", "3,a,3.5,1") == 0
    sheet = openpyxl.load_workbook(tmp_path / "cleaned.xlsm").active
    texts = [sheet[name].comment.text for name in ("B2", "C2", "B3")]
    assert texts == ["one\n\nWas 2.5. Changed on review.", "two", "Was 3.5. Changed on review."]
    (boxes,) = (part for name, part in parts_of((tmp_path / "cleaned.xlsm").read_bytes()).items() if ".vml" in name)
    assert len(set(re.findall(rb"_x0000_s\d+", boxes))) == 3


@pytest.mark.parametrize("kind", ["xls", "ods"])
def test_other_formats_keep_their_sheets_types_and_merges_and_name_what_is_lost(kind, tmp_path, capsys):
    assert repair(tmp_path, (FILES / f"two_sheets.{kind}").read_bytes(), "4,a,4.5,10") == 0
    book = openpyxl.load_workbook(tmp_path / "cleaned.xlsx")
    assert book.sheetnames == ["Data", "Notes"] and book["Notes"]["A1"].value == "keep"
    assert [cell.value for cell in book["Data"][4][1:4]] == [datetime.datetime(2023, 3, 19), True, 10]
    assert list(map(str, book["Data"].merged_cells.ranges)) == ["E2:E3"] and read(tmp_path / "cleaned.csv").b[1] == "5"
    said = capsys.readouterr().out
    assert "but not the formulas, formats" in said
    assert book["Data"]["F4"].value == 20 if kind == "ods" else "cannot be told from values" in said
