"""Each step against a plain statement of its docstring's formula."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import chi2, norm

import cellgmm_jax as cg
from cellgmm_jax import steps
from tests import support as plain
from tests.support import KEY, assert_trees_close

SCALE, LOCATION = np.array([0.02, 1, 7, 1, 40]), np.array([0, 50, 0, -3, 1e4])


def in_other_units(params, x, scale=SCALE, location=LOCATION):
    moved = cg.Params(params.weights, location + scale * params.means, params.covariances * np.outer(scale, scale))
    return moved, location + scale * x


@pytest.fixture(scope="module")
def case():
    """Overlapping clusters in unlike units, with gaps, a poor mask, and a row with no reliable cell."""
    sample, random = plain.draw(1, 2), np.random.default_rng(0)
    params, x = in_other_units(sample.params, sample.x)
    x[random.random(x.shape) < 0.05] = np.nan
    reliable = ~np.isnan(x) & (sample.outlying == (random.random(x.shape) < 0.05))
    reliable[3] = False
    return params, x, reliable


def responsibilities(params, x, reliable):
    return np.array([plain.responsibilities(params, row, keep) for row, keep in zip(x, reliable, strict=True)])


def given_the_others(params, row, keep, column):
    """The cell's mean and variance under each component."""
    others = keep & (np.arange(len(row)) != column)
    both = [plain.conditional(mean, matrix, row, others) for mean, matrix in zip(*params[1:], strict=True)]
    return np.transpose([(mean[column], matrix[column, column]) for mean, matrix in both])


def surprise(params, row, keep, column):
    is_it = np.arange(len(row)) == column
    return logsumexp(plain.log_joint(params, row, keep & ~is_it)) - logsumexp(
        plain.log_joint(params, row, keep | is_it)
    )


def test_condition(case):
    (params, x, reliable), found = case, steps.condition(*case)
    for i, (row, keep) in enumerate(zip(x[:40], reliable, strict=False)):
        z = plain.responsibilities(params, row, keep)
        np.testing.assert_allclose(found.responsibilities[i], z, atol=1e-9)
        assert found.log_density[i] == pytest.approx(logsumexp(plain.log_joint(params, row, keep)), abs=1e-8)
        for j in range(5):
            means, variances = given_the_others(params, row, keep, j)
            spread = np.sqrt(z @ (variances + (means - z @ means) ** 2))
            expected = z @ means, spread, np.nan if np.isnan(row[j]) else surprise(params, row, keep, j)
            np.testing.assert_allclose([found.mean[i, j], found.spread[i, j], found.surprise[i, j]], expected, 1e-7)


def test_a_missing_cell_is_unreliable_whatever_the_mask_says(case):
    params, x, reliable = case
    assert_trees_close(steps.e_step(params, x, reliable | np.isnan(x)), steps.e_step(*case))


def test_level_penalty(case):
    variances = 1 / np.diagonal(np.linalg.inv(case[0].covariances), axis1=1, axis2=2)
    expected = (responsibilities(*case) @ np.log(variances) + chi2.isf(0.02, 1) + np.log(2 * np.pi)) / 2
    np.testing.assert_allclose(steps.level_penalty(*case, 0.02), expected, atol=1e-7)


def test_e_step_and_m_step(case):
    statistics, expected = steps.e_step(*case), plain.em_step(*case)
    counts = 256 * expected.weights
    assert_trees_close(statistics[:3], (counts, expected.means, counts[:, None, None] * expected.covariances))
    assert statistics.log_likelihood == pytest.approx(plain.log_likelihood(*case))
    # The columns' spreads differ by 2,000 times, so the default ratio would bind.
    for found, wanted in zip(steps.m_step(statistics, np.inf), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-6)


def test_an_empty_row_counts_for_nothing(case):
    params, x, reliable = case
    statistics = steps.e_step(params, np.where(np.arange(256)[:, None] < 200, x, np.nan), reliable)
    assert statistics.counts.sum() == pytest.approx(200)
    np.testing.assert_allclose(statistics.means, plain.em_step(params, x[:200], reliable[:200]).means)


@pytest.mark.parametrize("ratio", [1, 4, 30])
def test_m_step_clips_the_eigenvalues_where_it_loses_least(sample, ratio):
    statistics = steps.e_step(sample.params, sample.x, ~sample.outlying)
    values, vectors = np.linalg.eigh(statistics.scatters / statistics.counts[:, None, None])
    lows = np.geomspace(values.min(), values.max(), 100_000)[:, None, None]
    clipped = np.clip(values, lows, lows * ratio)
    best = clipped[((np.log(clipped) + values / clipped).sum(2) @ statistics.counts).argmin()]
    expected = (vectors * best[:, None]) @ vectors.mT
    np.testing.assert_allclose(steps.m_step(statistics, ratio).covariances, expected, atol=2e-4)


