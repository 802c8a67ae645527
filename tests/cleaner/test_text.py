"""Mistyped levels, and numbers that end in %."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cellgmm_jax as cg
from cellgmm_jax.cleaner.spelling import is_one_keystroke, misspellings
from cellgmm_jax.tables.columns import Column, Kind
from tests.cleaner.tables import related


@given(st.text("abc", max_size=4), st.text("abc", max_size=4))
def test_one_keystroke_is_one_edit_or_one_swap(first, second):
    splits = [(first[:k], first[k:]) for k in range(len(first) + 1)]
    edits = {a + c + b[drop:] for a, b in splits for c in ("", *"abc") for drop in (0, 1)}
    edits |= {a + b[1::-1] + b[2:] for a, b in splits}
    assert is_one_keystroke(first, second) == (second in edits - {first})


@pytest.mark.parametrize(
    ("common", "rare", "is_typo"),
    [
        (["yes", "no"], "yxs", True),
        (["yes", "no"], "np", True),
        (["female", "male"], "femael", True),
        (["type A", "type B"], "type C", False),
        (["stage II", "benign"], "stage III", False),
        (["room 101", "hall"], "room 102", False),
        (["NY", "CA"], "NJ", False),
        (["GasA", "GasW"], "GasX", False),
    ],
)
def test_a_rare_level_is_a_typing_error_unless_the_levels_are_codes(common, rare, is_typo):
    column = Column(name="x", kind=Kind.LABELS, values=np.zeros(0), levels=[*common, rare])
    assert [each.rare for each in misspellings(column, np.array([100, 80, 2]))] == [2] * is_typo


def test_a_mistyped_level_is_doubtful_with_its_suggestion_in_old_and_new_rows():
    table = related(0).assign(paid=["yxs", *np.resize(["yes", "no"], 399)])
    model = cg.CellCleaner().fit(table)
    for given_rows, value in ((table, "yxs"), (table[:1].assign(paid="yse"), "yse")):
        (cell,) = model.doubtful_cells(given_rows).itertuples()
        assert (cell.row, cell.value, cell.expected, cell.suggestion) == (0, value, "yes", "yes")
        pd.testing.assert_frame_equal(model.transform(given_rows), given_rows)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("unit", [1, 100])
def test_a_column_with_some_cells_in_percent_is_numbers_and_they_are_named(kind, unit):
    true = related(1)
    typed = [f"{value}%" if row in (5, 50) else f"{value / unit:g}" for row, value in enumerate(true.a)]
    table = kind(true.assign(a=[f"{10 * true.a[0] / unit:g}", *typed[1:]]))
    model = cg.CellCleaner().fit(table)
    assert list(model.transform(table)["a"]) == typed == model.imputed_[:, 0].tolist()
    assert "a: 2 cell(s) end in %, unlike the others, and were read as numbers: row 5, row 50." in model.summary()
    assert not model.flag(table[5:6]).any()
