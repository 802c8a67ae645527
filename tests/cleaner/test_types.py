"""A frame's own types, through the cleaner and its file."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import cellgmm_jax as cg
from tests.cleaner.tables import related

TRUE = related(9).assign(kind=lambda table: np.where(table.a > 30, "large", "small"), big=lambda table: table.a > 30)
RECORD = {"a": 33.0, "b": 44.5, "c": 56.0, "d": 67.5, "kind": "large", "big": True}
LIBRARIES = {"pandas": lambda table: table, "polars": pl.from_pandas, "arrow": pa.Table.from_pandas}
LIBRARIES["arrow in pandas"] = lambda table: pa.Table.from_pandas(table).to_pandas(types_mapper=pd.ArrowDtype)


@pytest.fixture(scope="module")
def model():
    return cg.CellCleaner().fit(TRUE)


def as_csv(record):
    return io.StringIO(pd.DataFrame([record]).to_csv(index=False))


FORMS = {
    "pandas": lambda record: pd.DataFrame([record]),
    "pandas from CSV": lambda record: pd.read_csv(as_csv(record)),
    "nullable from CSV": lambda record: pd.read_csv(as_csv(record), dtype_backend="numpy_nullable"),
    "arrow in pandas": lambda record: pd.read_csv(as_csv(record), dtype_backend="pyarrow"),
    "polars": lambda record: pl.DataFrame([record]),
    "polars from CSV": lambda record: pl.read_csv(as_csv(record)),
    "arrow": lambda record: pa.Table.from_pylist([record]),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["a", "kind", "big"])
def test_the_empty_cell_of_one_record_gets_its_fitted_kind(model, form, name):
    column = model.transform(FORMS[form](RECORD | {name: None}))[name]
    (value,) = column.to_pylist() if form == "arrow" else column.to_list()
    assert type(value) is type(RECORD[name]) and value == pytest.approx(RECORD[name], abs=1.5)


@pytest.mark.parametrize("library", LIBRARIES)
def test_integers_past_2_to_the_53_keep_their_digits_and_are_not_invented(library):
    random = np.random.default_rng(0)
    account, start = random.integers(16 * 10**17, 17 * 10**17, (2, 400))
    end = start + random.integers(10**12, 10**13, 400)
    table = TRUE.assign(holder=pd.array([None, *account[1:]], "Int64"), start=start, end=pd.array(end, "Int64"))
    table.loc[3, "end"], table.loc[4, "end"] = end[3] // 1000, None
    model = cg.CellCleaner().fit(given := LIBRARIES[library](table))
    cleaned = pa.table(model.transform(given)).to_pydict()
    assert cleaned["holder"] == [None, *account[1:]] == model.imputed_[:, 6].tolist()
    assert cleaned["end"][3] == pytest.approx(end[3], rel=0.01) and cleaned["end"][4:] == [None, *end[5:]]
    assert model.flagged_cells().value.tolist() == [end[3] // 1000]
    assert model.set_output(transform="pandas").transform(given).holder[1:].tolist() == account[1:].tolist()


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_column_of_decimals_gets_decimals(model, library):
    cells = [Decimal(f"{value:.2f}") for value in TRUE.a]
    table = LIBRARIES[library](TRUE.assign(a=[None, cells[1] * 10, *cells[2:]]))
    column = model.transform(table)["a"]
    cleaned = column.to_pylist() if library == "arrow" else column.to_list()
    assert cleaned[1:] == cells[1:] and {(type(each), each.as_tuple().exponent) for each in cleaned} == {(Decimal, -2)}


@pytest.mark.parametrize("library", ["polars", "arrow"])
def test_set_output_keeps_the_types_and_is_saved(library, tmp_path):
    cg.CellCleaner().set_output(transform="pandas").fit(TRUE).save(tmp_path / "m.npz")
    pd.testing.assert_frame_equal(cg.load(tmp_path / "m.npz").transform(LIBRARIES[library](TRUE)), TRUE)


def test_levels_names_and_options_of_any_class_come_back_from_a_file(tmp_path):
    days = pd.date_range("2020", periods=400, tz="Europe/Paris")
    table = TRUE.assign(
        kind=pd.cut(TRUE.a, [0, 30, 99]), day=days, month=days.tz_localize(None).to_period("M")
    ).set_axis(days)
    model = cg.CellCleaner(columns={"a", "b", "kind"}, fill=table.columns).fit(table)
    model.save(tmp_path / "m.npz")
    loaded, gappy = cg.load(tmp_path / "m.npz"), table.assign(kind=table.kind.mask(table.a > 33))
    assert loaded.columns == model.columns and loaded.fill.equals(table.columns)
    assert loaded.transform(gappy).equals(table) and (loaded.imputed_ == model.imputed_).all()
    assert loaded.fit(table).flagged_cells(table.assign(b=-table.b)[:1]).row.tolist() == [days[0]]


def test_rows_with_no_modelled_value_dates_and_identifiers_are_never_filled():
    table = TRUE.drop(columns="big").assign(
        day=np.resize([20220131.0, 20220228], 400), site=np.resize(["S001", "S002"], 400)
    )
    table.loc[0], table.loc[1], table.loc[2, ["a", "day", "site"]] = np.nan, np.nan, np.nan
    table.loc[1, "kind"] = "Second site"
    model = cg.CellCleaner(columns=list(table)).fit(table)
    assert model.transform(table).isna().sum(axis=1)[:3].tolist() == [7, 6, 2]
    assert "dates or identifiers: day, site." in model.summary() and "2 row(s) have no modelled" in model.summary()


def test_a_year_is_filled_only_if_all_gaps_are_asked_for():
    table = TRUE.assign(year=(1970 + TRUE.a).round().mask(TRUE.index == 0))
    model = cg.CellCleaner().fit(table)
    assert model.transform(table).year[0] == pytest.approx(1970 + TRUE.a[0], abs=1)
    assert np.isnan(model.set_params(fill="applicable").transform(table).year[0])
