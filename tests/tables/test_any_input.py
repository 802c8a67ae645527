"""Any file gives a table or a one-line error, and what is read is written back as it was."""

import csv
import io
import zipfile

import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import cellgmm_jax as cg
from cellgmm_jax.tables.dataset import Reading, load_dataset
from cellgmm_jax.tables.writing import write_csv
from tests.support import ROOT

FILES = ROOT / "tests/data/files"
SOUND = {
    "csv": (FILES / "passed_through.csv").read_bytes(),
    "xlsx": (FILES / "merged_cells.xlsx").read_bytes(),
    "parquet": pd.read_csv(FILES / "total_row.csv").to_parquet(),
}
damage = st.lists(
    st.tuples(
        st.floats(0, 1), st.integers(0, 9), st.binary(max_size=4) | st.sampled_from([b'"', b"\n", b"9999", b";"])
    ),
    min_size=1,
    max_size=4,
)
cells = st.text(' 0123456789.,-+%$()eE"\n\tamµ٣²', max_size=7) | st.sampled_from(
    ["NA", "inf", "1e999", "1,234", "Total"]
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("any") / "file"


def damaged(content, changes):
    for place, length, new in changes:
        content = content[: (at := int(place * len(content)))] + new + content[at + length :]
    return content


def damaged_inside(content, entry, changes):
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(buffer := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, damaged(old.read(name), changes) if entry in name else old.read(name))
    return buffer.getvalue()


def assert_table_or_error(path, content):
    """Returns the table's columns by name, or None if it was refused."""
    path.write_bytes(content)
    try:
        data = load_dataset(path, Reading())
    except ValueError as error:
        assert type(error) is ValueError and str(error).endswith(".")  # one of ours, which say what to do
    else:
        assert all(len(each.column.values) == len(data.rows) == len(data.row_names) for each in data.columns)
        return {each.column.name: each.column.values for each in data.columns}


@given(st.lists(st.tuples(st.integers(-99, 99), st.integers(0, 999)), min_size=2, max_size=8), st.sampled_from(",;\t"))
def test_a_plain_table_is_never_refused(path, rows, delimiter):
    text = "\n".join([f"a{delimiter}b", *(f"{a}{delimiter}{b}.5" for a, b in rows)])
    table = assert_table_or_error(path, text.encode())
    assert list(zip(table["a"], table["b"] - 0.5, strict=True)) == rows


@pytest.mark.parametrize("kind", SOUND)
@settings(max_examples=100)
@given(changes=damage)
@example(changes=[])
def test_a_damaged_file(path, kind, changes):
    content = damaged(SOUND[kind], changes)
    assert assert_table_or_error(path, content) or content != SOUND[kind]


@settings(max_examples=100)
@given(st.sampled_from(["sheet1", "workbook", "styles"]), damage)
@example("sheet1", [])
def test_a_workbook_damaged_inside(path, entry, changes):
    assert assert_table_or_error(path, damaged_inside(SOUND["xlsx"], entry, changes)) or changes


@settings(max_examples=200)
@given(st.lists(st.lists(cells, max_size=4), max_size=8), st.sampled_from(",;\t"))
def test_any_text(path, rows, delimiter):
    assert_table_or_error(path, "\n".join(map(delimiter.join, rows)).encode())


@settings(max_examples=100)
@given(st.lists(st.tuples(cells, cells), min_size=1, max_size=8))
def test_cells_survive_a_round_trip(path, pairs):
    rows = [["name", "a", "b"], *([f"r{i}", *pair] for i, pair in enumerate(pairs))]
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, quoting=csv.QUOTE_ALL).writerows(rows)
    sheet = load_dataset(path, Reading(delimiter=",", header=1, decimal=".")).sheet
    write_csv(path, sheet.header, sheet.cells)
    with path.open(newline="", encoding="utf-8") as file:
        written = list(csv.reader(file))
    for before, after in zip(sum(rows, []), sum(written, []), strict=True):
        assert after == before or (before[0] in "+-\t" and after == f"'{before}")


@pytest.mark.parametrize("name", ["version1_CellGMM", "version2_CellCleaner"])
@settings(max_examples=60)
@given(entry=st.sampled_from(["", "header", "x.npy", "means", "columns"]), changes=damage)
@example(entry="header", changes=[])
def test_a_damaged_model(path, name, entry, changes):
    content = (ROOT / f"tests/data/{name}.npz").read_bytes()
    path.write_bytes(damaged_inside(content, entry, changes) if entry else damaged(content, changes))
    try:
        model = cg.load(path)
    except ValueError as error:
        assert changes and str(path) in str(error)
    else:
        assert len(model.flagged_cells()) == model.flagged_.sum()
