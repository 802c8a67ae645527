import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cellgmm_jax as cg
from tests.cleaner.tables import accounts, cells, related

TOTAL = "total = wages + materials + other"


def gaps(table):
    return table.total - table.wages - table.materials - table.other


@pytest.fixture(scope="module")
def fitted():
    return cg.CellCleaner().fit(accounts(0))


def test_a_broken_total_points_to_its_cell_and_gives_the_repair():
    true = accounts(1)
    table, row = true.copy(), int(np.argmax(true.wages // 10 % 10 > true.wages % 10 + 5))
    table.loc[row, "wages"] -= 9 * (true.wages[row] // 10 % 10 - true.wages[row] % 10)  # its last digits change places
    table.loc[200, "total"] += 3000
    table.loc[201, "materials"] += 4000
    model = cg.CellCleaner().fit(table)
    pd.testing.assert_frame_equal(model.transform(table), true)
    assert model.flagged_cells().reason.str.contains(f"since {TOTAL}", regex=False).all() and TOTAL in model.summary()


def test_a_small_gap_is_doubtful_since_any_cell_may_be_to_blame(fitted):
    table = accounts(2, 3).assign(total=lambda table: table.total + [0, 7, 0])
    assert not fitted.flag(table).any() and fitted.doubtful_cells(table).row.tolist() == [1]


def test_a_cell_that_satisfies_a_total_is_never_changed_alone(fitted):
    table = accounts(3, 200)
    table.loc[::10, "other"] = (table.other[::10] * np.geomspace(0.001, 30, 20)).round()
    table["total"] -= gaps(table)
    assert 1 not in fitted.flag(table)[:, :4].sum(1) and not gaps(fitted.transform(table)).any()
    assert fitted.doubtful_cells(table).reason.str.endswith(f"it satisfies {TOTAL}").any()


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_missing_cells_are_filled_and_drawn_so_that_the_total_holds(fitted, seed):
    true = accounts(seed, 30)
    hidden = (np.random.default_rng(seed).random(true.shape) < 0.25) & (true.columns != "staff")
    cleaned, is_alone = fitted.transform(true.mask(hidden)), hidden.sum(1) == 1
    assert not gaps(cleaned).any() and cleaned[is_alone].equals(true[is_alone])
    drawn = pd.DataFrame(fitted.sample_imputations(true.mask(hidden), 1)[0], columns=true.columns)
    assert drawn[is_alone].equals(true[is_alone]) and np.mean(gaps(drawn) == 0) > 0.8


def test_a_ratio_of_rounded_numbers_is_found_in_spite_of_errors_and_gaps():
    random = np.random.default_rng(4)
    height, weight = random.normal(170, 9, 400).round(), random.lognormal(4.3, 0.15, 400).round(1)
    true = pd.DataFrame({"height": height, "weight": weight, "bmi": (1e4 * weight / height**2).round(2)})
    table = true.mask(np.arange(400)[:, None] % 10 == np.arange(3))
    table.loc[[3, 13, 23], "weight"] *= 10
    model = cg.CellCleaner().fit(table)
    assert "weight = 0.0001 × height^2 × bmi" in model.summary()
    np.testing.assert_allclose(model.transform(table), true, rtol=0.008)


def test_a_part_that_is_nearly_always_0_belongs_to_its_total():
    table = accounts(5, 3000).assign(fines=np.where(np.arange(3000) % 500 == 7, np.arange(3000), 0))
    model = cg.CellCleaner().fit(table.assign(total=table.total + table.fines))
    assert f"{TOTAL} + fines" in model.summary() and not model.flagged_.any()


def test_gaps_of_one_sign_are_a_part_that_the_table_lacks():
    table = accounts(6, 1000).assign(total=lambda table: table.total + 45 * (table.index < 20))
    model = cg.CellCleaner().fit(table)
    assert not model.flagged_.any() and {row for row, _ in cells(model.doubtful_, table)} >= set(range(20))


def test_a_total_that_new_rows_define_otherwise_has_shifted(fitted):
    table = accounts(7, 100).assign(total=lambda table: (1.02 * table.total).round())
    with pytest.warns(UserWarning, match="total has shifted .* 2% above"):
        pd.testing.assert_frame_equal(fitted.transform(table), table)


def test_a_close_fit_is_no_exact_relation():
    table = related(8).assign(
        e=lambda table: (table.a + table.b + np.random.default_rng(8).normal(0, 0.4, 400)).round(1)
    )
    assert "exact" not in cg.CellCleaner().fit(table).summary()
