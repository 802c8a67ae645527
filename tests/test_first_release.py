"""Programs written against the first release keep working. Only a result that the changelog names may differ."""

import dataclasses
import inspect
import json
import pickle

import jax
import numpy as np
import optax
import pytest
from matplotlib import pyplot

import cellgmm_jax as cg
from tests.support import KEY, ROOT, as_frame

RECORDED = json.loads((ROOT / "tests/data/version1_interface.json").read_text())
FIELDS = [
    "params",
    "reliable",
    "responsibilities",
    "labels",
    "imputed",
    "residuals",
    "predictions",
    "conditional_sd",
    "penalty",
    "shrinkage",
    "objective",
    "history",
    "n_iter",
    "status",
]


@pytest.mark.parametrize("name", RECORDED)
def test_every_argument_keeps_its_name_and_place(name):
    found = cg
    for part in name.split("."):
        found = getattr(found, part)
    now = [[each.name, each.kind.name] for each in inspect.signature(found).parameters.values()]
    by_position = [each for each in RECORDED[name] if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(by_position)] == by_position and all(each in now for each in RECORDED[name])


RESULTS = "imputed", "predictions", "conditional_sd", "residuals", "objective"


@pytest.mark.parametrize("kind", ["CellGMM", "RobGMM", "CellMCD"])
def test_estimators_give_the_results_that_they_gave(kind):
    old = cg.load(ROOT / f"tests/data/version1_{kind}.npz")
    table = as_frame(np.load(ROOT / f"tests/data/version1_{kind}.npz")["x"])
    model = pickle.loads(pickle.dumps(type(old)(**old.get_params()).fit(table)))
    np.testing.assert_array_equal(model.flagged_, old.flagged_)
    if old.converged_:
        for name in (*RESULTS, "converged"):
            np.testing.assert_allclose(getattr(model, f"{name}_"), getattr(old, f"{name}_"), atol=1e-5)
    else:  # plain C-steps ran out here, and the next test holds their digits
        assert kind == "CellMCD" and model.converged_ and model.objective_ < old.objective_
    assert model.flag(table).shape == model.transform(table).shape == model.fit_transform(table).shape == table.shape
    assert model.score(table) == model.score_samples(table).mean() and np.isfinite(model.bic(table))
    assert (
        list(model.flagged_cells(table)) == ["row", "column", "value", "expected", "residual"]
        and "item 3" in model.summary()
    )
    assert model.sample(n_samples=2, random_state=0)[0].shape == (2, table.shape[1])
    assert model.sample_imputations(X=None, n_draws=3, random_state=0).shape == (3, *table.shape)
    if kind != "CellMCD":
        np.testing.assert_array_equal(model.predict(table), model.predict_proba(table).argmax(1))
        np.testing.assert_array_equal(model.fit_predict(table), old.labels_)
    plots = cg.plots
    drawn = [
        plots.cell_map(model, X=None, rows=None, max_rows=40),
        plots.residual_plot(model, "a", against="index"),
        plots.prediction_plot(model, 0),
        plots.bivariate_plot(model, "a", "b"),
        plots.history_plot(model),
        plots.pairs_plot(model, columns=None, axes=None)[0, 0],
    ]
    assert all(isinstance(ax, pyplot.Axes) for ax in drawn)
    pyplot.close("all")


@pytest.mark.slow
def test_functions():
    sample = cg.simulate.scenario(KEY, 1, contamination=0.1, n_rows=256, extreme=False, missing=None)
    x, fit = sample.x, cg.fit_cellgmm(KEY, sample.x, 2, method="refined", start=None)
    state = cg.gradient_step(cg.gradient_init(KEY, x, 2, start=sample.params))
    fits = [
        *(fit, cg.fit_cellmcd(x), cg.fit_robgmm(KEY, x, 2), cg.fit_tclust(KEY, x, 2, trim=0.05), state.result()),
        cg.fit_gradient(KEY, x, 2, start=sample.params, optimizer=optax.adam(0.02), max_iter=2),
        cg.fit_batch(cg.fit_cellgmm, jax.random.split(KEY, 2), [x, x], n_components=2),
    ]
    assert all(isinstance(each, cg.Fit) and np.all(each.status <= cg.Status.ITERATION_LIMIT) for each in fits)
    assert [field.name for field in dataclasses.fields(cg.Fit)][: len(FIELDS)] == FIELDS
    assert cg.Fit(*(getattr(fit, name) for name in FIELDS)).converged
    assert cg.simulate.score(sample, fit).misclassified < 2 and cg.standard_errors(fit, x).means.max() < 0.2
    influence = cg.cell_influence(
        lambda fit: fit.params.means.sum(), cg.fit_cellgmm, KEY, x, n_components=2, start=sample.params
    )
    assert influence.sum() == pytest.approx(10, rel=0.01)
    one = cg.Params(np.ones(1), fit.params.means[:1], fit.params.covariances[:1])
    assert cg.log_likelihood(one, x, fit.reliable) == pytest.approx(
        cg.masked_logpdf(x, fit.reliable, one.means[0], one.covariances[0]).sum()
    )


def test_without_leaps_cellmcd_gives_the_results_that_it_gave(monkeypatch):
    path = ROOT / "tests/data/version1_CellMCD.npz"
    monkeypatch.setattr("cellgmm_jax.methods.iteration.PLAIN_STEPS", 100)
    old = cg.load(path)
    # Under `jit`, since the library's store of programs would not see that change.
    fit = jax.jit(cg.fit_cellmcd)(np.load(path)["x"], max_iter=old.max_iter)
    assert fit.n_iter == old.n_iter_ == 100 and not fit.converged
    for name in RESULTS:
        np.testing.assert_allclose(getattr(fit, name), getattr(old, f"{name}_"), atol=1e-5)
