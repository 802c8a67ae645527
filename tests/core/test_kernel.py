import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy.special import logsumexp
from scipy.stats import multivariate_t

from cellgmm_jax import log_likelihood, masked_logpdf
from cellgmm_jax.core.components import prepare
from cellgmm_jax.core.evidence import calibrated_statistic, mixture_surprise
from cellgmm_jax.core.expectation import describe, expect
from cellgmm_jax.core.kernel import condition
from cellgmm_jax.core.smooth import smooth_description, smooth_moments
from cellgmm_jax.core.tiles import Rows, shallow_and_deep_widths
from cellgmm_jax.core.types import unbudgeted
from cellgmm_jax.core.updates import em_update, no_ratio
from tests import support as plain


def every_mask(p, g=2, seed=0):
    random, masks = np.random.default_rng(seed), np.array(list(itertools.product([False, True], repeat=p)))
    return plain.random_mixture(random, g, p), random.normal(size=masks.shape), masks


@jax.jit
def fast_step(params, x, reliable):
    moments = expect(unbudgeted(x), prepare(params), reliable)[0]
    return moments.log_likelihood, em_update(params, moments, no_ratio(jnp.array(1e-12)))


@jax.jit
def one_tile(params, x, reliable, freedom=None):
    components, live = prepare(params, freedom), jnp.ones(len(x), bool)
    found = condition(components, x.T, reliable.T, jnp.full((x.shape[1], *params.means.shape, len(x)), jnp.nan))
    tile = components, Rows(x.T, jnp.ones_like(reliable.T), reliable.T, live, jnp.ones(len(x)), 0.0, None), found
    cells = found.residual * components.unit, found.variance * components.unit**2
    return found.log_joint, *cells, mixture_surprise(*tile), calibrated_statistic(*tile)


@pytest.mark.parametrize(("p", "g"), [(1, 2), (4, 1), (5, 3)])
def test_every_conditional_for_every_mask(p, g):
    params, x, masks = every_mask(p, g)
    joint, residual, variance, surprise, calibrated = map(np.asarray, one_tile(params, x, masks))
    for (i, j), _ in np.ndenumerate(x):
        without, including = masks[i] & (np.arange(p) != j), masks[i] | (np.arange(p) == j)
        np.testing.assert_allclose(joint[:, i], plain.log_joint(params, x[i], masks[i]), atol=1e-9)
        for k in range(g):
            mean, covariance = plain.conditional(params.means[k], params.covariances[k], x[i], without)
            np.testing.assert_allclose(
                [residual[k, j, i], variance[k, j, i]], [x[i, j] - mean[j], covariance[j, j]], atol=1e-9
            )
        difference = logsumexp(plain.log_joint(params, x[i], without)) - logsumexp(
            plain.log_joint(params, x[i], including)
        )
        spread = plain.responsibilities(params, x[i], including) @ np.log(2 * np.pi * variance[:, j, i])
        np.testing.assert_allclose([surprise[j, i], calibrated[j, i]], [difference, 2 * difference - spread], atol=1e-8)
    if g == 1:
        np.testing.assert_allclose(calibrated, (residual**2 / variance)[0], atol=1e-9)


@pytest.mark.parametrize("freedom", [1.0, 4.5, 1e6])
def test_t_components_follow_scipy(freedom):
    params, x, masks = every_mask(4)

    def joint(row, keep):
        each = zip(params.means, params.covariances, strict=True)
        found = [
            multivariate_t(m[keep], c[np.ix_(keep, keep)], freedom).logpdf(row[keep]) if keep.any() else 0
            for m, c in each
        ]
        return np.log(params.weights) + found

    ours, _, _, surprise, _ = one_tile(params, x, masks, np.float64(freedom))
    np.testing.assert_allclose(ours.T, [joint(*row) for row in zip(x, masks, strict=True)], atol=1e-7)
    for (i, j), _ in np.ndenumerate(x):
        without, including = (
            logsumexp(joint(x[i], np.where(np.arange(4) == j, flag, masks[i]))) for flag in (False, True)
        )
        assert surprise[j, i] == pytest.approx(without - including, abs=1e-7)


