"""Awkward input gets the same treatment from every method."""

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import cellgmm_jax as cg
from tests.support import KEY, agreement, as_frame, draw

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ESTIMATORS = {
    "refined": cg.CellGMM(2),
    "penalized": cg.CellGMM(2, method="penalized"),
    "unpenalized": cg.CellGMM(2, method="unpenalized"),
    "robgmm": cg.RobGMM(2),
    "cellmcd": cg.CellMCD(),
}


@pytest.fixture(params=ESTIMATORS)
def estimator(request):
    return clone(ESTIMATORS[request.param])


def changed(x, cells, value):
    x = x.copy()
    x[cells] = value
    return x


def assert_sound(model, x):
    covariances = getattr(model, "covariances_", None) if not hasattr(model, "covariance_") else model.covariance_
    assert all(
        np.isfinite(a).all() for a in (model.imputed_, model.predictions_, model.conditional_sd_, model.objective_)
    )
    assert np.linalg.eigvalsh(covariances).min() > 0
    kept = ~model.flagged_ & ~np.isnan(x)
    np.testing.assert_array_equal(model.imputed_[kept], x[kept])
    np.testing.assert_array_equal(np.isnan(model.residuals_), np.isnan(x))
    assert not model.flagged_[np.isnan(x)].any() and kept.sum() >= 0.7 * np.sum(~np.isnan(x))


AWKWARD = {
    "nothing": lambda x: x,
    "huge cells": lambda x: changed(x, ([1, 2, 3, 3], [0, 1, 2, 4]), [1e300, np.inf, -np.inf, -1e15]),
    "an empty row": lambda x: changed(x, 7, np.nan),
    "a wild row": lambda x: changed(x, 7, np.inf),
    "a column 40% missing": lambda x: changed(x, (slice(102), 2), np.nan),
    "repeated rows": lambda x: changed(x, slice(128, None), x[:128]),
    "integers": np.round,
    "float32 far from zero": lambda x: (x + 1e5).astype(np.float32),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_fits_soundly(estimator, case):
    sample = draw(4, contamination=0.05)
    x = AWKWARD[case](sample.x)
    before = x.copy()
    assert_sound(estimator.fit(x), x)
    np.testing.assert_array_equal(x, before)
    assert estimator.flagged_[np.abs(x) > 1e10].all()
    if hasattr(estimator, "labels_"):
        assert agreement(estimator.labels_[:128], sample.labels[:128]) > 0.9


def test_new_rows_may_have_bad_cells(estimator, sample):
    clean = sample.clean[sample.labels == 1][:4]
    new = changed(clean, ([0, 1, 2], [1, 2, 3]), [1e300, np.nan, 60])
    estimator.fit(draw(4, contamination=0.05).x)
    assert estimator.flag(new)[[0, 1, 2], [1, 2, 3]].tolist() == [True, False, True]
    assert np.abs(estimator.transform(new) - clean).max() < 3
    assert np.isfinite(estimator.score_samples(changed(new, 3, np.nan))).all()


@pytest.mark.parametrize("name", ["refined", "penalized", "robgmm", "cellmcd"])
@pytest.mark.slow
def test_one_column_and_one_component(name, sample):
    estimator, x = clone(ESTIMATORS[name]), changed(sample.clean[sample.labels == 1, :1], 0, 40)
    estimator = estimator if name == "cellmcd" else estimator.set_params(n_components=1)
    assert_sound(estimator.fit(x), x)
    assert estimator.flagged_[0, 0] and abs(estimator.imputed_[0, 0] - 3) < 0.3


@jax.enable_x64(False)
def test_float32_far_from_zero_in_float32(sample):
    fit = cg.fit_cellgmm(KEY, changed(sample.x + 1e5, (0, 0), np.inf).astype(np.float32), 2)
    assert fit.converged and not fit.reliable[0, 0] and agreement(fit.labels, sample.labels) > 0.98


REFUSED = {
    "'c' is constant": lambda table: table.assign(c=3.0),
    "'c' is empty": lambda table: table.assign(c=np.nan),
    "'c' has most of its values tied": lambda table: table.assign(c=table.c.where(np.arange(len(table)) < 20, 0)),
    "'c' holds text: 'oops' in row 'item 9'": lambda table: table.assign(
        c=table.c.astype(object).mask(table.index == "item 9", "oops")
    ),
    "Dates and times are not supported, in column 'c'": lambda table: table.assign(
        c=pd.date_range("2020", periods=len(table))
    ),
    "'c' has a spread of": lambda table: table.assign(c=table.c * 1e200),
    "Too few rows: 6": lambda table: table[:6],
}


@pytest.mark.parametrize("words", REFUSED)
def test_names_the_cause_and_the_column(estimator, words, sample):
    with pytest.raises(ValueError, match=words):
        estimator.fit(REFUSED[words](as_frame(sample.x)))
    assert not hasattr(estimator, "n_features_in_")


BAD_OPTIONS = {
    "alpha": [0, 1.5, np.nan, "low"],
    "min_reliable": [0.2],
    "max_ratio": [0.5],
    "min_eigenvalue": [0],
    "max_iter": [0, 2.5],
    "tol": [-1],
    "n_components": [0, 2.0, "many"],
    "n_init": [0],
    "method": ["best"],
    "statistic": ["t"],
    "init": ["random"],
    "standardize": ["yes"],
    "random_state": [-1],
    "degrees_of_freedom": [0, "heavy"],
    "dtype": ["int8", None],
    "start": [(1, 2, 3)],
    "start_options": [{"speed": 1}],
    "penalty": [np.ones(3)],
}


def test_names_a_bad_option(estimator, sample):
    for name in BAD_OPTIONS.keys() & estimator.get_params().keys():
        for value in BAD_OPTIONS[name]:
            with pytest.raises(ValueError, match=name):
                clone(estimator).set_params(**{name: value}).fit(sample.x)
