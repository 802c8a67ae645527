"""The default's search kernels, against plain statements of their formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from cellgmm_jax import Params
from cellgmm_jax.core import acceleration, learned_errors, products
from cellgmm_jax.core.components import prepare
from cellgmm_jax.core.evidence import clearing_gain
from cellgmm_jax.core.flagging import flip_and_trim
from cellgmm_jax.core.kernel import condition
from cellgmm_jax.core.tiles import Rows
from cellgmm_jax.core.types import Table, unbudgeted
from cellgmm_jax.starts import ties
from cellgmm_jax.starts.merged import merged_partition
from tests import support as plain

seeds = st.integers(0, 2**31)


@jax.jit
def learned_odds(z, suspicion, new):
    """Of the three histograms, at the cells of `new`."""
    table = unbudgeted(z.astype(jnp.float32))
    model = learned_errors.first_model(table, jnp.zeros(z.shape[1], jnp.float32))
    model = learned_errors.with_suspects(
        model, learned_errors.training_cells(model, table), suspicion.T.astype(jnp.float32)
    )
    odds = learned_errors.odds_by_kind(
        model, learned_errors.training_cells(model, unbudgeted(new.astype(jnp.float32))).binned
    )
    return (odds * ((1 - model.rates.sum()) / model.rates)[:, None, None])[2:].mT


def histogram(z, suspicion, width, at):
    halves, own = (np.round(2 * 4 * np.arcsinh(a / 4) / width) for a in (z, at))
    bins = [suspicion[(halves == own) | (halves == own + side)] for side in (-1, 1)]
    others = np.mean([each.sum() - each.max(initial=0) for each in bins])
    return others / (suspicion.sum() + 1) / width / np.hypot(1, at / 4)


@given(seeds)
def test_histograms_leave_out_each_bins_most_suspect_cell(seed):
    random = np.random.default_rng(seed)
    z, suspicion = random.standard_t(3, (60, 3)).clip(-99, 99), random.random((60, 3)) ** 3
    z[:9, 0], z[20, 1] = 1.3, np.nan
    found, seen = np.asarray(learned_odds(z, suspicion, z)), ~np.isnan(z)
    for i, j in np.argwhere(seen):
        expected = [histogram(z[seen[:, j], j], suspicion[seen[:, j], j], width, z[i, j]) for width in (0.05, 0.4)]
        expected.append(histogram(z[seen], suspicion[seen], 1.5, z[i, j]))
        np.testing.assert_allclose(found[:, i, j], expected, rtol=1e-4, atol=1e-6)


def test_a_histogram_is_a_density_less_the_cells_left_out():
    random, grid = np.random.default_rng(0), np.linspace(-30, 30, 60_000)[:, None]
    z = np.column_stack([random.choice([-9.0, 2.0], 200), random.normal(size=200)])
    masses = learned_odds(z, np.ones_like(z), np.tile(grid, 2))[:2, :, 0].sum(1) * 60 / len(grid)
    np.testing.assert_allclose(masses, 198 / 201, rtol=0.01)


def test_copies_of_a_row_do_not_vouch_for_each_other():
    z, suspicion = np.random.default_rng(0).normal(size=(60, 3)), np.zeros((60, 3))
    z[:5, 0], suspicion[:5, 0] = 9, 1
    assert (learned_odds(z, suspicion, z)[:, 0, 0] > 0.1).all()
    z[:5] = z[0]
    assert (learned_odds(z, suspicion, z)[:, 0, 0] < 1e-6).all()


@jax.jit
def trial_objective(params, z, row_values, probability):
    params, table = products.in_single_precision((params, unbudgeted(z)))
    model = learned_errors.first_model(table, jnp.zeros(z.shape[1], jnp.float32))
    cells = learned_errors.training_cells(model, table)
    found = learned_errors.log_likelihood(model, prepare(params), cells, row_values, probability.T)
    return found, model.rates.sum(), cells.as_strays


@given(seeds)
def test_doubt_counts_by_how_well_the_other_columns_predict_a_cell(seed):
    random = np.random.default_rng(seed)
    params, z, chance = plain.random_mixture(random, 2, 3), random.normal(size=(30, 3)), random.random((30, 3))
    z[4, 1], row_values = np.nan, random.normal(-6, 2, 30)
    found, rate, as_strays = trial_objective(params, z, row_values, chance)
    explained = params.weights @ np.array([1 - 1 / np.diag(np.linalg.inv(c)) / np.diag(c) for c in params.covariances])
    by_cell = np.log1p(-rate) - (1 + explained) / 2 * np.log(np.maximum(chance, 1 - chance))
    in_a_cluster = np.log(0.98) + row_values + np.sum(by_cell, 1, where=~np.isnan(z))
    assert found == pytest.approx(np.logaddexp(in_a_cluster, as_strays).sum(), rel=1e-4)


@jax.jit
def searched(params, x, dropped, cost):
    components, z = prepare(params), x.T
    masks = products.Masks(dropped.mT, jnp.where(dropped.mT == 1, components.means, z))
    masks, found = products.search_step(components, z, cost.T, masks)
    cells = found.conditional.residual * components.unit, found.log_odds, masks.dropped
    return found.conditional.log_joint.T, *(a.mT for a in cells)


@given(seeds)
def test_products_give_exact_residuals_for_two_dropped_cells_and_exact_densities_for_one(seed):
    random = np.random.default_rng(seed)
    covariances = np.stack([0.4 ** np.abs(np.subtract.outer(range(4), range(4)))] * 2) * random.uniform(1, 4, (2, 1, 1))
    params, x = Params(np.array([0.3, 0.7]), random.normal(size=(2, 4)), covariances), 2 * random.normal(size=(12, 4))
    dropped, cost = random.random((2, 12, 4)).argsort(2) < np.arange(12)[:, None] % 3, random.uniform(2, 6, (12, 4))
    log_joint, residual, log_odds, _ = map(np.asarray, searched(params, x, dropped.astype(float), cost))
    for g, i in np.ndindex(2, 12):
        out = dropped[g, i]
        mean = plain.conditional(params.means[g], covariances[g], x[i], ~out)[0]
        np.testing.assert_allclose(residual[g, i, out], (x[i] - mean)[out], atol=1e-8)
        if out.sum() < 2:
            kept, whole = (plain.log_joint(params, x[i], keep)[g] for keep in (~out, np.ones(4, bool)))
            assert log_joint[i, g] == pytest.approx(kept - cost[i, out].sum())
            np.testing.assert_allclose(log_odds[g, i, out], kept - whole - cost[i, out], atol=1e-8)


def test_a_wrong_cell_is_flagged_and_not_the_neighbours_that_it_accuses():
    covariance = 0.9 ** np.abs(np.subtract.outer(range(8), range(8)))
    x = np.zeros((1, 8))
    x[0, [2, 6]] = 4, -3
    params = Params(np.ones(1), np.zeros((1, 8)), covariance[None])
    assert np.flatnonzero(searched(params, x, np.zeros((1, 1, 8)), np.full((1, 8), 4.0))[3]).tolist() == [2, 6]


@jax.jit
def gain_of_clearing(params, x, reliable, penalty):
    components, observed = prepare(params), ~jnp.isnan(x.T)
    rows = Rows(jnp.nan_to_num(x.T), observed, reliable.T, jnp.ones(len(x), bool), jnp.ones(len(x)), 0.0, None)
    found = condition(components, rows.x, rows.reliable, jnp.zeros((x.shape[1], *params.means.shape, len(x))))
    return clearing_gain(components, rows, found, penalty.T)


@given(seeds)
def test_the_gain_of_clearing_a_row_is_exact_or_with_missing_cells_a_lower_bound(seed):
    random = np.random.default_rng(seed)
    params, x, penalty = plain.random_mixture(random, 2, 4), random.normal(size=(16, 4)), random.uniform(1, 8, (16, 4))
    x[8:][random.random((8, 4)) < 0.3] = np.nan
    observed = ~np.isnan(x)
    reliable = observed & (random.random(x.shape) < 0.5)
    values = [[logsumexp(plain.log_joint(params, x[i], mask[i])) for i in range(16)] for mask in (observed, reliable)]
    expected = np.subtract(*values) + (penalty * (observed & ~reliable)).sum(1)
    found = np.asarray(gain_of_clearing(params, x, reliable, penalty))
    np.testing.assert_allclose(found[:8], expected[:8], rtol=1e-7, atol=1e-7)
    assert (found <= expected + 1e-7).all()


@jax.jit
def trimmed(table, params, reliable, penalty, frozen):
    return flip_and_trim(table, prepare(params), reliable, penalty, frozen)


@given(seed=seeds, min_kept=st.integers(10, 30))
def test_trimming_holds_the_budget_and_returns_its_moments(seed, min_kept):
    random = np.random.default_rng(seed)
    params, x = plain.random_mixture(random, 2, 3), 3 * random.normal(size=(30, 3))
    table, penalty = Table(x, np.ones(30, bool), np.full(3, min_kept, np.int32)), random.uniform(1, 8, (30, 3))
    before = random.random((30, 3)).argsort(0) < random.integers(min_kept, 31)
    after = trimmed(table, params, before, penalty, False)
    assert after.reliable.sum(0).min() >= min_kept
    np.testing.assert_allclose(after.moments.log_likelihood, plain.log_likelihood(params, x, after.reliable), rtol=1e-9)
    np.testing.assert_array_equal(trimmed(table, params, before, penalty, True).reliable, before)


def test_related_cells_that_lie_far_out_together_lose_their_flags():
    covariance = np.array([[1, 0.97, 0], [0.97, 1, 0], [0, 0, 1]])
    params, x = Params(np.full(2, 0.5), np.zeros((2, 3)), np.stack([covariance] * 2)), np.zeros((30, 3))
    x[:2, :2] = [3.6, 3.6], [3.6, -3.6]
    after = trimmed(Table(x, np.ones(30, bool), np.zeros(3, np.int32)), params, x == 0, np.full((30, 3), 5.0), False)
    assert np.argwhere(~np.asarray(after.reliable)).tolist() == [[1, 0], [1, 1]]


def test_ties_give_the_rounding_and_narrow_as_they_are_distrusted():
    random = np.random.default_rng(0)
    z = random.normal(size=(2000, 3))
    z[:, 0], z[:200, 1] = (z[:, 0] / 0.25).round() * 0.25, 0.5
    found = jax.device_get(jax.jit(lambda z: ties.find_ties(unbudgeted(z)))(z))
    np.testing.assert_allclose(found.steps[::2], [0.25, 0], atol=0.015)
    assert found.values[1, 0] == 0.5
    variances = jax.jit(lambda trust: ties.tie_variances(found, z.T, jnp.full(z.T.shape, trust), np.ones(2000)))
    trusted, doubted = map(np.asarray, map(variances, (1.0, 0.1)))
    np.testing.assert_allclose(trusted[::2], [0.25**2 / 12, 0])
    assert trusted[1] > 0 and doubted[1] == pytest.approx(trusted[1] / 100)


def test_merging_finds_a_small_round_cluster_beside_a_long_one():
    random, labels = np.random.default_rng(0), np.arange(300) >= 260
    rows = random.normal(size=(300, 2)) * np.where(labels[:, None], 0.3, [8, 0.5]) + labels[:, None] * [0, 4]
    rows, eligible = rows - rows.mean(0), np.array([[True], [True], [False]]) & np.ones(300, bool)
    members = jax.jit(merged_partition)(random.random((16, 3)), rows, eligible, np.cov(rows.T), 1e-4 * np.eye(2))
    members = np.asarray(members)
    assert plain.agreement(members.argmax(0), labels) == 1 and not members[2].any()


@pytest.mark.parametrize(
    ("update", "first"),
    [(lambda u: 1 + np.array([0.99, 0.9]) * (u - 1), 0.0), (lambda u: u + 0.02 * u * (1 - u**2), 0.01)],
    ids=["slow approach", "leaving a saddle"],
)
def test_acceleration_arrives_where_plain_steps_do_not(update, first):
    trail, point = jax.jit(acceleration.begin_trail)(np.full(2, first)), np.full(2, first)

    @jax.jit
    def step(trail):
        trail, _ = acceleration.observe(trail, update(trail.point), -((trail.point - 1) ** 2).sum())
        return acceleration.move(*acceleration.propose(trail), jnp.bool_(True))

    for _ in range(40):
        trail, point = step(trail), update(point)
    assert np.abs(trail.last[0] - 1).max() < 1e-4 and np.abs(point - 1).max() > 0.5
