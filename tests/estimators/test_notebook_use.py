import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import cellgmm_jax as cg
from tests import support as plain
from tests.support import as_frame, draw


@pytest.mark.parametrize("number", [1, 2])
def test_predict_agrees_with_the_fitted_labels(number):
    for seed in range(5):
        x = draw(seed, number).x
        model = cg.CellGMM(2).fit(x)
        assert np.mean(model.predict(x) == model.labels_) >= 0.99
        np.testing.assert_allclose(model.predict_proba(x).sum(1), 1)


def test_score_is_the_log_density_of_a_clean_row_and_lower_for_a_spoiled_one(model):
    rows = as_frame(model.means_[[0, 0]] + [[0, 0, 0, 0, 0], [0, 0, 9, 0, 0]])
    clean, spoiled = model.score_samples(rows)
    params = cg.Params(model.weights_, model.means_, model.covariances_)
    density = plain.log_likelihood(params, model.means_[:1], np.ones((1, 5), bool))
    assert clean == pytest.approx(density + 5 * np.log1p(-model.error_rate_), abs=0.05)
    assert spoiled < clean - 3


def test_computes_in_float64_whatever_the_setting(model, sample):
    with jax.enable_x64(False):
        np.testing.assert_array_equal(cg.CellGMM(2).fit(sample.x).covariances_, model.covariances_)


def test_warns_at_the_iteration_limit(sample):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not cg.CellGMM(2, max_iter=1).fit(sample.x).converged_


def test_frames_with_nullable_columns_keep_their_names():
    x = draw(0, missing=0.05).x
    x[:, 0] = x[:, 0].round()
    expected, nullable = cg.CellGMM(2).fit(x), as_frame(x).convert_dtypes()
    polars = pl.DataFrame(dict(zip("abcde", x.T, strict=True)), nan_to_null=True).cast({"a": pl.Int64})
    for table, kind in ((nullable, "pandas"), (polars, "polars")):
        model = cg.CellGMM(2).set_output(transform=kind)
        cleaned = model.fit_transform(table)
        np.testing.assert_array_equal(model.imputed_, expected.imputed_)
        assert type(cleaned) is type(table) and list(cleaned.columns) == list("abcde")
    with pytest.raises(ValueError, match="feature names"):
        model.predict(nullable[list("edcba")])


def test_flagged_cells_come_worst_first_with_names(model, sample):
    table = model.flagged_cells()
    i, j = np.unravel_index(np.abs(model.residuals_).argmax(), sample.x.shape)
    assert len(table) == model.flagged_.sum() and table.residual.abs().is_monotonic_decreasing
    assert table.iloc[0].tolist() == [
        f"item {i}",
        "abcde"[j],
        sample.x[i, j],
        model.imputed_[i, j],
        model.residuals_[i, j],
    ]
    assert f"item {i}" in model.summary() and f"{len(table)} cells flagged" in model.summary()


def test_pipeline_grid_search_and_pickle(sample):
    pipeline = make_pipeline(cg.CellGMM(2), LogisticRegression()).fit(sample.x, sample.labels)
    assert pickle.loads(pickle.dumps(pipeline)).score(sample.x, sample.labels) > 0.98
    assert GridSearchCV(cg.CellGMM(2), {"max_ratio": [1, 1e4]}, cv=2).fit(sample.x).best_params_ == {"max_ratio": 1e4}


def test_draws_follow_the_model(model):
    rows, labels = model.sample(40_000)
    np.testing.assert_allclose(np.cov(rows[labels == 0].T), model.covariances_[0], atol=0.06)
    row, keep = model.means_[1] + [0.5, np.nan, np.nan, 0.3, 0.2], np.array([True, False, False, True, True])
    draws = model.sample_imputations(as_frame(np.tile(row, (200, 1))), n_draws=100).reshape(-1, 5)
    mean, covariance = plain.conditional(model.means_[1], model.covariances_[1], row, keep)
    assert (draws[:, keep] == row[keep]).all()
    np.testing.assert_allclose(draws.mean(0), mean, atol=0.01)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.01)


def test_auto_finds_the_number_of_components_and_keeps_its_table(model, sample):
    chosen = cg.CellGMM().fit(as_frame(sample.x))
    table = pd.DataFrame(chosen.selection_).set_index("n_components")
    assert chosen.n_components_ == table.bic.idxmin() == 2 and list(table.index) == [1, 2, 3, 4]
    np.testing.assert_allclose(chosen.covariances_, model.covariances_, atol=1e-6)
    assert table.bic[2] == pytest.approx(chosen.bic(as_frame(sample.x)), rel=0.01)  # the first is a sketch
    assert cg.CellGMM().fit(sample.x[sample.labels == 1]).n_components_ == 1