@pytest.mark.parametrize("p", [5, 25, 45])
def test_sweeps_and_factors_give_the_same_step(p, request):
    """The rows are all within the unrolled depth, on both sides of it, and mostly past it."""
    random = np.random.default_rng(p)
    params, x, reliable = plain.random_mixture(random, 1, p), random.normal(size=(60, p)), random.random((60, p)) > 0.3
    expected = plain.log_likelihood(params, x, reliable), plain.em_step(params, x, reliable)
    plain.assert_trees_close(fast_step(params, x, reliable), expected, 1e-6)
    request.getfixturevalue("accelerator_path")
    plain.assert_trees_close(fast_step(params, x, reliable), expected, 1e-6)


def test_an_accelerator_takes_a_long_table_in_several_tiles(accelerator_path, monkeypatch):
    monkeypatch.setattr("cellgmm_jax.core.tiles._SHALLOW_CELLS", 500)
    random = np.random.default_rng(0)
    params, x, reliable = (
        plain.random_mixture(random, 1, 10),
        random.normal(size=(130, 10)),
        random.random((130, 10)) > 0.7,
    )
    assert shallow_and_deep_widths(130, 1, 10) == (44, 8) and 8 < ((~reliable).sum(1) > 8).sum() < 130 - 88
    expected = plain.log_likelihood(params, x, reliable), plain.em_step(params, x, reliable)
    plain.assert_trees_close(fast_step(params, x, reliable), expected, 1e-6)


@given(st.integers(0, 10**6), st.floats(0.05, 0.9))
def test_em_step_over_several_tiles(seed, share):
    random = np.random.default_rng(seed)
    params, x, reliable = (
        plain.random_mixture(random, 2, 12),
        random.normal(size=(70, 12)),
        random.random((70, 12)) > share,
    )
    params = params._replace(
        covariances=params.covariances[:1] * np.array([1, 1.2])[:, None, None], means=params.means / 100
    )
    total, updated = fast_step(params, np.where(reliable, x, 1e9), reliable)
    np.testing.assert_allclose(total, plain.log_likelihood(params, x, reliable), rtol=1e-9)
    plain.assert_trees_close(updated, plain.em_step(params, x, reliable), 1e-6)


@pytest.mark.parametrize("freedom", [None, np.float64(4)])
def test_differentiable_form_equals_the_kernel(monkeypatch, freedom):
    monkeypatch.setattr("cellgmm_jax.core.smooth._ENTRIES_AT_ONCE", 500)
    params, x, masks = every_mask(5)
    x[0] = np.nan

    @jax.jit
    def both(params, x):
        table = unbudgeted(x, None, np.arange(32.0) % 3, np.arange(32, dtype=np.int32) % 3 - 1)
        components = prepare(params, freedom)
        fast = (
            expect(table, components, masks)[0]._replace(freedom_scores=None),
            describe(table, components, masks, False),
        )
        return fast, (
            smooth_moments(table, params, masks, freedom),
            smooth_description(table, params, masks, freedom, False),
        )

    plain.assert_trees_close(*both(params, x))


@pytest.mark.parametrize("junk", [np.nan, np.inf, 1e300])
def test_masked_cells_leave_no_trace_in_value_or_derivatives(junk):
    params, x, masks = every_mask(3)
    dirty = np.where(masks, x, junk)
    expected = [plain.log_joint(params, *row)[0] - np.log(params.weights[0]) for row in zip(x, masks, strict=True)]
    np.testing.assert_allclose(
        jax.jit(masked_logpdf)(dirty, masks, params.means[0], params.covariances[0]), expected, atol=1e-12
    )
    np.testing.assert_allclose(log_likelihood(params, dirty, masks), plain.log_likelihood(params, x, masks))
    plain.assert_trees_close(_derivatives(params, dirty, masks), _derivatives(params, x, masks), 1e-12)
    assert all(np.isfinite(a).all() for a in jax.tree.leaves(_derivatives(params, dirty, masks)))


_derivatives = jax.jit(lambda *a: (jax.grad(log_likelihood, (0, 1))(*a), jax.hessian(log_likelihood, (0, 1))(*a)))


def test_derivatives_of_the_likelihood_match_differences():
    params, x, masks = every_mask(3)
    check_grads(
        lambda params, x: log_likelihood(params, x, masks), (params, x), order=2, modes=["fwd"], eps=1e-6, rtol=1e-4
    )
