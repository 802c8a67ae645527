import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import skew

import cellgmm_jax as cg
from cellgmm_jax.backend.compiling import Compiled
from cellgmm_jax.estimators.base import findings
from experiments import awkward_tables, real_tables
from tests.support import machine_parts, or_skip


def test_it_repairs_the_wrong_cell_and_returns_every_other_exactly(cleaner, parts):
    before = parts.copy()
    cleaned = cleaner.transform(parts)
    pd.testing.assert_frame_equal(parts, before)
    pd.testing.assert_frame_equal(cleaned, machine_parts(0))
    assert (cleaned.to_numpy() == cleaner.imputed_).all()
    assert cleaner.probability_.shape == parts.shape and not cleaner.probability_[:, [0, 6, 7]].any()
    assert "passed through unchanged: note (text), made (dates), plant (constant)" in cleaner.summary()


def test_a_flag_has_an_interval_a_reason_and_a_slip(cleaner):
    (cell,), true = cleaner.flagged_cells().itertuples(), machine_parts(0).mass["part 7"]
    assert (cell.row, cell.column, cell.slip, cell.suggestion) == ("part 7", "mass", "10 times too large", true)
    assert cell.low < true < cell.high < 1.5 * true and cell.probability > 0.99
    assert cell.reason.startswith(f"mass {10 * true}; expected about") and "given " in cell.reason


def test_other_slips_are_named_in_new_rows(cleaner):
    new = pd.DataFrame(
        {"length": [-81.0, 18.0, 16.2], "width": [16.2, 16.2, 81.0], "mass": 1230, "price": 6.1, "kind": "bolt"}
    )
    cells = cleaner.flagged_cells(machine_parts(1, 3).reset_index(drop=True).assign(**new)).sort_values(
        ["row", "column"]
    )
    assert cells.slip.tolist() == ["wrong sign", "two digits swapped", *["swapped with the cell beside it"] * 2]
    assert cells.expected.tolist() == [81, 81, 81, 16.2]


def test_gaps_are_filled_with_values_that_the_column_could_hold(cleaner):
    true, names = machine_parts(2, 900), ["length", "width", "mass", "price"]
    hidden = np.random.default_rng(0).random((900, 4)) < 0.2
    cells = findings(cleaner, gappy := true.assign(**true[names].mask(hidden)))
    filled = cleaner.transform(gappy)[names]
    pd.testing.assert_frame_equal(
        filled, filled.round({"length": 1, "width": 2, "mass": 0, "price": 2}), check_exact=True
    )
    assert (filled > 0).all().all()
    assert (
        0.92
        < ((cells.low[:, 2:6] <= true[names]) & (true[names] <= cells.high[:, 2:6])).to_numpy()[hidden].mean()
        < 0.985
    )
    draws = cleaner.sample_imputations(gappy, n_draws=20)[..., 2:6].astype(float)
    assert (draws[:, ~hidden] == filled.to_numpy()[~hidden]).all()
    assert 0.85 < ((draws.min(0) <= true[names]) & (true[names] <= draws.max(0))).to_numpy()[hidden].mean() < 0.95


@pytest.mark.parametrize("make", [kind for kind in awkward_tables.KINDS if kind.__name__ != "total_by_formula"])
def test_awkward_tables_come_out_right(make):
    for case in map(make, range(30, 33)):
        flagged = cg.CellCleaner().fit(case.x).flagged_
        assert flagged[case.bad].all() and flagged[~case.bad].sum() <= 3


def test_the_year_99_is_no_code_for_missing(parts):
    years = np.resize([92, 95, 99], len(parts))
    assert not cg.CellCleaner().fit(parts.assign(made=years)).flagged_[:, list(parts).index("made")].any()


def test_the_summary_names_a_code_for_missing_and_an_exact_total():
    assert (
        "column 5: -999 in 72 cells is likely a code"
        in cg.CellCleaner().fit(awkward_tables.code_for_missing(0).x).summary()
    )
    assert (
        "column 5 follows from column 0, column 1"
        in cg.CellCleaner().fit(awkward_tables.total_by_formula(0).x).summary()
    )


@pytest.mark.parametrize("shape", [lambda z: z, np.exp], ids=["Gaussian", "log-normal"])
def test_clean_tables_are_left_alone(shape):
    tables = [shape(awkward_tables.blobs(seed, 500, k=1)[1] - 20) for seed in range(5)]
    assert sum(cg.CellCleaner().fit(x).flagged_.sum() for x in tables) <= 5


@pytest.mark.parametrize(("rows", "columns"), awkward_tables.RARE_ROWS)
def test_an_unusual_row_or_small_group_is_reported_and_not_rewritten(rows, columns):
    x = awkward_tables.rare_rows(3, rows, columns)
    model = cg.CellCleaner().fit(x)
    assert model.flagged_[:rows].sum() <= (columns == 1) and model.unusual_[:rows].sum() >= rows - (columns == 1)


