"""Dates, identifiers, labels that look missing, and the columns that name rows."""

import numpy as np
import pandas as pd
import pytest

from cellgmm_jax.tables.dataset import Reading, load_dataset
from cellgmm_jax.tables.frames import read_frame
from cellgmm_jax.tables.meanings import is_never_filled, why_dates
from tests.cleaner.tables import related, visits

RANDOM = np.random.default_rng(0)
DAYS = pd.Series(pd.Timestamp("2021-01-01") + pd.to_timedelta(RANDOM.integers(0, 900 * 86400, 60), "s"))
FORMATS = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%y",
    "%d.%m.%Y",
    "%d %b %Y",
    "%d-%b-%y",
    "%d%b%Y",
    "%B %d, %Y",
    "%a, %d %b %Y %H:%M:%S GMT",
    "%A %d %B %Y",
    "%d %b",
    "%b-%y",
    "%B %Y",
    "%Y-%m",
    "%m/%Y",
    "%Y-W%W",
    "%YM%m",
    "%Y-%m-%dT%H:%M:%S+01:00",
    "%I:%M %p",
    "%H:%M",
    "%Y%m%d",
    "%d%m%Y",
    "%Y%m",
    "%Y%m%d%H%M%S",
    "%d. März %Y",
    "%d de enero de %Y",
    "%Y年%m月%d日",
]


@pytest.fixture
def read(tmp_path):
    def read(table, **flags):
        table.to_csv(tmp_path / "t.csv", index=False)
        return load_dataset(tmp_path / "t.csv", Reading(**flags))

    return read


def is_left_blank(name, values):
    columns = read_frame(related(0, len(values)).assign(**{name: values})).columns
    return is_never_filled(columns[-1], columns)


@pytest.mark.parametrize("form", FORMATS)
def test_a_date_however_it_is_written(read, form):
    assert why_dates(read(related(0, 60).assign(x=DAYS.dt.strftime(form))).named("x").column)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("x", DAYS.dt.to_period("Q").astype(str)),
        ("x", np.resize([20220131, 20220228], 60)),
        ("sold on date", RANDOM.integers(44000, 45000, 60)),
        ("joined", RANDOM.integers(44000, 45000, 60)),
        ("x", RANDOM.integers(40000, 46000, 60)),
        ("visitDate", RANDOM.integers(9000, 12000, 60)),
        ("created_at", RANDOM.integers(16 * 10**8, 17 * 10**8, 60)),
        ("dep_time", 100 * RANDOM.integers(5, 24, 60) + RANDOM.integers(0, 60, 60)),
        ("account", RANDOM.integers(10**4, 10**5, 60)),
        ("x", RANDOM.integers(10**6, 10**7, 60)),
        ("x", np.resize(["P001", "P002", "P003"], 60)),
        ("site_id", np.resize([1, 2, 3], 60)),
    ],
)
def test_other_dates_and_identifiers_are_never_filled(name, values):
    assert is_left_blank(name, values)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("price", 1000 * RANDOM.integers(100, 999, 60)),
        ("population", (related(0, 60).a * 1_234_567).round()),
        ("employed", RANDOM.integers(20000, 60000, 60)),
        ("number", RANDOM.integers(1, 400, 60)),
        ("candidates", RANDOM.integers(1, 4000, 60)),
        ("time", RANDOM.integers(1, 900, 60)),
        ("doors", np.resize([2, 3, 4], 60)),
        ("age", np.resize(["18-25", "26-40", "41-65"], 60)),
        ("engine", np.resize(["V6", "V8", "W12", "Mark 2"], 60)),
    ],
)
def test_amounts_and_labels_that_resemble_them_are_filled(name, values):
    assert not is_left_blank(name, values)


@pytest.mark.parametrize(
    ("labels", "gap", "is_label"),
    [
        (["EU"] * 39 + ["NA"], "NA", True),
        (["Ca", "K", "Mg"] * 13 + ["Na"], "", True),
        (["gravel", "NA"] * 20, "", True),
        (["male"] * 38 + ["", "NA"], "", True),
        (["male", "NA"] * 20, "NA", False),
        (["M", "F", "F"] * 13 + ["NA"], "", False),
        (["2020-01-31", "NA"] * 20, "", False),
        (["male", "?"] * 20, "", False),
        (["male", "NULL"] * 20, "", False),
    ],
)
def test_a_word_such_as_na_is_a_label_unless_the_file_shows_that_it_is_missing(read, labels, gap, is_label):
    table = related(0, 40).assign(a=[gap, *range(39)], x=labels)
    assert (labels[-1] in read(table).named("x").column.levels) == is_label
    assert labels[-1] in read(table, missing=[]).named("x").column.levels
    assert labels[-1] not in read(table, missing=[labels[-1]]).named("x").column.levels


def test_rows_are_named_by_what_tells_them_apart(read):
    panel, names = visits(0), [f"shop {i}" for i in range(360)]
    assert read(panel.iloc[:, ::-1]).row_names[7] == "visit 2, P001"
    assert read(panel.assign(patient=panel.index // 6 + 1)).row_names[7] == "patient 2, visit 2"
    assert read(panel.drop(columns="visit")).row_names[7] == "P001"
    assert read(panel[["sex", "height"]].assign(no=range(360), name=names)).row_names[7] == "shop 7"
    assert read(panel[["sex", "height"]].assign(order_id=3 * panel.index + 100)).row_names[7] == "order_id 121"
    assert read(panel[["sex", "height"]].assign(note=[f"{'so ' * 30}{i}" for i in names])).row_names[7] == 9


def test_a_record_with_line_breaks_is_one_row_of_the_sheet(read):
    data = read(related(0, 5).assign(note="one\ntwo").rename(columns={"a": "a\nin mm"}))
    assert data.lines.tolist() == [2, 3, 4, 5, 6]


def test_a_text_file_may_begin_like_parquet(read):
    assert read(pd.DataFrame({"PAR1": [1.5, 3.5], "PAR2": [2.5, 4.5]})).named("PAR2").column.values[1] == 4.5
