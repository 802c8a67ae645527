import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cellgmm_jax as cg
from cellgmm_jax import steps
from cellgmm_jax.backend.trees import take
from cellgmm_jax.core.components import prepare
from cellgmm_jax.core.expectation import expect
from cellgmm_jax.core.types import unbudgeted
from cellgmm_jax.core.updates import mm_update
from cellgmm_jax.engine import driver
from cellgmm_jax.methods.cellgmm import plan_cellgmm
from cellgmm_jax.simulate import scenario
from cellgmm_jax.simulate.correlations import autoregressive
from cellgmm_jax.simulate.scores import kl_discrepancy
from cellgmm_jax.starts.ddc import detect_deviating_cells
from experiments import designs
from experiments.measures import measure
from tests import support as plain
from tests.support import KEY, reference


@pytest.mark.parametrize("name", ["separated", "close", "missing"])
@pytest.mark.parametrize("case", ["unpenalized", "penalized", "given penalty"])
def test_cellgmm_matches_its_authors(name, case):
    known, method = reference(f"cellgmm_{name}"), "penalized" if case == "given penalty" else case
    start = cg.Params(*(known["start"][field] for field in cg.Params._fields)), known["start"]["reliable"] > 0
    penalty = known["penalty"] if case == "given penalty" else None
    fit = cg.fit_cellgmm(KEY, known["x"], 2, method, start, max_ratio=known["max_ratio"], penalty=penalty)
    np.testing.assert_array_equal(fit.reliable, known[method]["reliable"])
    np.testing.assert_array_equal(fit.labels, known[method]["labels"])
    np.testing.assert_allclose(fit.params.covariances, known[method]["covariances"], atol=1e-3)
    np.testing.assert_allclose(fit.imputed, known[method]["imputed"], atol=1e-3)


def plain_iteration(fit, x, penalty, max_ratio):
    reliable = steps.w_step(fit.params, x, fit.reliable, penalty)
    return steps.m_step(steps.e_step(fit.params, x, reliable), max_ratio), reliable


@pytest.mark.slow
@pytest.mark.parametrize("method", ["penalized", "unpenalized"])
def test_an_accelerated_fit_converges_where_the_papers_iteration_stays(method):
    for seed in range(3):
        x = scenario(jax.random.key(seed), 3).x
        fit = cg.fit_cellgmm(KEY, x, 4, method)
        assert fit.converged and fit.n_iter < 170  # plain steps take 180 to 500
        params, reliable = plain_iteration(fit, x, fit.penalty if method == "penalized" else None, 1e4)
        np.testing.assert_array_equal(reliable, fit.reliable)
        plain.assert_trees_close(params, fit.params, 1e-3)
        assert abs(cg.log_likelihood(params, x, reliable) - cg.log_likelihood(fit.params, x, reliable)) < 1e-4


def test_no_leap_lowers_the_objective(sample):
    start = sample.params, ~sample.outlying
    fits = [cg.fit_cellgmm(KEY, sample.x, 2, "unpenalized", start, max_iter=most) for most in (500, 15)]
    assert [fit.status for fit in fits] == [cg.Status.CONVERGED, cg.Status.ITERATION_LIMIT]
    assert all(np.diff(fit.history[: fit.n_iter]).min() > -1e-9 for fit in fits)


@pytest.mark.slow
def test_cellmcd_converges_on_its_papers_slowest_design():
    keys = jax.random.split(KEY, 40)
    tables = designs.draw_samples("cellmcd", keys, model="ALYZ", d=10, contamination=0.2, gamma=6).x
    fits = cg.fit_batch(cg.fit_cellmcd, None, tables, max_iter=100)
    assert fits.converged.all() and np.nanmax(np.diff(fits.history)) < 1e-9  # plain C-steps fail one time in six


@pytest.mark.slow
def test_cellmcd_by_default_goes_on_while_the_flags_change():
    tables = designs.draw_samples("cellgmm_scenario", jax.random.split(KEY, 5), number=6, contamination=0).x
    fits = cg.fit_batch(cg.fit_cellmcd, None, tables)
    assert fits.converged.all() and fits.n_iter.max() > 100


def test_cellgmm_start_is_close_to_its_authors():
    known = reference("cellgmm_close")
    options = cg.fit_cellgmm.__kwdefaults__ | {"max_ratio": known["max_ratio"], "n_init": 1}
    job = plan_cellgmm(KEY, known["x"], 2, method="unpenalized", start=None, **options)
    problem = driver.begin(job.method, job.key, job.data, job.options)[0]
    params, mask = problem.units.to_data(take(problem.starts, 0)), problem.setup.mask
    assert np.mean(mask == known["start"]["reliable"]) > 0.95  # both starts are random
    pooled = params.covariances.mean(0), known["start"]["covariances"].mean(0)
    assert np.abs(np.subtract(*pooled)).mean() < 0.04


@pytest.mark.parametrize("name", ["p2", "p5"])
def test_tclust_reaches_the_reference(name):
    known = reference(f"tclust_{name}")
    fit = cg.fit_tclust(KEY, known["x"], known["n_components"], known["trim"], max_ratio=known["max_ratio"])
    assert fit.converged and np.sum(fit.labels == -1) == np.sum(known["labels"] == -1)
    np.testing.assert_allclose(fit.objective, known["objective"], rtol=1e-3)


