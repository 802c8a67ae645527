import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cellgmm_jax as cg
from cellgmm_jax.cleaner.evidence.series import Keys, arranged
from cellgmm_jax.cleaner.subjects import times_of
from cellgmm_jax.tables.frames import read_frame
from tests.cleaner.tables import cells, related, visits
from tests.support import machine_parts

KEYS = {"groups": "patient", "order": "visit"}
TRUE = visits(0)


@pytest.fixture(scope="module")
def spoilt():
    """Each wrong value is usual for its column."""
    table = TRUE.copy()
    table.loc[8, "height"] += 15 * np.sign(170.5 - TRUE.height[8])
    table.loc[20, "weight"] += 25 * np.sign(75 - TRUE.weight[20])
    table.loc[33, "sex"] = "fm"[TRUE.sex[33] == "f"]
    table.loc[40::12, ["sex", "height", "weight"]] = np.nan
    return table


@given(st.lists(st.tuples(st.integers(0, 2), st.booleans()), min_size=1, max_size=20), st.randoms())
def test_neighbours_are_the_nearest_known_rows_of_the_same_subject(rows, random):
    (subjects, known), times = np.transpose(rows), np.array(random.sample(range(len(rows)), len(rows)), float)
    series = arranged(Keys(subjects.astype(float), times, True))
    found = np.append(series.rows, -1)[series.in_table_order(series.nearest(known[series.rows] > 0))]
    for i in range(len(rows)):
        for side, sign in enumerate((-1, 1)):
            others = [k for k in np.argsort(sign * times) if known[k] and subjects[k] == subjects[i]]
            assert found[side, :, i].tolist() == [*(k for k in others if sign * (times[k] - times[i]) > 0), -1, -1][:2]


@pytest.mark.parametrize("order", ["visit", True, None])
def test_a_subjects_other_rows_find_and_fill_what_its_own_row_cannot(spoilt, order):
    model = cg.CellCleaner(groups="patient", order=order).fit(spoilt)
    cleaned = model.transform(spoilt)
    assert cells(model.flagged_, spoilt) == [(8, "height"), (20, "weight"), (33, "sex")]
    pd.testing.assert_frame_equal(cleaned.drop(columns="weight"), TRUE.drop(columns="weight"))
    assert (cleaned.weight - TRUE.weight).abs().max() < 3 and (cleaned.to_numpy() == model.imputed_).all()
    assert all("the other rows of patient P00" in reason for reason in model.flagged_cells().reason)


def test_without_a_subject_each_row_is_judged_alone_and_the_summary_suggests_one(spoilt):
    model = cg.CellCleaner().fit(spoilt)
    assert not model.flagged_.any() and "groups='patient', order='visit'" in model.summary()


def test_the_rows_may_come_in_any_order(spoilt):
    shuffled = spoilt.sample(frac=1, random_state=0)
    model = cg.CellCleaner(groups="auto", order="auto").fit(shuffled)
    assert (model.groups_, model.order_) == ("patient", "visit") and set(model.flagged_cells().row) == {8, 20, 33}


def test_a_cross_section_has_no_subject():
    model = cg.CellCleaner(groups="auto", order="auto").fit(machine_parts(0))
    assert model.groups_ is None and model.order_ is None


def test_a_new_row_is_judged_with_those_that_the_fit_saw(tmp_path):
    cg.CellCleaner(**KEYS).fit(TRUE[TRUE.visit < 6]).save(tmp_path / "model.npz")
    model, true = cg.load(tmp_path / "model.npz"), TRUE[TRUE.visit == 6]
    new = true.assign(
        height=true.height.mask(true.index == 5, 350 - true.height), weight=true.weight.mask(true.index == 11)
    )
    cleaned = model.transform(new)
    assert cleaned.height.equals(true.height) and abs(cleaned.weight - true.weight).max() < 3
    assert model.transform(new.loc[[11]]).equals(cleaned.loc[[11]])
    assert not model.flag(new.assign(patient="Q" + new.patient)).any()


def test_a_lasting_step_in_a_series_is_no_error():
    table = TRUE.assign(weight=TRUE.weight + 30 * ((TRUE.patient == "P003") & (TRUE.visit > 3)))
    assert not cg.CellCleaner(**KEYS).fit(table).flagged_.any()


def test_neighbours_that_predict_nothing_change_nothing():
    table = related(0).assign(a=lambda table: table.a.mask(table.index == 5, 300))
    model = cg.CellCleaner(order=True).fit(table)
    np.testing.assert_array_equal(model.probability_, cg.CellCleaner().fit(table).probability_)


DAYS = pd.to_datetime(["2019-12-30", "2020-02-01", "2020-02-13", "2020-11-02"])


@pytest.mark.parametrize(
    "times",
    [
        *(DAYS, DAYS.tz_localize("UTC"), DAYS.to_period("D"), DAYS - DAYS[0], DAYS.date),
        *(DAYS.strftime(style) for style in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y")),
        ["week 2", "week 9", "week 10", "week 11"],
        ["2019 Q4", "2020 Q1", "2020 Q2", "2021 Q1"],
        ["February", "April", "May", "December"],
    ],
    ids=lambda times: str(times[1]),
)
def test_an_order_may_be_written_in_many_ways(times):
    assert (np.diff(times_of(read_frame(pd.DataFrame({"when": times})).columns)) > 0).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"groups": "who"}, "groups names column 'who', which the table lacks"),
        ({"groups": ["patient"]}, "groups must be the name or position of one column"),
        ({"groups": "visit", "order": "visit"}, "both name column 'visit'"),
        ({"order": "sex"}, "cannot be put in order, such as"),
        ({"fill": "some"}, "fill must be True, False, 'applicable' or a list"),
    ],
)
def test_a_bad_option_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        cg.CellCleaner(**options).fit(TRUE)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 30), st.sampled_from(["visit", True, None, "auto"]))
def test_any_panel_gives_finite_results_and_keeps_every_cell_that_is_not_listed(seed, n_subjects, order):
    random = np.random.default_rng(seed)
    table = visits(seed, n_subjects, int(random.integers(1, 7)))
    table = table.mask(random.random(table.shape) < random.random(6) ** 3).sample(frac=1, random_state=seed)
    table["weight"] = table.weight.mask(random.random(len(table)) < 0.05, random.choice([0, np.inf, -999, 1e200]))
    model = cg.CellCleaner(groups="patient", order=order, fill="applicable").fit(table)
    cleaned, is_kept = model.transform(table), ~model.flagged_ & table.notna().to_numpy()
    assert (cleaned.to_numpy() == table.to_numpy())[is_kept].all() and cleaned.patient.equals(table.patient)
    assert np.isfinite(model.probability_).all() and cleaned.notna().to_numpy()[model.flagged_].all()
    assert len(model.doubtful_cells()) == model.doubtful_.sum() and not (model.doubtful_ & model.flagged_).any()
