from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.stats import cauchy, chi2, norm

from cellgmm_jax.backend import order, paths
from cellgmm_jax.core import errors, flagging
from cellgmm_jax.core.acceleration import begin_trail, move, observe, propose
from cellgmm_jax.core.column_flagging import budget_rule
from cellgmm_jax.core.components import prepare
from cellgmm_jax.core.constraints import constrain
from cellgmm_jax.core.convergence import aitken_converged
from cellgmm_jax.core.settings import DefaultSettings
from cellgmm_jax.core.types import Table, unbudgeted
from cellgmm_jax.engine.problem import at_least
from cellgmm_jax.methods.robgmm import keep_by_fdr
from cellgmm_jax.starts.subsample import pilot_size, subsample
from tests import support as plain

seeds = st.integers(0, 10**6)
constrained, by_aitken = jax.jit(constrain), jax.jit(aitken_converged, static_argnums=(3, 4))
smallest, quantile, by_fdr = jax.jit(order.smallest), jax.jit(order.quantile), jax.jit(keep_by_fdr)
order_statistics = jax.jit(order.order_statistics)


@given(arrays(float, 12, elements=st.sampled_from([-1e300, -2.0, 0.0, 0.5, 3.0, np.nan])), st.integers(0, 12))
def test_selection_is_exact_with_ties_and_gaps(values, wanted):
    wanted = min(wanted, np.sum(~np.isnan(values)))
    assert set(np.flatnonzero(smallest(values, jnp.int32(wanted)))) == set(np.argsort(values, kind="stable")[:wanted])


@pytest.mark.parametrize("n", [11, 20_000])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_quantile_of_short_and_long_columns(n, dtype):
    values = np.random.default_rng(0).normal(size=(2, n)).astype(dtype)
    values[0, ::3] = np.nan
    np.testing.assert_allclose(quantile(values, 0.3), np.nanquantile(values, 0.3, 1), rtol=1e-5)


@given(seeds, st.floats(1, 50))
def test_truncation_beats_every_other_floor(seed, ratio):
    params = plain.random_mixture(np.random.default_rng(seed), 3, 4)
    values = np.linalg.eigvalsh(params.covariances)
    found = np.linalg.eigvalsh(constrained(params.covariances, params.weights, ratio, 1e-12))

    def loss(truncated):
        return params.weights @ (np.log(truncated) + values / truncated).sum(1)

    assert found.max() / found.min() <= ratio * (1 + 1e-9)
    assert (
        loss(found)
        <= min(loss(np.clip(values, m, m * ratio)) for m in np.geomspace(values.min(), values.max(), 300)) + 1e-9
    )


def test_truncation_has_a_derivative_at_tied_eigenvalues():
    covariances, weights = np.diag([1.0, 1, 5, 5, 100])[None], np.ones(1)
    direction = plain.random_mixture(np.random.default_rng(0), 1, 5).covariances

    def along(t):
        return constrained(covariances + t * direction, weights, 10 + t, 1e-12)

    np.testing.assert_allclose(jax.jit(jax.jacrev(along))(0.0), (along(1e-6) - along(-1e-6)) / 2e-6, atol=1e-5)


@jax.jit(static_argnums=4)
def flagged(table, params, reliable, penalty, flips):
    with mock.patch.object(flagging, "DEFAULT", DefaultSettings(flips=flips)):
        found = flagging.flip_within_budget(table, prepare(params), reliable, penalty)
    return found.reliable, found.moments


@pytest.mark.parametrize("flips", [1, 3])
@given(seed=seeds, min_kept=st.integers(10, 30))
def test_flagging_gains_holds_the_budget_and_returns_its_moments(flips, seed, min_kept):
    random = np.random.default_rng(seed)
    params, x, penalty = (
        plain.random_mixture(random, 2, 3),
        3 * random.normal(size=(30, 3)),
        random.uniform(1, 8, (30, 3)),
    )
    before = random.random((30, 3)).argsort(0) < random.integers(min_kept, 31)
    after, moments = flagged(
        Table(x, np.ones(30, bool), np.full(3, min_kept, np.int32)), params, before, penalty, flips
    )
    gained = [plain.log_likelihood(params, x, mask) - penalty[~np.asarray(mask)].sum() for mask in (before, after)]
    assert after.sum(0).min() >= min_kept
    assert gained[1] >= gained[0] - 1e-9
    np.testing.assert_allclose(moments.log_likelihood, plain.log_likelihood(params, x, after), rtol=1e-9)


@given(seeds)
def test_false_discovery_rule_minimises_equation_31(seed):
    random = np.random.default_rng(seed)
    statistics = random.chisquare(1, 40) * random.choice([1, 1, 1, 15], 40)
    thresholds, descending = chi2.isf(0.05 * np.arange(1, 41) / 40, 1), np.sort(statistics)[::-1]
    best = np.argmin([descending[k:].sum() + thresholds[:k].sum() for k in range(40)])
    np.testing.assert_array_equal(by_fdr(statistics, thresholds, jnp.int32(1)), statistics <= descending[best])


def test_aitken_extrapolates_a_slow_climb():
    def converged(rate, tol):
        return by_aitken(np.array([0, 1e-3]), 1e-3 + 1e-3 * rate, tol, 200, 5)

    assert converged(0.5, 1.1e-3) and not converged(0.5, 0.9e-3)
    assert not converged(0.999, 0.1) and not converged(2.0, 1e3)