def mcd_reference(name):
    if name != "topgear":
        return reference(f"cellmcd_{name}")
    folder = Path(os.environ.get("CELLGMM_REFERENCE", "."))
    return plain.or_skip(lambda: reference("cellmcd_topgear", folder)) | {"x": plain.top_gear().to_numpy()}


@pytest.mark.parametrize("name", ["p10", "topgear"])
def test_cellmcd_steps_match_cellwise(name):
    known = mcd_reference(name)
    location, scale, start = known["location"], known["scale"], known["start"]
    start = cg.Params(
        np.ones(1), (location + scale * start["mean"])[None], (start["covariance"] * np.outer(scale, scale))[None]
    )
    fit = cg.fit_cellmcd(known["x"], location=location, scale=scale, start=start)
    assert fit.n_iter == known["steps"] and np.diff(fit.history[: fit.n_iter]).max() < 1e-9
    np.testing.assert_array_equal(fit.reliable, known["reliable"])
    np.testing.assert_allclose(fit.params.covariances[0], known["raw_covariance"], rtol=1e-8)
    plain.assert_trees_close((fit.predictions, fit.conditional_sd), (known["predictions"], known["conditional_sd"]))


@pytest.mark.parametrize("name", ["p20", "topgear"])
def test_cellmcd_from_raw_data(name):
    known = mcd_reference(name)
    model = cg.CellMCD().fit(known["x"])
    assert np.mean((model.flagged_ | np.isnan(known["x"])) == (known["reliable"] == 0)) >= 0.98
    np.testing.assert_allclose(np.diag(model.covariance_), np.diag(known["covariance"]), rtol=0.03)
    if name == "p20":
        truth = autoregressive(20, 0.9)[None]
        ours, theirs = (kl_discrepancy(found[None], truth) for found in (model.covariance_, known["covariance"]))
        np.testing.assert_allclose(ours, theirs, rtol=0.1)
    else:
        cars = plain.top_gear()
        peugeot = cars.index.get_loc("Peugeot 107"), cars.columns.get_loc("Weight")
        volt = cars.index.get_loc("Chevrolet Volt"), cars.columns.get_loc("BHP")
        found = model.predictions_[peugeot], model.conditional_sd_[peugeot], model.residuals_[volt]
        np.testing.assert_allclose(found, [757, 89.5, -8.9], rtol=0.1)


def test_ddc_finds_the_cells_that_cellwise_finds():
    known = reference("cellmcd_p10")
    cells = jax.jit(detect_deviating_cells)((known["x"] - known["location"]) / known["scale"]).cells
    ours, theirs = set(np.flatnonzero(cells.T)), set(known["ddc_flagged_column_major"])
    assert len(ours & theirs) >= 0.9 * len(ours | theirs)


def test_mm_follows_its_equations_to_the_fixed_point_of_em(sample):
    x, reliable, start = sample.x[:60], ~sample.outlying[:60], sample.params

    @jax.jit
    def step(params):
        moments, weights = expect(unbudgeted(x), prepare(params), reliable)
        return mm_update(
            params,
            moments,
            lambda means: expect(unbudgeted(x), prepare(params._replace(means=means)), reliable, weights)[0].outer,
            jnp.array(1e-6),
        )

    params, covariance = step(start), start.covariances[0]
    weights = np.array([plain.responsibilities(start, *row)[0] for row in zip(x, reliable, strict=True)])
    blocks = [
        w * b @ np.linalg.inv(b.T @ covariance @ b) @ b.T
        for w, b in zip(weights, (np.eye(5)[:, keep] for keep in reliable), strict=True)
    ]
    mean = np.linalg.solve(sum(blocks), sum(block @ row for block, row in zip(blocks, x, strict=True)))
    completed = np.array([covariance @ block @ (row - mean) for block, row in zip(blocks, x, strict=True)])
    np.testing.assert_allclose(params.means[0], mean, atol=1e-9)
    # Equation 55 is the solution of S C S = D.
    np.testing.assert_allclose(
        params.covariances[0] @ sum(blocks) @ params.covariances[0], (completed.T / weights) @ completed, atol=1e-7
    )
    for _ in range(400):
        params = step(params)
    plain.assert_trees_close(params, plain.em_step(params, x, reliable), 1e-7)


def test_robgmm_objective_never_rises_with_the_papers_statistic(sample):
    fit = cg.fit_robgmm(KEY, sample.x, 2, statistic="paper", init="kmeans")
    assert fit.converged and fit.n_iter > 5 and np.diff(fit.history[: fit.n_iter]).max() < 1e-8


def test_calibrated_statistic_ignores_units_and_spares_clean_data(sample):
    fit, rescaled = (cg.fit_robgmm(KEY, x, 2) for x in (sample.x, sample.x * np.logspace(-3, 4, 5) + 9))
    np.testing.assert_array_equal(fit.reliable, rescaled.reliable)
    assert np.mean(~fit.reliable[sample.outlying]) > 0.9
    assert np.mean(~cg.fit_robgmm(KEY, sample.clean, 2).reliable) < 0.003


@pytest.mark.parametrize(("contamination", "least"), [(0.1, 0.96), (0.2, 0.93)])
@pytest.mark.slow
def test_robgmm_on_its_papers_design(contamination, least):
    keys = jax.random.split(KEY, 20)
    drawn = designs.draw_samples("robgmm_clustering", keys, contamination=contamination, redraw=True)
    fits = cg.fit_batch(cg.fit_robgmm, keys, drawn.x, n_components=4)
    assert jax.vmap(measure)(drawn, fits)["accuracy"].mean() >= least
