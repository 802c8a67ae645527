"""A user may turn on JAX's checks for their own code. Each case is traced afresh, since compiled code skips them."""

import contextlib
from functools import partial

import jax
import numpy as np
import pytest

import cellgmm_jax as cg
from cellgmm_jax import simulate, steps
from tests.support import KEY, assert_trees_close


@contextlib.contextmanager
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def loop(key, x):
    params, reliable = steps.initial(key, x, 2)
    for penalty in (steps.level_penalty(params, x, reliable), steps.error_penalty(params, x, reliable), None):
        reliable = steps.w_step(params, x, reliable, penalty)
    return steps.as_fit(steps.m_step(steps.e_step(params, x, reliable)), x, reliable)


def simulated(key, x):
    sample = simulate.draw(key, simulate.mixture(key, 2, 3), 37)
    for kind in ("uniform", "shift", "structural", "constant", "wild", "rows"):
        sample = simulate.contaminate(key, sample, 0.01, kind)
    scores = simulate.score(simulate.remove(key, sample, 0.1), cg.align(sample.params, sample.params))
    return scores, simulate.scenario(key, 4, n_rows=37), [simulate.correlation(key, 3, k) for k in ("A09", "ALYZ")]


def first_mean(fit, key, x):
    return jax.grad(lambda x: fit(key, x).params.means[0, 0])(x)


default = partial(cg.fit_cellgmm, n_components=2)
WORK = {
    "default": default,
    "penalized": partial(default, method="penalized"),
    "robgmm": partial(cg.fit_robgmm, n_components=2),
    "tclust": partial(cg.fit_tclust, n_components=2),
    "cellmcd": lambda key, x: cg.fit_cellmcd(x),
    "cleaner": cg.fit_cleaner,
    "gradient": partial(cg.fit_gradient, n_components=2),
    "batch": lambda key, x: cg.fit_batch(cg.fit_cellgmm, key, [x, x[:30]], n_components=2, alpha=[0.01, 0.02]),
    "steps": loop,
    "simulate": simulated,
    "derivative of a fit": partial(first_mean, default),
    "derivative of steps": partial(first_mean, loop),
    "influence": lambda key, x: cg.cell_influence(lambda fit: fit.params.means, default, key, x),
    "standard errors": lambda key, x: cg.standard_errors(default(key, x), x),
    "likelihood": lambda key, x: jax.grad(cg.log_likelihood)(simulate.mixture(key, 2, 3), x, x > 0),
}
IN_DEFAULT_FLOAT = "simulate", "likelihood"  # they draw their own numbers


@pytest.mark.slow
@pytest.mark.parametrize("name", WORK)
def test_functions_trace_under_strict_promotion_and_follow_the_dtype(name):
    with strict():  # single precision beside the default double, so that any mixing shows
        shapes = jax.eval_shape(WORK[name], KEY, np.ones((37, 3), np.float32))
    assert {leaf.dtype for leaf in jax.tree.leaves(shapes) if leaf.dtype.kind == "f"} == {
        np.dtype("float32")
    } or name in IN_DEFAULT_FLOAT


@pytest.mark.parametrize("make", [partial(cg.CellGMM, 2), cg.CellCleaner])
def test_estimators_give_the_same_under_every_check(sample, make):
    x = np.where(np.arange(1280).reshape(256, 5) % 31, sample.x, np.nan)
    with strict(), jax.debug_nans(True), jax.debug_infs(True):
        model = make().fit(x)
        found = model.transform(x), model.flagged_cells().value.to_numpy(float)
        assert jax.numpy_rank_promotion.value == "raise" and jax.debug_nans.value
    model = make().fit(x)
    assert_trees_close(found, (model.transform(x), model.flagged_cells().value.to_numpy(float)), 0)


@pytest.mark.slow
def test_a_study_and_a_fits_status_under_strict_promotion(sample):
    run = partial(simulate.study, KEY, simulate.scenario, {"ours": default}, {"number": [1], "n_rows": [256]}, 2)
    with strict():
        table, fit = run(), default(KEY, sample.x)
        assert fit.converged and fit.status == cg.Status.CONVERGED
    assert table.equals(run())