@given(arrays(int, 9, elements=st.integers(0, 3)).filter(np.any), st.floats(0, 1), seeds)
def test_a_weighted_quantile_is_that_of_the_repeated_values(weights, level, seed):
    values = np.random.default_rng(seed).normal(size=9)
    assert quantile(values, level, None, weights * 1.0) == pytest.approx(np.quantile(np.repeat(values, weights), level))


class TestCostOfAFlag(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_it_follows_its_formula(self):
        z, rates = np.random.default_rng(0).normal(size=(500, 2)), np.array([0.01, 0.03])
        cost = self.variant(lambda z: errors.flag_cost(errors.densities(errors.own_profile(z, None), z), rates))(z)
        own = norm.pdf(z[:, None], z, 0.35).mean(1)
        chex.assert_shape(cost, z.shape)
        np.testing.assert_allclose(cost, -np.log((0.01 * own + 0.03 * cauchy.pdf(z, scale=4)) / 0.96), atol=0.02)


@pytest.mark.parametrize(
    ("share", "total", "least"), [(1, 10**7, 10**7), (0.75, 10**7, 7_500_000), (0.7, 10, 7), (0.75, 5, 4)]
)
def test_a_quota_is_exact_in_single_precision(share, total, least):
    with jax.enable_x64(False):
        assert at_least(np.float32(share), jnp.int32(total)) == least


def test_the_widest_pilot_reaches_the_last_rows_without_x64():
    with jax.enable_x64(False):
        n, uniforms = 20 * pilot_size(500) - 1, np.full(pilot_size(500), 0.5, np.float32)
        places = jax.jit(lambda x: subsample(uniforms, unbudgeted(x)).places)(np.zeros((n, 1), np.float32))
    assert np.diff(places).min() >= 19 and places[-1] >= n - 20


@given(seeds, st.integers(0, 39), st.sampled_from([0, 1, 9]))
def test_order_statistics_by_halving_and_by_sorting_are_numpys(seed, rank, decimals):
    random = np.random.default_rng(seed)
    values = random.standard_cauchy((3, 40)).round(decimals)
    values[0, :5], values[1, :5] = np.inf, -np.inf
    for is_accelerator in (False, True):
        with paths.taking(is_accelerator):
            found = order_statistics(values, np.full((3, 1), rank))
        np.testing.assert_array_equal(found[:, 0], np.sort(values)[:, rank])


@jax.jit
def changes_and_doubts(gains, reliable, min_kept, keeps_fewest):
    rule = budget_rule(unbudgeted(gains).replace(min_kept=min_kept), keeps_fewest)
    kept = jax.vmap(rule.keep)(jnp.arange(gains.shape[1]), gains.T).T
    return kept, rule.may_change(gains, reliable)


@given(seeds, st.booleans(), st.sampled_from([0, 9]))
def test_a_column_is_passed_over_only_if_its_rule_would_leave_it(seed, keeps_fewest, decimals):
    random = np.random.default_rng(seed)
    gains = np.where(random.random((12, 30)) < 0.1, np.nan, random.normal(size=(12, 30)).round(decimals))
    min_kept = random.integers(0, np.isfinite(gains).sum(0) + 1)
    kept = np.array(changes_and_doubts(gains, gains < 0, min_kept, keeps_fewest)[0])
    reliable = kept ^ (random.random(gains.shape) < 0.05)
    may_change = changes_and_doubts(gains, reliable, min_kept, keeps_fewest)[1]
    changes = (kept != reliable).any(0)
    assert may_change[changes].all() and (decimals == 0 or not may_change[~changes].any())


def test_acceleration_solves_a_slow_linear_iteration_and_takes_back_a_bad_leap():
    rates, trail = np.array([0.99, 0.9, 0.5]), jax.jit(begin_trail)(np.ones(3))
    step = jax.jit(lambda trail, image, objective: move(*propose(observe(trail, image, objective)[0]), True))
    for _ in range(10):
        point = np.asarray(trail.point)
        trail = step(trail, rates * point, -(1 - rates) @ point**2)
    assert np.abs(trail.point).max() < 1e-3  # plain steps would leave 0.9
    bad_leap = trail._replace(has_leapt=np.True_), np.full(3, 9.0), np.float64(-1e3)
    assert not jax.jit(observe)(*bad_leap)[1]
    np.testing.assert_array_equal(step(*bad_leap).point, trail.last[0])


def test_a_leap_that_did_harm_is_not_tried_again():
    """The steps barely shrink until a wall, so every secant points far beyond it."""

    @jax.jit
    def step(trail):
        (u,) = trail.point
        image, objective = jnp.minimum(u + 0.001 * (1 - u / 1000), 1), jnp.where(u <= 1, u, -u)
        return move(*propose(observe(trail, image[None], objective)[0]), True)

    trail = begin_trail(jnp.zeros(1))
    for _ in range(40):
        trail = step(trail)
    assert 0.9 < trail.last[0, 0] <= 1  # plain steps would reach 0.04


def test_an_objective_near_zero_has_converged_when_only_its_terms_rounding_moves_it():
    def is_level(step):
        return by_aitken(np.float32([0, step]), np.float32(2 * step), np.float32(1e-6), 400, 15)

    assert is_level(1e-3) and not is_level(1e-2)  # 6,000 terms of about 2 round by 12,000 / 2**23 = 0.0014
