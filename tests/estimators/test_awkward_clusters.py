"""`CellGMM` on tables that are not the papers'."""

import numpy as np
import pytest
from scipy.stats import multivariate_t
from sklearn.metrics import adjusted_rand_score

import cellgmm_jax as cg
from experiments import awkward_tables, real_tables
from tests.support import as_frame, draw, or_skip


@pytest.mark.slow
def test_long_thin_clusters_are_found():
    for case in map(awkward_tables.long_thin_clusters, range(40, 44)):
        model = cg.CellGMM().fit(case.x)
        assert model.n_components_ == 3 and adjusted_rand_score(case.labels, model.labels_) > 0.9


def test_crabs_fall_into_species_and_sex():
    crabs = or_skip(lambda: real_tables.load("crabs"))
    groups = crabs.others.sp + crabs.others.sex
    assert adjusted_rand_score(groups, cg.CellGMM().fit_predict(crabs.numbers)) > 0.7


def test_few_rows_are_one_cluster():
    assert [cg.CellGMM().fit(awkward_tables.few_rows(seed).x[:, :5]).n_components_ for seed in range(6)] == [1] * 6


def test_it_warns_when_the_cap_ends_the_search():
    with pytest.warns(UserWarning, match="max_components=8"):
        cg.CellGMM().fit(awkward_tables.twelve_clusters(0).x[:, :5])


def test_it_names_a_column_of_few_values():
    with pytest.warns(UserWarning, match="Column 4 has only 2 values"):
        cg.CellGMM().fit(awkward_tables.yes_or_no(0).x[:, 1:])


def test_no_component_closes_on_the_ties_of_one_rounded_column(sample):
    x = np.column_stack([sample.clean[:, :4], np.round(sample.clean[:, 4] / 1.2)])
    model = cg.CellGMM(2).fit(x)
    assert model.flagged_.sum() <= 3 and model.covariances_[:, 4, 4].min() > 0.04


def test_a_repeated_wrong_value_widens_no_component(sample):
    x = np.array(sample.clean)
    x[:10, 2] = -999
    spoilt, clean = (cg.CellGMM(2).fit(each) for each in (x, sample.clean))
    assert spoilt.flagged_[:10, 2].all()
    np.testing.assert_allclose(*(np.sort(np.linalg.slogdet(m.covariances_)[1]) for m in (spoilt, clean)), atol=0.3)


def test_a_used_up_budget_is_named_and_new_rows_keep_to_it(sample):
    with pytest.warns(UserWarning, match="used up in column 'a'"):
        model = cg.CellGMM(2, min_reliable=0.95).fit(table := as_frame(sample.x))
    assert model.flag(table).sum(0).max() <= 14
    np.testing.assert_array_equal(cg.CellGMM(2, min_reliable=1).fit_transform(sample.x), sample.x)


def spoilt_by_column(counts):
    random, x = np.random.default_rng(0), np.array(draw(0).clean)
    wrong = random.random(x.shape).argsort(0) < counts
    return np.where(wrong, random.choice([-1, 1], x.shape) * random.uniform(15, 100, x.shape), x), wrong


@pytest.mark.filterwarnings("error")
def test_the_default_budget_has_room_for_an_unlucky_column():
    x, wrong = spoilt_by_column([72, 46, 46, 46, 46])
    model = cg.CellGMM(2).fit(x)
    assert model.flagged_[wrong].all() and model.flag(x)[wrong].all() and model.flagged_[~wrong].mean() < 0.01
    assert np.abs(np.diagonal(model.covariances_, axis1=1, axis2=2) - 1).max() < 0.5


@pytest.mark.parametrize(
    "counts, options",
    [([80, 0, 0, 0, 0], {}), ([72, 46, 46, 46, 46], {"min_reliable": 0.75}), ([72, 46, 46, 46, 46], {"alpha": 0.01})],
)
def test_otherwise_a_column_loses_at_most_a_quarter(counts, options):
    with pytest.warns(UserWarning, match="used up in column"):
        assert cg.CellGMM(2, **options).fit(spoilt_by_column(counts)[0]).flagged_[:, 0].sum() == 256 / 4


@pytest.mark.slow
def test_t_components_spare_heavy_tails_and_estimate_them():
    x = multivariate_t(shape=0.5 + 0.5 * np.eye(5), df=4).rvs(256, 0) + 30 * (np.arange(256) % 2)[:, None]
    gaussian, heavy = (cg.CellGMM(2, degrees_of_freedom=each).fit(x) for each in (None, "auto"))
    assert 3 <= heavy.degrees_of_freedom_ <= 6 and heavy.flagged_.sum() < gaussian.flagged_.sum() / 2
    np.testing.assert_allclose(heavy.covariances_.mean(0), 0.5 + 0.5 * np.eye(5), atol=0.3)


def test_single_precision_changes_no_kept_cell(sample, model):
    single = cg.CellGMM(2, dtype="float32").fit(sample.x)
    assert single.covariances_.dtype == np.float32 and np.mean(single.flagged_ == model.flagged_) > 0.995
    np.testing.assert_array_equal(single.imputed_[~single.flagged_], sample.x[~single.flagged_])


@pytest.mark.parametrize("method", ["predict", "transform", "flag"])
def test_new_rows_past_the_limit_are_refused(model, sample, method, monkeypatch):
    monkeypatch.setattr("cellgmm_jax.backend.devices.device_memory", lambda device: 1000)
    with pytest.raises(ValueError, match="past the limit"):
        getattr(model, method)(as_frame(sample.x))


def test_a_very_long_table_is_judged_by_the_fit_of_a_sample(monkeypatch):
    monkeypatch.setattr("cellgmm_jax.estimators.cellgmm._SAMPLED_ROWS", 256)
    monkeypatch.setattr("cellgmm_jax.estimators.inputs.CHUNK", 256)
    drawn = [draw(seed) for seed in range(4)]
    x, outlying = (np.concatenate([getattr(each, name) for each in drawn]) for name in ("x", "outlying"))
    model = cg.CellGMM(2).fit(x)
    assert model.flagged_[outlying].mean() > 0.9 and model.flagged_[~outlying].mean() < 0.012
    assert model.probability_[outlying].mean() > 0.85 and model.objective_ == pytest.approx(
        4 * model.history_[-1], rel=0.2
    )
    np.testing.assert_array_equal(model.transform(x), model.imputed_)