@pytest.mark.parametrize(("cost", "min_reliable"), [(None, 0.75), (4.0, 0.5), (-1.0, 0.8)])
def test_w_step(case, cost, min_reliable):
    params, x, reliable = case
    penalty = None if cost is None else cost + np.log(SCALE) + np.random.default_rng(0).normal(size=x.shape)
    z, mask, min_kept = responsibilities(*case), reliable.copy(), int(np.ceil(min_reliable * 256))

    def gain(i, j):
        if penalty is None:
            return surprise(params, x[i], mask[i], j)
        means, variances = given_the_others(params, x[i], mask[i], j)
        return -z[i] @ norm.logpdf(x[i, j], means, np.sqrt(variances)) - penalty[i, j]

    for j in range(5):
        gains = np.array([np.inf if np.isnan(x[i, j]) else gain(i, j) for i in range(256)])
        mask[:, j] = (gains <= np.sort(gains)[min_kept - 1]) | (penalty is not None and gains <= 0)
    np.testing.assert_array_equal(steps.w_step(params, x, reliable, penalty, min_reliable), mask)
    assert (mask.sum(0) == min_kept).any() == (cost != 4)


def test_error_penalty_is_the_cost_of_the_default_method(sample):
    """Its densities are held to NumPy in core/test_learned_errors.py."""
    fit = cg.fit_cellgmm(KEY, sample.x, 2)
    penalty = steps.error_penalty(fit.params, sample.x, fit.reliable)
    assert np.median(np.abs(penalty - fit.penalty)) < 0.25
    assert np.mean((steps.condition(fit.params, sample.x, fit.reliable).surprise > penalty) == ~fit.reliable) > 0.99


def test_error_penalty_is_near_minus_the_log_odds_density_of_the_true_errors(sample):
    penalty = steps.error_penalty(sample.params, sample.x, ~sample.outlying)
    assert np.mean(penalty[sample.outlying]) == pytest.approx(-np.log(0.1 / 20 / 0.9), abs=0.5)


def test_as_fit(case):
    (params, x, reliable), given, fit = case, steps.condition(*case), steps.as_fit(*case, penalty=2.0)
    assert fit.objective == pytest.approx(plain.log_likelihood(*case) - 2 * (~reliable & ~np.isnan(x)).sum())
    np.testing.assert_allclose(fit.imputed, np.where(reliable, x, given.mean))
    np.testing.assert_array_equal(fit.labels, responsibilities(*case).argmax(1))
    assert fit.status == cg.Status.ITERATION_LIMIT and steps.as_fit(*case, 2.0, True).converged
    lost = params._replace(means=params.means * np.nan)
    assert steps.as_fit(lost, x, reliable, 2.0, True).status == cg.Status.NON_FINITE


def iteration(params, x, reliable):
    penalty = steps.level_penalty(params, x, reliable)
    reliable = steps.w_step(params, x, reliable, penalty)
    return steps.m_step(steps.e_step(params, x, reliable), np.inf), reliable, penalty


@given(st.integers(0, 1000))
def test_the_units_change_no_flag(seed):
    sample, random = plain.draw(seed, 2), np.random.default_rng(seed)
    scale, location = np.exp(random.uniform(-4, 4, 5)), random.normal(0, 100, 5)
    moved = in_other_units(sample.params, sample.x, scale, location)
    (params, reliable, _), found = (iteration(*each, ~sample.outlying) for each in ((sample.params, sample.x), moved))
    np.testing.assert_array_equal(found[1], reliable)
    assert_trees_close(found[0], in_other_units(params, sample.x, scale, location)[0], 1e-6)
    costs = [steps.error_penalty(*each, reliable) for each in ((sample.params, sample.x), moved)]
    np.testing.assert_allclose(costs[1], costs[0] + np.log(scale), atol=1e-3)


@given(st.integers(0, 1000))
def test_the_e_and_m_steps_never_lower_the_likelihood(seed):
    random = np.random.default_rng(seed)
    params, x, reliable = plain.random_mixture(random, 2, 5), plain.draw(seed).x, random.random((256, 5)) < 0.8
    before = steps.e_step(params, x, reliable)
    assert steps.e_step(steps.m_step(before, np.inf), x, reliable).log_likelihood >= before.log_likelihood


def test_single_precision_stays_single(sample):
    found = jax.eval_shape(iteration, sample.params, sample.x.astype(np.float32), ~sample.outlying)
    assert {str(leaf.dtype) for leaf in jax.tree.leaves(found)} == {"float32", "bool"}
