import numpy as np
import pytest

from cellgmm_jax.tables.dataset import Reading, load_dataset
from cellgmm_jax.tables.workbooks.number_formats import style_of
from tests.support import ROOT
from tests.tables.books import Formula, Shown, as_strict, in_libreoffice, workbook


def load(name):
    return load_dataset(ROOT / "tests/data/files" / name, Reading())


@pytest.mark.parametrize(
    ("name", "columns"),
    [("hidden_sheet_first.xlsx", "uv"), ("far_formatted_cell.xlsx", "ab"), ("chart_sheet.xlsx", "ab")],
)
def test_the_visible_table_is_read_and_no_more(name, columns):
    assert load(name).names == ["name", *columns]


def test_covered_cells_take_the_merged_value():
    data = load("merged_cells.xlsx")
    assert not any(np.isnan(each.column.values).any() for each in data.columns) and "merged" in data.notes[-1]


def test_percentages_share_one_scale_and_leading_zeros_are_kept():
    data = load("number_formats.xlsx")
    (shares,) = (each.column.values for each in data.columns if each.style.suffix == "%")
    assert shares.min() > 1 and "00014" in [cell for cells in data.sheet.cells for cell in cells.to_pylist()]


def test_one_unit_is_read_and_rows_of_units_or_totals_are_set_aside():
    length = load("units_in_cells.csv").named("length")
    assert length.column.values[0] == 50.6 and length.style.write(7.0) == "7.0 mm"
    units, totals = load("units_row.csv"), load("total_row.csv")
    assert units.lines[0] == 3 and totals.lines[-1] == totals.sheet.lines[-1] - 1


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "book").write_bytes(content)
        return load_dataset(tmp_path / "book", Reading())

    return read


RECORDS = [[f"bird {i}", 1.5 + i, 2.25 * i, 7.5 - i, 0.5 * i] for i in range(6)]


def test_a_strict_workbook_padded_formats_and_escapes_are_read_as_excel_shows_them(read):
    rows = [
        ["name", "a", "b"],
        *([f"one_x000D_\n{i}_x005F_x000D_", Shown(i + 0.5, "#,##0.0_%"), 2.5] for i in range(6)),
    ]
    data = read(as_strict(workbook(rows)))
    assert data.named("a").column.values[1] == 1.5 and data.typed("name", [0]) == ["one\r\n0_x000D_"]


@pytest.mark.parametrize(
    ("top", "second", "merged", "names"),
    [
        (["Bird", "Sizes"], ["name", *"abcd"], ["B1:E1"], ["name", *"abcd"]),
        (["name", "Sizes"], [None, *"abcd"], ["A1:A2", "B1:E1"], ["name", *"abcd"]),
        (["name", *["Sizes"] * 4], [None, *"abcd"], [], ["name", *"abcd"]),
        (["name", "L", None, "R"], [None, *"abab"], ["B1:C1", "D1:E1"], ["name", "L a", "L b", "R a", "R b"]),
        (["name", *"abcd"], [None, "mm", "g", "s", "K"], [], ["name", *"abcd"]),
    ],
)
def test_a_header_of_two_rows(read, top, second, merged, names):
    data = read(workbook([top, second, *RECORDS], merged))
    assert data.names == names and data.lines[0] == 3 and data.columns[1].column.values[0] == 1.5


@pytest.mark.parametrize("text", ["B{0}+C{0}", "GEOMEAN(B{0},2)"])
def test_zeros_that_stand_in_for_values_are_refused_but_real_ones_are_not(read, text):
    def book(text):
        rows = [[*row[:3], Formula(text.format(i), 0)] for i, row in enumerate(RECORDS, 2)]
        return workbook([["name", *"abc"], *rows], settings='<calcPr calcId="124519" fullCalcOnLoad="1"/>')

    with pytest.raises(ValueError, match="Cell D2 .* no stored value"):
        read(book(text))
    assert not read(book("B{0}-B{0}")).named("c").column.values.any()


@pytest.mark.slow
def test_an_ods_formula_that_gives_an_error_or_empty_text_is_read_as_in_xlsx(read, tmp_path):
    rows = [list(row[:3]) for row in RECORDS]
    rows[0][1], rows[1][1] = Formula("1/0", None), Formula('IF(TRUE,"",1)', None)
    (tmp_path / "typed.xlsx").write_bytes(workbook([["name", "a", "b"], *rows]))
    for kind in "xlsx", "ods":
        (saved,) = in_libreoffice(tmp_path, kind, tmp_path / "typed.xlsx")
        data = read(saved.read_bytes())
        np.testing.assert_array_equal(data.named("a").column.values, [np.nan, np.nan, *(row[1] for row in rows[2:])])
        assert data.typed("a", np.arange(2)) == ["#DIV/0!", ""]


def test_formulas_that_repeat_other_cells_are_left_out(read):
    rows = [
        [
            *row[:2],
            Formula(f"B{i}*2", 1.5),
            Formula(f"Raw!A{i}*Raw!$B$1", 2.5),
            Formula(f"Raw!A{i}/2", 3.5),
            Formula(f"Raw!C{i}*Raw!$B$1", 2.5),
        ]
        for i, row in enumerate(RECORDS, 2)
    ]
    rows[3][1], rows[4][2] = Formula("B4", 3.5), 9.5
    data = read(workbook([["name", *"abcde"], *rows], others={"Raw": [[1]]}))
    assert [each.column.kind for each in data.columns[1:]] == ["numbers", "formulas", "numbers", "formulas", "numbers"]
    assert np.isnan(data.named("a").column.values).tolist() == [False] * 3 + [True] + [False] * 2
    assert "b is mostly formulas, but has typed values in row 6." in data.notes


@pytest.mark.parametrize(
    ("code", "value", "shown"),
    [
        ("0.00", 2.675, "2.68"),
        ("0.0#", 2.5, "2.5"),
        ("0.0", 0.004, "0.004"),
        ('"$"#,##0.00_);[Red]("$"#,##0.00)', 1234.5, "$1,234.50"),
        ("#,##0\\ [$€-407]", -1234567.4, "-1,234,567 €"),
        ('0.0 "mm"', 7.0, "7.0 mm"),
        ("0.0%", 41.26, "41.3%"),
    ],
)
def test_a_number_shows_as_its_format_says(code, value, shown):
    assert (
        style_of(code).show(value) == shown and style_of("0.00E+00") is style_of("#,##0,") is style_of("# ?/?") is None
    )


def test_a_formula_may_repeat_the_table_by_way_of_another_sheet(read):
    rows = [[*row[:3], Formula(f"Work!A{i}", 2 * row[1])] for i, row in enumerate(RECORDS, 1)]
    work = [[Formula(f"2*Data!B{i}", 2 * row[1])] for i, row in enumerate(RECORDS, 2)]
    assert read(workbook([["name", *"abc"], *rows], others={"Work": work})).named("c").column.kind == "formulas"
