"""The steps as a user puts them together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.test_util import check_grads

import cellgmm_jax as cg
from cellgmm_jax import steps
from cellgmm_jax.backend.trees import take
from tests.support import KEY, agreement, assert_trees_close, draw, reference


@pytest.mark.parametrize("name", ["separated", "close", "missing"])
def test_a_loop_from_the_authors_start_gives_their_penalized_mask(name):
    known = reference(f"cellgmm_{name}")
    x, start = known["x"], known["start"]
    params, reliable = cg.Params(*(start[field] for field in cg.Params._fields)), start["reliable"] > 0
    statistics = steps.e_step(params, x, reliable)
    for _ in range(100):
        reliable = steps.w_step(params, x, reliable, known["penalty"], responsibilities=statistics.responsibilities)
        statistics = steps.e_step(params, x, reliable)
        params = steps.m_step(statistics, known["max_ratio"])
    np.testing.assert_array_equal(reliable, known["penalized"]["reliable"])
    np.testing.assert_allclose(params.covariances, known["penalized"]["covariances"], atol=2e-3)


def iteration(x, params, reliable):
    reliable = steps.w_step(params, x, reliable, steps.level_penalty(params, x, reliable, 0.01))
    return steps.m_step(steps.e_step(params, x, reliable)), reliable


def in_python(key, x):
    state = steps.initial(key, x, 2)
    for _ in range(5):
        state = iteration(x, *state)
    return state


def scanned(key, x):
    return lax.scan(lambda state, _: (iteration(x, *state), None), steps.initial(key, x, 2), length=5)[0]


def test_a_loop_finds_the_clusters_and_the_outliers_among_gaps(sample):
    x = np.where(np.random.default_rng(0).random(sample.x.shape) < 0.05, np.nan, sample.x)
    before, (params, reliable) = x.copy(), in_python(KEY, x)
    assert agreement(steps.as_fit(params, x, reliable).labels, sample.labels) > 0.97
    assert reliable[sample.outlying].mean() < 0.1 and reliable[~sample.outlying & ~np.isnan(x)].mean() > 0.95
    assert not reliable[np.isnan(x)].any()
    np.testing.assert_array_equal(x, before)


@pytest.mark.slow
def test_the_published_start_leads_to_the_published_fit(sample):
    fits = (
        cg.fit_cellgmm(KEY, sample.x, 2, "unpenalized", start, n_init=1)
        for start in (None, steps.initial(KEY, sample.x, 2, "published"))
    )
    np.testing.assert_array_equal(*(fit.reliable for fit in fits))


@pytest.mark.slow
@pytest.mark.parametrize("batched", [jax.jit(jax.vmap(scanned)), lambda *given: cg.fit_batch(scanned, *given)])
def test_scan_vmap_and_fit_batch_give_what_a_python_loop_does(batched):
    keys, tables = jax.random.split(KEY, 3), np.stack([draw(seed).x for seed in range(3)])
    found = batched(keys, tables)
    for index in range(3):
        assert_trees_close(take(found, index), in_python(keys[index], tables[index]), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "step",
    [
        lambda *given: jax.tree.map(jnp.nan_to_num, steps.condition(*given)),
        steps.level_penalty,
        steps.e_step,
        lambda *given: steps.m_step(steps.e_step(*given)),
        lambda *given: steps.m_step(steps.e_step(*given), 5.0),
    ],
    ids=["condition", "level_penalty", "e_step", "m_step", "m_step where the ratio binds"],
)
def test_derivatives_match_finite_differences_among_gaps(step):
    sample = draw(0, 2)
    gaps = np.random.default_rng(0).random(sample.x.shape) < 0.05

    @jax.jit
    def smooth(logits, means, roots, x):
        params = cg.Params(jax.nn.softmax(logits), means, roots @ roots.mT)
        return step(params, jnp.where(gaps, jnp.nan, x), ~sample.outlying)

    weights, means, covariances = sample.params
    at = np.log(weights), means, np.linalg.cholesky(covariances), sample.x
    check_grads(smooth, at, order=1, eps=1e-6, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_a_derivative_passes_through_a_whole_loop_and_not_through_a_flagged_cell(sample):
    x = sample.x.copy()
    x[0, 0], x[1, 1] = np.nan, 60
    slopes = jax.jit(jax.grad(lambda x: scanned(KEY, x)[0].means.sum()))(x)
    assert np.isfinite(slopes).all() and slopes[0, 0] == slopes[1, 1] == 0 and np.abs(slopes).max() > 1e-3


def test_a_traced_option_out_of_range_gives_nan(sample):
    assert np.isnan(jax.jit(steps.level_penalty)(sample.params, sample.x, ~sample.outlying, 2.0)).all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"x": np.ones(5)}, "x must"),
        ({"x": np.full((256, 5), "a")}, "x must hold real numbers"),
        ({"x": np.ones((256, 4))}, r"params.means must have shape \(components, 4\)"),
        ({"params": np.ones(3)}, "params must be Params"),
        ({"params": cg.Params(np.ones(3), np.ones((2, 5)), np.ones((2, 5, 5)))}, r"params.weights .* \(2,\)"),
        ({"params": cg.Params(np.ones(2), np.ones((2, 5)), np.eye(5))}, "params.covariances must have shape"),
        ({"reliable": np.ones((5, 256), bool)}, r"reliable must have shape \(256, 5\)"),
        ({"reliable": np.ones((256, 5))}, "reliable must hold booleans"),
        ({"penalty": np.ones(256)}, r"penalty must have shape \(256, 5\)"),
        ({"min_reliable": 2}, "min_reliable must"),
        ({"responsibilities": np.ones((256, 3))}, r"responsibilities must have shape \(256, 2\)"),
    ],
)
def test_a_bad_argument_is_named(sample, change, words):
    with pytest.raises(ValueError, match=words):
        steps.w_step(**{"params": sample.params, "x": sample.x, "reliable": ~sample.outlying, "penalty": 1} | change)
