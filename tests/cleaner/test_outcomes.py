"""Repaired, doubtful or right: slips that rows share, flags that pile up, labels, blanks and shifts."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import cellgmm_jax as cg
from experiments import natural_tables
from tests.cleaner.tables import cells, lab, related
from tests.support import or_skip


@pytest.fixture(scope="module")
def fitted():
    return cg.CellCleaner().fit(related(0))


def test_a_long_tail_is_doubtful_and_left_but_a_cell_far_beyond_it_is_repaired():
    table, random = related(1), np.random.default_rng(1)
    table.loc[:39, "d"] -= np.geomspace(4, 40, 40).round(1) * random.uniform(0.9, 1.1, 40).round(1)
    table.loc[99, "d"] = 3456.7
    model = cg.CellCleaner().fit(table)
    doubtful = model.doubtful_cells()
    assert cells(model.flagged_, table) == [(99, "d")] and len(doubtful) == model.doubtful_.sum() > 15
    assert list(doubtful) == list(model.flagged_cells()) and doubtful.reason.str.contains("left as it is, since").all()
    pd.testing.assert_frame_equal(model.transform(table).drop(99), table.drop(99))
    assert f"\n1 cell repaired (0.06%): 1 in d\n{len(doubtful)} cells doubtful" in model.summary()


def test_as_many_errors_in_every_column_are_repaired():
    table = related(1)
    wrong = (np.arange(400)[:, None] // 20 == np.arange(4)) * np.linspace(20, 60, 400)[:, None]
    model = cg.CellCleaner().fit(table + wrong)
    assert model.flagged_[wrong > 0].mean() > 0.95 and model.flagged_[wrong == 0].mean() < 0.005


@pytest.mark.parametrize(("factor", "slip"), [(-1, "wrong sign"), (1000, "1,000 times too large")])
def test_a_slip_that_many_whole_rows_share_is_repaired(factor, slip):
    true = related(2)
    table = true.copy()
    table.loc[:29, ["a", "b", "c"]] *= factor
    model = cg.CellCleaner().fit(table)
    pd.testing.assert_frame_equal(model.transform(table), true)
    assert model.flagged_cells().reason.str.endswith(f"{slip}, like 89 other cells").all()
    pd.testing.assert_frame_equal(model.transform(table[:1]), true[:1])


def test_lone_zeros_are_repaired_unless_a_label_explains_them():
    table, is_zero = related(3), np.arange(400) < 12
    table.loc[is_zero, "a"] = 0
    model = cg.CellCleaner().fit(table)
    assert (model.flagged_[:, 0] == is_zero).all() and set(model.flagged_cells().slip) == {"0 for a missing value"}
    assert not cg.CellCleaner().fit(table.assign(garage=np.where(is_zero, "none", "brick"))).flagged_.any()


def test_zeros_too_many_to_judge_are_named():
    table = related(3)
    table.loc[:150, "a"] = 0
    model = cg.CellCleaner().fit(table)
    assert not model.flagged_.any() and "a: 151 cells are 0, far below its other values" in model.summary()


def test_minus_1_in_a_short_scale_is_no_code_for_missing():
    opinion, children = np.resize([-1, 0, 1, 1], 400), np.resize([-1, *range(7)], 400)
    flagged = cg.CellCleaner().fit(related(4).assign(opinion=opinion, children=children)).flagged_
    assert not flagged[:, 4].any() and (flagged[:, 5] == (children < 0)).all()


def test_an_outcome_that_is_only_unlikely_is_not_repaired():
    table, random = related(5, 2000), np.random.default_rng(5)
    died = (table.a - 30 + random.standard_t(2, 2000) / 4 > 0) ^ (np.arange(2000) < 10)
    model = cg.CellCleaner().fit(table.assign(died=died))
    assert not model.flagged_.any() and model.doubtful_[:, 4].sum() > 5


def test_a_number_in_a_row_of_a_rare_kind_is_doubtful_and_its_blanks_stay():
    table = related(6).assign(fuel=np.resize(["petrol", "diesel"], 400))
    table.loc[0, ["fuel", "a", "b"]], table.loc[9, "a"] = ("electric", 300.0, np.nan), 300.0
    model = cg.CellCleaner(fill="applicable").fit(table)
    assert cells(model.flagged_, table) == [(9, "a")] and np.isnan(model.transform(table).b[0])
    assert model.doubtful_cells().reason[0].endswith("since few rows have fuel electric")


def test_a_small_table_repairs_only_a_plain_error():
    table = related(7, 22)
    table.loc[3, "a"] += 7
    assert cells(cg.CellCleaner().fit(table).doubtful_, table) == [(3, "a")]
    table.loc[3, "a"] = 999.9
    assert cells(cg.CellCleaner().fit(table).flagged_, table) == [(3, "a")]


def test_a_label_sets_the_scale_of_a_long_table(tmp_path):
    true = lab(8)
    table, (wrong, gaps, nameless) = (
        true.copy(),
        np.transpose([rows[:3] for rows in true.groupby("test").groups.values()]),
    )
    table.loc[wrong, "value"] *= 10
    table.loc[gaps, "value"], table.loc[nameless, "test"] = np.nan, None
    mislabelled = true.index[true.test == "sodium"][-1]
    table.loc[mislabelled, "test"] = "pH"
    cg.CellCleaner().fit(table).save(tmp_path / "model.npz")
    model = cg.load(tmp_path / "model.npz")
    cleaned = model.transform(table)
    assert cells(model.flagged_, table) == [(row, "value") for row in sorted(wrong)]
    assert cells(model.doubtful_, table) == [(mislabelled, "value")] and cleaned.test[nameless].equals(
        true.test[nameless]
    )
    np.testing.assert_allclose(cleaned.value[wrong], true.value[wrong])
    np.testing.assert_allclose(cleaned.value[gaps], true.groupby("test").value.median(), rtol=0.1)
    np.testing.assert_allclose(
        model.sample_imputations()[:, gaps, 3].astype(float).mean(0), cleaned.value[gaps], rtol=0.3
    )


@pytest.mark.parametrize(
    ("fill", "a", "packs"), [(True, 0, 0), (False, 5, 203), ("applicable", 0, 200), (["a"], 0, 203), ([4], 5, 0)]
)
def test_fill_chooses_the_gaps(fill, a, packs):
    table = related(9).assign(
        packs=lambda t: t.b.where(t.index % 2 == 0) + t.index % 7, smoker=np.resize(["yes", "never"], 400)
    )
    table.loc[:4, "a"] = table.loc[[10, 12, 14], "packs"] = np.nan
    model = cg.CellCleaner(fill=fill).fit(table)
    assert model.transform(table).isna().sum()[["a", "packs"]].tolist() == [a, packs]
    assert pd.isna(model.imputed_).sum() == a + packs and f"\n{a + packs} cells left blank" in model.summary()
    assert f"\n{208 - a - packs} cells filled" in model.summary()


@pytest.mark.parametrize(
    ("change", "words"),
    [(lambda a: a * 1.2, "20% above"), (lambda a: a - 15, "15 below"), (lambda a: a * 1000, "1000 times")],
)
def test_a_column_that_has_shifted_is_left_and_named(fitted, change, words):
    true = related(10).assign(a=lambda table: change(table.a))
    table = true.copy()
    table.loc[0, "a"], table.loc[1, "b"] = np.nan, 10 * true.b[1]
    with pytest.warns(UserWarning, match="^a has shifted since the fit") as heard:
        cleaned, doubtful = fitted.transform(table), fitted.doubtful_cells(table)
    size, way = re.search(r"typically ([\d.]+)(\D+) what", str(heard[0].message)).groups()
    assert float(size) == pytest.approx(float(re.match(r"\d+", words)[0]), rel=0.06) and words.endswith(way)
    pd.testing.assert_frame_equal(cleaned[1:], true[1:])
    assert cleaned.a[0] == pytest.approx(true.a[0], rel=0.15) and (doubtful.column == "a").sum() > 300


def test_new_rows_like_the_old_give_no_warning_and_their_pile_ups_are_doubtful(fitted):
    table = related(11)
    table.loc[:39, "a"] += np.linspace(6, 20, 40)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not fitted.flag(table).any() and len(fitted.doubtful_cells(table)) > 35


def test_a_reason_gives_the_value_that_is_written_and_no_other(fitted):
    table = related(12, 4)
    table.loc[0, "a"], table.loc[1, "b"], table.loc[2, "c"] = 10 * table.a[0], 77.7, np.inf
    listed, cleaned = fitted.flagged_cells(table), fitted.transform(table)
    assert len(listed) == 3
    for cell in listed.itertuples():
        (stated,) = re.findall(r"(?:expected|perhaps)(?: about)? ([\d.]*\d)", cell.reason)
        assert float(stated) == cell.expected == cleaned.loc[cell.row, cell.column]


WANTED = {"davis": (2, 0), "hills": (1, 0), "credit_cards": (7, 3), "old_maps": (60, 2), "zeros_for_missing": (15, 3)}
WANTED_OF_WIDE = {"boston": (0, 8), "colon": (10, 8), "diamonds": (37, 110), "ames": (1, 120), "weather": (1, 10)}


@pytest.mark.parametrize("name", [*WANTED, *(pytest.param(name, marks=pytest.mark.slow) for name in WANTED_OF_WIDE)])
def test_natural_errors_are_repaired_and_little_else(name):
    (frame, wrong), (found, others) = or_skip(natural_tables.TABLES[name].make), (WANTED | WANTED_OF_WIDE)[name]
    flagged = cg.CellCleaner().fit(frame).flagged_
    assert flagged[wrong].sum() >= found and flagged[~wrong].sum() <= others
