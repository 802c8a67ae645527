"""The steps before a fit, in NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import boxcox, norm

from cellgmm_jax.cleaner.arrays import largest
from cellgmm_jax.cleaner.parts import related_groups
from cellgmm_jax.cleaner.power import choose_transform
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.survey import Treatment, survey_columns
from cellgmm_jax.cleaner.training import ownership_of, prepare_training
from cellgmm_jax.starts.ordered import ordered
from tests.support import assert_trees_close

SETTINGS = CleanerSettings()
NORMAL = np.random.default_rng(0).permutation(norm.ppf(np.arange(0.5, 400) / 400))


def surveyed(*columns, weights=None):
    x = np.column_stack(columns).astype(float)
    with np.errstate(all="ignore"):
        weights, treatments = np.ones(len(x)) if weights is None else weights, np.full(x.shape[1], Treatment.AUTOMATIC)
        return survey_columns(x, weights, treatments, x.shape[1], 5, True, SETTINGS), x


@pytest.mark.parametrize(("x", "power"), [(np.exp(NORMAL), 0), ((4 + NORMAL) ** 2, 0.5), (3 * NORMAL, 1)])
def test_the_transform_is_the_box_cox_power_that_makes_a_column_normal(x, power):
    transform = choose_transform(ordered(x[:, None], None), True, SETTINGS)
    z, above_knee = transform.forward(x[:, None])[:, 0], x > np.quantile(x, 0.01)
    assert transform.power == power and abs(np.median(z)) < 0.02 and abs(z.std() - 1) < 0.1
    assert (
        np.corrcoef(z[above_knee], boxcox(x + transform.shift, power)[above_knee] if x.min() > 0 else x[above_knee])[
            0, 1
        ]
        > 1 - 1e-12
    )


@given(st.floats(-1e3, 1e3))
def test_any_value_has_a_transform_with_that_slope_and_can_be_undone(value):
    transform, x = choose_transform(ordered(np.exp(NORMAL)[:, None], None), True, SETTINGS), np.array([[value]])
    np.testing.assert_allclose(transform.back(transform.forward(x)), x, atol=1e-9)
    np.testing.assert_allclose(
        (transform.forward(x + 1e-6) - transform.forward(x)) / 1e-6, transform.slope(x), rtol=1e-3
    )


@pytest.mark.parametrize(
    ("others", "value", "repeats", "is_code"),
    [
        (50 + NORMAL, -999, 3, True),
        (50 + NORMAL, -999, 2, False),
        (50 + NORMAL, -123, 3, False),
        (np.arange(400) % 60, -9, 3, True),
        (np.arange(400) % 60 - 5, -9, 3, False),
        (np.resize([92, 95], 400), 99, 100, False),
        (np.resize([1, 2], 400), 99, 100, True),
    ],
)
def test_a_code_for_missing_is_well_known_repeated_and_far_out(others, value, repeats, is_code):
    survey, x = surveyed(np.append(np.full(repeats, value), others))
    assert survey.is_code(x).sum() == repeats * is_code


def test_columns_are_numeric_categorical_inflated_or_constant():
    zeros = np.where(np.arange(400) < 250, 0, 5 + NORMAL)
    survey, x = surveyed(NORMAL, np.resize([7, 7, 3], 400), zeros, np.full(400, 4))
    assert survey.numeric.tolist() == [True, False, True, False] and survey.inflated.tolist() == [
        False,
        False,
        True,
        False,
    ]
    assert survey.categorical.tolist() == [False, True, False, False] and survey.level_values[3, 0] == 4
    assert survey.levels(x[[0, 2, 399]])[:, :3].tolist() == [[-1, 0, 0], [-1, 1, 0], [-1, 0, 1]]
    assert (np.isnan(survey.working(x)[:, 2]) == (zeros == 0)).all() and not survey.working(x)[:, [1, 3]].any()


def test_a_replacement_has_its_columns_decimals_and_limits():
    share = np.clip(80 + 15 * NORMAL, 0, 100).round(1)
    survey, _ = surveyed(share, np.exp(NORMAL).round(2), NORMAL)
    found = survey.nearest_valid(np.array([[103.0, -0.4, 0.123456789123], [61.26, 1.004, -1.0]]))
    assert found.tolist() == [[100, 0, 0.123456789123], [61.3, 1, -1]]


def test_rounding_adds_a_twelfth_of_the_squared_step():
    survey, x = surveyed((3 * NORMAL).round().clip(-5, 5))
    np.testing.assert_allclose(survey.rounding, survey.transform.slope(x[:1])[0] ** 2 / 12)


def test_training_depends_neither_on_the_rows_order_nor_on_how_a_weight_is_split():
    weights = np.random.default_rng(1).integers(0, 3, 400)
    survey, x = surveyed(NORMAL, np.roll(NORMAL, 1), NORMAL > 0, weights=weights * 1.0)
    repeated = np.repeat(x, weights, 0)[::-1]
    assert_trees_close(surveyed(*repeated.T)[0], survey)
    once, again = (
        prepare_training(*rows, survey, None, SETTINGS)
        for rows in ((x, weights * 1.0), (repeated, np.ones(len(repeated))))
    )
    np.testing.assert_array_equal(np.repeat(once.data.x, once.data.weights.astype(int), 0), again.data.x)
    distinct = slice((weights > 0).sum())
    np.testing.assert_array_equal(*(each.data.x[each.references[distinct]] for each in (once, again)))


def test_every_mixture_has_components_of_its_own():
    assert [np.flatnonzero(owned).tolist() for owned in ownership_of((1, 3, 2))] == [[0], [1, 2, 3], [4, 5]]
    assert ownership_of(SETTINGS.mixture_sizes).sum(1).tolist() == list(SETTINGS.mixture_sizes)


def test_numpy_breaks_ties_among_the_largest_as_jax_does():
    values = np.random.default_rng(0).integers(4, size=(50, 12)).astype(np.float32)
    np.testing.assert_array_equal(largest(values, 5), largest(jax.numpy.asarray(values), 5))


def test_related_columns_stay_together():
    x = np.tile(np.random.default_rng(0).normal(size=(200, 3)), 4) + np.random.default_rng(1).normal(0, 0.3, (200, 12))
    assert [group.tolist() for group in related_groups(x, np.arange(12), 3)] == [
        list(range(j, 12, 3)) for j in range(3)
    ]
