import numpy as np
import pytest

from cellgmm_jax.tables.dataset import Reading, load_dataset
from tests.support import ROOT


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
