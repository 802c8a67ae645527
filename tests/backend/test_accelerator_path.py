"""The accelerator's path, run on the CPU, against the CPU's own."""

import functools

import jax
import numpy as np
import pytest

import cellgmm_jax as cg
from cellgmm_jax.backend import paths
from cellgmm_jax.backend.trees import take
from cellgmm_jax.core.factors import UNROLLED_DEPTH
from cellgmm_jax.core.search import is_worth_screening
from cellgmm_jax.core.tiles import shallow_and_deep_widths
from cellgmm_jax.simulate import scenario
from experiments.gpu.turns import count_turns
from tests.support import KEY, assert_trees_close

pytestmark = pytest.mark.slow

SHORT = {"n_components": 4, "max_iter": 12}
SMALL_START = {"start_options": {"n_subsets": 29, "n_tclust_starts": 8}, "n_init": 2}
BUDGETS = {"min_reliable": np.array([0.5, 0.93])}  # one member's binds
# The default's trials and the cleaner's ensemble work in single precision.
METHODS = {
    "default": (cg.fit_cellgmm, {"n_components": 4} | BUDGETS, 1e-3),
    "numeric alpha": (cg.fit_cellgmm, SHORT | BUDGETS | {"alpha": 0.01, "degrees_of_freedom": 6}, 1e-7),
    "penalized": (cg.fit_cellgmm, SHORT | SMALL_START | {"method": "penalized"}, 1e-7),
    "unpenalized": (cg.fit_cellgmm, SHORT | SMALL_START | {"method": "unpenalized"}, 1e-7),
    "cellmcd": (cg.fit_cellmcd, {"max_iter": 12}, 1e-7),
    "robgmm": (cg.fit_robgmm, SHORT, 1e-7),
    "tclust": (cg.fit_tclust, SHORT | {"n_init": 50}, 1e-7),
    # Adam's first steps magnify rounding, so it is compared before that has grown, and again once it has settled.
    "gradient at first": (cg.fit_gradient, SHORT | {"steps_per_flagging": 2, "max_iter": 1}, 1e-5),
    "gradient": (cg.fit_gradient, SHORT | {"steps_per_flagging": 2}, 1e-3),
    "cleaner": (cg.fit_cleaner, {}, 1e-3),
}


@functools.cache
def tables(n):
    """With missing cells, and with more rows past the unrolled depth than one tile takes."""
    xs = np.stack([scenario(jax.random.key(seed), 3, 0.08, n_rows=n, missing=0.02).x[:, :11] for seed in range(2)])
    with paths.accelerator_path():
        deep_tile = shallow_and_deep_widths(n, 4, 11)[1]
    for row in np.linspace(0, n - 1, deep_tile + 3, dtype=int):
        xs[0, row, np.roll(np.arange(11), row)[: UNROLLED_DEPTH + 1]] = np.nan
    xs[1, 7] = np.nan
    return xs


@pytest.mark.parametrize("name", METHODS)
def test_single_fits_and_batches_equal_those_of_the_cpu_path(name):
    (fit, options, tol), xs = METHODS[name], tables(640 if name == "default" else 200)
    assert name != "default" or is_worth_screening(xs[0].shape, 4, after_trials=True)  # so its rows have homes

    def results(strategy):
        fits = cg.fit_batch(fit, KEY, xs, strategy=strategy, **options)
        assert (fits.status <= cg.Status.ITERATION_LIMIT).all()
        if name == "cleaner":
            return fits.flagged, fits.probability, fits.imputed
        return fits.reliable, fits.labels, fits.params, fits.imputed, fits.conditional_sd, fits.objective

    expected = results("map")
    with paths.accelerator_path():
        assert_trees_close(results("map"), expected, tol)
        assert_trees_close(results("auto"), expected, tol)
    if "min_reliable" in options:
        kept, min_kept = take(expected[0], 1).sum(0), np.ceil(0.93 * np.isfinite(xs[1]).sum(0))
        assert (kept == min_kept).any()


def test_new_rows_and_derivatives_equal_those_of_the_cpu_path(sample):
    def results():
        slope = jax.jit(jax.grad(lambda x: (cg.fit_cellgmm(KEY, x, 2, alpha=0.01).imputed ** 2).sum()))(sample.x)
        model = cg.CellGMM(2).fit(sample.x)
        return slope, model.flag(sample.x[::-1] + 0.1), model.transform(sample.x[::-1] + 0.1)

    expected = results()
    with paths.accelerator_path():
        assert_trees_close(results(), expected, 1e-3)


def test_a_fit_makes_few_tests_that_would_wait_for_the_host(accelerator_path):
    x = np.asarray(scenario(KEY, 3).x)
    turns = count_turns(jax.make_jaxpr(lambda x: cg.fit_cellgmm(KEY, x, 4))(x), [x])[0]
    assert 50 < turns.total() <= 450  # a loop is tested once more than it turns
