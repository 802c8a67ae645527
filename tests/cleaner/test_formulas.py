"""Each step against a plain statement of its formula, on a model that is written down and not fitted."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit, logsumexp

from cellgmm_jax import Params
from cellgmm_jax.cleaner import levels, rare_values, slips
from cellgmm_jax.cleaner.ensemble import Ensemble
from cellgmm_jax.cleaner.learning import update
from cellgmm_jax.cleaner.numbers import NumberModel, number_posterior
from cellgmm_jax.cleaner.power import PowerTransform
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.training import Task
from cellgmm_jax.cleaner.witnesses import predictors_of_numbers
from cellgmm_jax.core.errors import KNOTS
from cellgmm_jax.core.expectation import Moments

SETTINGS = CleanerSettings()
OWNERSHIP = np.array([[True, False, False], [False, True, True]])
SHAPE = np.array([[1, 0.95, 0, 0], [0.95, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])  # the last column is padding
MEANS = np.array([[0, 0, 0, 0], [-0.5, -0.5, 0.2, 0], [0.5, 0.5, -0.2, 0]])
COVARIANCES = np.stack(
    [np.diag([size] * 3 + [1]) ** 0.5 @ SHAPE @ np.diag([size] * 3 + [1]) ** 0.5 for size in (1, 0.6, 0.8)]
)
ENSEMBLE = Ensemble(OWNERSHIP, Params(np.array([1, 0.4, 0.6]), MEANS, COVARIANCES), np.array([20.0, 50, 50]))
RATE = 0.01
ROWS = np.array([[0.3, 0.2, 1, 0], [0.4, 0.5, 9, 0], [1.6, -1.5, 0, 0], [np.nan, 1, 0, 0]])


def log_mixtures(row, kept):
    kept = [j for j in kept if row[j] == row[j]]
    each = [
        np.log(weight) + stats.multivariate_t(mean[kept], shape[np.ix_(kept, kept)], freedom).logpdf(row[kept])
        for weight, mean, shape, freedom in zip(*ENSEMBLE.params, ENSEMBLE.freedom, strict=True)
    ]
    return np.array([logsumexp(np.array(each)[owned]) for owned in OWNERSHIP])


def gain(row, j):
    others = [k for k in range(3) if k != j]
    density = np.exp((log_mixtures(row, range(3)) - log_mixtures(row, others)) / 2).mean() ** 2
    return np.log(stats.cauchy.pdf(row[j], scale=4) / density) + logit(RATE)


@pytest.fixture(scope="module")
def posterior():
    model = NumberModel(ENSEMBLE, np.arange(4) < 3, np.zeros(4, bool), np.zeros((4, KNOTS)), np.array([0, RATE]))
    return jax.device_get(number_posterior(model, ROWS, np.ones(4, bool), np.zeros((4, 3)), SETTINGS))


def test_a_cells_odds_compare_the_density_of_errors_with_the_ensembles(posterior):
    for i, j in [(0, 0), (0, 1), (0, 2), (1, 2), (3, 1)]:
        assert posterior.log_odds[i, j] == pytest.approx(gain(ROWS[i], j), abs=0.01)
    assert (posterior.log_odds[:, 3] == -np.inf).all() and posterior.log_odds[3, 0] == -np.inf


def test_two_cells_that_contradict_each_other_share_the_probability(posterior):
    odds = np.exp([gain(ROWS[2], j) for j in range(3)])
    np.testing.assert_allclose(expit(posterior.log_odds[2, :2]), odds[:2] / (1 + odds.sum()), atol=0.01)
    assert odds[:2].min() > 1000


def test_a_missing_cell_is_predicted_from_the_others(posterior):
    grid = np.linspace(-1, 3, 201)
    density = np.array(
        [np.exp(log_mixtures(np.array([z, 1, 0]), range(3)) - log_mixtures(ROWS[3], range(3))).mean() for z in grid]
    )
    mean = np.average(grid, weights=density)
    found = posterior.prediction.centre[3, 0], posterior.prediction.sd[3, 0]
    np.testing.assert_allclose(found, [mean, np.average((grid - mean) ** 2, weights=density) ** 0.5], atol=0.005)


@pytest.mark.parametrize("is_pooled", [False, True])
def test_the_m_step_borrows_from_the_pooled_covariance_and_drops_a_tiny_component(is_pooled):
    counts, numeric, rounding = np.array([44.0, 40, 4]), np.arange(4) < 3, np.full(4, 0.1)
    scatter, scores = counts[:, None, None] * COVARIANCES, np.eye(8)[[0, 1, 2]] * counts[:, None]
    moments = Moments(counts, counts, counts, np.zeros((3, 4)), scatter, 0 * scatter, scores)
    task = Task(numeric, None, rounding, None, OWNERSHIP, None, None, None, None, SETTINGS)
    found = jax.jit(update)(task, ENSEMBLE.params, moments, is_pooled)
    pooled = (scatter[1] + scatter[2]) / 44 * np.where(np.eye(4), 1, 44**3 / (44**3 + 3**3))
    expected = (pooled if is_pooled else (scatter[1] + 3 * pooled) / 43) + np.diag(rounding)
    np.testing.assert_allclose(found.params.covariances[1, :3, :3], expected[:3, :3], rtol=1e-3)
    assert found.params.covariances[1, 3].tolist() == [0, 0, 0, 1]
    assert found.params.weights.tolist() == [1, 1, 0] and found.freedom.tolist() == [3, 4, 4]


def test_only_labels_that_go_with_another_column_are_informative():
    random = np.random.default_rng(0)
    kind, twin, noise = random.integers(3, size=(3, 500))
    codes, z, weights = (
        np.column_stack([kind, twin, twin > 0, noise]),
        (kind + random.normal(size=500))[:, None],
        np.ones(500),
    )
    frequencies = levels.level_frequencies(codes, weights, 3)
    np.testing.assert_allclose(frequencies[0], np.bincount(kind) / 500)
    assert levels.is_informative(codes, frequencies, z, weights, SETTINGS).tolist() == [True, True, True, False]


def test_a_label_is_predicted_without_itself_and_is_suspect_only_if_common_elsewhere():
    counts = np.array([[[2000.0, 1999, 1]], [[1998, 1, 1]], [[2, 1998, 0]]])
    model, codes = levels.LevelModel(counts, counts[0] / 4000), np.array([[0], [1], [2], [-1]])
    probabilities, without = (
        (counts + 3 * model.frequencies) / (counts.sum(2, keepdims=True) + 3),
        np.array([1, 0.999, 0.001]),
    )
    probabilities = 0.98 * probabilities + 0.02 * model.frequencies
    logs = levels.log_level_likelihoods(model, codes, SETTINGS)
    np.testing.assert_allclose(np.exp(logs), [*probabilities[:, 0].T, np.ones(3)])
    joint = without * np.exp(logs)
    found = levels.level_posterior(ENSEMBLE, model, codes, joint / (joint @ OWNERSHIP.T @ OWNERSHIP), SETTINGS)
    np.testing.assert_allclose(
        found.probabilities[:, 0], np.tile(without[1:] @ probabilities[1:, 0], (4, 1)), atol=1e-6
    )
    assert (found.log_odds[:3, 0] > 0).tolist() == [False, True, False]


def test_rare_values_lower_the_odds_by_their_formulas():
    log_odds, residual, h = np.array([3.0, 8]), np.array([0.7, -5]), np.array([0.1, 0.01])
    g = rare_values.tail_density(residual, 0.2, 0.05, SETTINGS)
    np.testing.assert_allclose(g, 1.5 * stats.t.pdf(residual, 3, scale=0.2))
    odds = 1 / (np.exp(-log_odds) + g / h) * residual**2 / (residual**2 + 0.7**2)
    np.testing.assert_allclose(np.exp(rare_values.with_rare_values(log_odds, residual, g, h, SETTINGS)), odds)
    np.testing.assert_allclose(expit(rare_values.unless_unusual(log_odds, np.array(1.0))), expit(log_odds) * expit(-1))


def test_a_row_is_unusual_if_chance_would_not_spoil_so_many_of_its_cells():
    suspect = np.arange(8) < np.array([[2], [3], [6]])
    found = rare_values.log_odds_unusual(suspect, np.ones((3, 8), bool), np.float64(0.04), SETTINGS)
    np.testing.assert_allclose(np.exp(found), [0, *(0.005 / 8 / stats.binom.pmf([3, 6], 8, 0.04))])


@pytest.mark.parametrize(
    ("n_others", "are_similar", "is_group"), [(2, True, True), (1, True, False), (2, False, False)]
)
def test_a_suspect_value_that_two_similar_rows_share_is_a_small_group(n_others, are_similar, is_group):
    cleaned = np.random.default_rng(0).normal(size=(100, 3))
    cleaned[: 1 + n_others, 1:] = cleaned[0, 1:] + np.arange(1 + n_others)[:, None] * (0.01 if are_similar else 3)
    given = cleaned.copy()
    given[: 1 + n_others, 0] = 10
    references, suspect = rare_values.References(given, cleaned), np.array([[True, False, False], [False] * 3])
    density = rare_values.group_density(given[[0, 50]], suspect, np.full((2, 3), 10.0), references, SETTINGS)
    np.testing.assert_allclose(density, is_group * suspect * 0.6 / (2 * 0.2 * 10), rtol=1e-3)


@pytest.mark.parametrize(
    ("value", "slip", "before"),
    [
        (1234.0, "10 times too large", 123.4),
        (1.234, "100 times too small", 123.4),
        (-123.4, "wrong sign", 123.4),
        (213.4, "two digits swapped", 123.4),
        (1234.5, "", np.nan),  # a tenth of it has more decimals than the column
        (500.0, "", np.nan),
    ],
)
def test_a_slip_is_named_if_it_leads_to_a_likely_value(value, slip, before):
    one = np.ones(1)
    transform = PowerTransform(shift=0 * one, unit=one, power=one, knee=one, centre=119 * one, spread=20 * one)
    cell = slips.Suspects(value * one, transform, 10 * one, 0 * one, 0 * one, 0.2 * one, error_density=0.003 * one)
    (place,), (found,) = slips.likeliest_slips(cell, SETTINGS)
    np.testing.assert_equal((slips.SLIPS[place], found), (slip, before))


def test_the_cells_that_contradict_a_number_are_named():
    centred, usable = np.array([[1.5, -1.5, 0.3, 2], [0, 0, 6, 1]]), ~np.eye(4, dtype=bool)[[0, 2]]
    assert predictors_of_numbers(centred, SHAPE, usable, np.array([0, 2])).tolist() == [[1, -1, -1], [-1, -1, -1]]