def test_real_tables_are_improved():
    scores = []
    for name in ("cars", "crabs", "penguins"):
        case = real_tables.plant(or_skip(lambda name=name: real_tables.load(name)).numbers.to_numpy(), 5)
        model = cg.CellCleaner().fit(case.x)
        scores.append(real_tables.detection(case, model.log_odds_, model.flagged_, model.predictions_))
    assert np.mean([each["AP"] for each in scores]) > 0.9 and max(each["left"] for each in scores) < 0.35


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 40), st.integers(1, 8))
def test_any_table_of_numbers_gives_finite_results_and_keeps_unflagged_cells(seed, n, p):
    random = np.random.default_rng(seed)
    x = random.standard_cauchy((n, p)) * 10.0 ** random.choice([-200, -3, 0, 0, 5, 200], p)
    x = np.where(random.random(p) < 0.3, x[:, :1], x)
    x = np.where(random.random((n, p)) < random.random(p) ** 3, random.choice([np.nan, 0, np.inf, -999], p), x)
    model = cg.CellCleaner(categorical=None).fit(x)
    kept, modelled = ~model.flagged_ & ~np.isnan(x), [len(np.unique(v[np.isfinite(v)])) > 1 for v in x.T]
    np.testing.assert_array_equal(model.imputed_[kept], x[kept])
    assert np.isfinite(model.probability_).all() and np.isfinite(model.imputed_[:, modelled]).all()
    np.testing.assert_array_equal(model.transform(x), model.imputed_)
    assert len(model.flagged_cells()) == model.flagged_.sum()


def test_a_wide_table_is_cleaned_in_groups_of_related_columns(monkeypatch):
    monkeypatch.setattr("cellgmm_jax.cleaner.parts.MOST_NUMERIC", 8)
    random = np.random.default_rng(0)
    x = np.tile(random.normal(size=(20, 3)), 8) + random.normal(0, 0.1, (20, 24))
    x[3, 17] += 4
    model = cg.CellCleaner().fit(x)
    assert np.argwhere(model.flagged_).tolist() == [[3, 17]] and "3 groups" in model.summary()


def test_options_choose_the_columns_and_the_threshold(parts):
    assert not cg.CellCleaner(columns=["kind", "length", "width"]).fit(parts).flagged_.any()
    eager = cg.CellCleaner(threshold=0.001).fit(parts)
    assert eager.flagged_.sum() > 5 and (eager.flagged_ == (eager.probability_ > 0.001)).all()
    assert "kind (text)" in cg.CellCleaner(categorical=None).fit(parts).summary()


@pytest.mark.parametrize(
    "option",
    [{"threshold": 2}, {"error_rate": 0}, {"columns": ["z"]}, {"categorical": "all"}, {"power": "yes"}, {"dtype": int}],
)
def test_a_bad_option_is_named(parts, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        cg.CellCleaner(**option).fit(parts)


def test_tables_of_other_lengths_and_similar_widths_compile_nothing(monkeypatch):
    random = np.random.default_rng(0)
    cg.CellCleaner().fit(random.normal(size=(40, 10)))
    monkeypatch.setattr(Compiled, "_load_or_compile", lambda self, *_: pytest.fail(f"{self.name} was compiled"))
    for shape in [(700, 11), (9000, 9)]:
        assert cg.CellCleaner().fit(random.normal(size=shape)).flagged_.shape == shape


def test_it_survives_pickling(cleaner, parts):
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(cleaner)).flagged_cells(parts), cleaner.flagged_cells())


def test_the_power_transformer_ignores_wrong_cells_and_can_be_undone():
    z = np.random.default_rng(0).normal(size=(256, 2))
    x = np.column_stack([np.exp(z[:, 0]), 50 + z[:, 1]])
    x[:4, 0] = 0, -5, 1e9, np.nan
    transformer = cg.RobustPowerTransformer().fit(x)
    straight = transformer.transform(x)
    assert transformer.powers_[0] == 0 and np.abs(skew(straight[4:])).max() < 0.3
    np.testing.assert_allclose(transformer.inverse_transform(straight), x, atol=1e-9)


def test_single_precision_writes_the_columns_own_decimals(parts):
    table = parts.assign(bore=parts.kind.map({"pin": 0.1, "bolt": 0.2, "rod": 0.3}))
    table.loc["part 3", ["width", "bore"]] = np.nan
    row = cg.CellCleaner(dtype="float32").fit_transform(table).loc["part 3"]
    assert row.bore == 0.1 and row.width == round(row.width, 2)
