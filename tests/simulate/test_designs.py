"""Random mixtures, correlations, outliers and gaps."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2, multivariate_normal

from cellgmm_jax import Params, simulate
from cellgmm_jax.backend.trees import take
from tests.support import KEY, assert_trees_close, draw

KINDS = "uniform", "shift", "structural", "constant", "wild", "rows"


def largest_overlap(params, n=200_000):
    """By counting, in a large sample of each component."""
    weights, *moments = jax.tree.map(lambda a: np.asarray(a, float), params)
    components = [multivariate_normal(*each) for each in zip(*moments, strict=True)]
    lost = []
    for index, component in enumerate(components):
        x = component.rvs(n, index)
        joint = np.log(weights)[:, None] + [each.logpdf(x) for each in components]
        lost.append((joint > joint[index]).mean(1))
    return max(lost[i][j] + lost[j][i] for i, j in itertools.combinations(range(len(weights)), 2))


@pytest.mark.parametrize(
    ("g", "p", "overlap", "options"),
    [
        (2, 5, 0.01, {}),
        (2, 5, 0.3, {"weights": [1, 9]}),
        pytest.param(3, 1, 0.05, {}, marks=pytest.mark.slow),
        pytest.param(4, 2, 0.1, {"equal_covariances": True}, marks=pytest.mark.slow),
        pytest.param(3, 30, 0.05, {}, marks=pytest.mark.slow),
    ],
)
def test_a_mixture_has_the_overlap_that_was_asked_for(g, p, overlap, options):
    first, second = (simulate.mixture(key, g, p, overlap, **options) for key in jax.random.split(KEY))
    assert [largest_overlap(first), largest_overlap(second)] == pytest.approx([overlap] * 2, rel=0.08)
    assert first.means.shape == (g, p) and not np.allclose(first.means, second.means)


def test_correlations():
    lags = np.abs(np.subtract.outer(range(10), range(10)))
    np.testing.assert_allclose(simulate.correlation(KEY, 10, "A09"), (-0.9) ** lags)
    np.testing.assert_allclose(simulate.correlation(KEY, 10, rho=0.5), 0.5**lags)
    for condition in (None, 10):
        matrix = np.asarray(simulate.correlation(KEY, 10, "ALYZ", condition=condition))
        assert (matrix == matrix.T).all() and (np.diag(matrix) == 1).all() and np.linalg.eigvalsh(matrix)[0] > 0
        assert np.linalg.cond(matrix) == pytest.approx(condition or 100, rel=0.01)


def test_rows_follow_their_mixture(sample):
    drawn = jax.device_get(simulate.draw(KEY, sample.params, 50_000))
    for index, (weight, mean, covariance) in enumerate(zip(*sample.params, strict=True)):
        rows = drawn.x[drawn.labels == index]
        assert_trees_close((len(rows) / 50_000, rows.mean(0), np.cov(rows.T)), (weight, mean, covariance), 0.03)


@pytest.fixture(scope="module")
def clean():
    return draw(0, contamination=0)


def spoilt(clean, kind, share=0.125, **options):
    return jax.device_get(simulate.contaminate(KEY, clean, share, kind, **options))


@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 1000), share=st.floats(0, 0.4), gaps=st.floats(0, 0.2))
def test_just_the_chosen_cells_change(clean, kind, seed, share, gaps):
    keys = jax.random.split(jax.random.key(seed), 3)
    first = simulate.remove(keys[0], clean, gaps)
    found = jax.device_get(simulate.remove(keys[2], simulate.contaminate(keys[1], first, share, kind), gaps))
    missing = np.isnan(found.x)
    np.testing.assert_array_equal((found.x != clean.x) & ~missing, found.outlying)
    assert_trees_close(found._replace(x=clean.x, outlying=clean.outlying), clean)
    assert missing.sum() == 2 * round(gaps * 1280)
    if kind == "rows":
        assert found.outlying.any(1).sum() == round(share * 256)
        assert (found.outlying | missing)[found.outlying.any(1)].all()
    elif kind == "structural":
        assert (found.outlying.sum(0) == round(share * 256)).all()
    else:
        assert found.outlying.sum() == round(share * 1280)


@pytest.mark.parametrize("kind", ["uniform", "shift", "rows"])
def test_random_outliers_are_in_their_range_and_outside_every_ellipsoid(clean, kind):
    found = spoilt(clean, kind, low=-4, high=6)
    values = (found.x - (kind == "shift") * clean.x)[found.outlying]
    assert -4 <= values.min() < -3.5 and 5.5 < values.max() <= 6
    gaps = found.x[found.outlying.any(1), None] - clean.params.means
    assert np.einsum("iga,gab,igb->ig", gaps, np.linalg.inv(clean.params.covariances), gaps).min() > chi2.ppf(0.99, 5)


@pytest.mark.parametrize(("axis", "place"), [("narrowest", 0), ("widest", -1)])
def test_structural_outliers_lie_along_an_axis_of_their_own_cells(clean, axis, place):
    found = spoilt(clean, "structural", gamma=3, axis=axis)
    for row in np.flatnonzero(found.outlying.any(1)):
        cells, (_, mean, covariance) = found.outlying[row], take(clean.params, clean.labels[row])
        gap, block = (found.x[row] - mean)[cells], covariance[np.ix_(cells, cells)]
        np.testing.assert_allclose(block @ gap, np.linalg.eigvalsh(block)[place] * gap, atol=1e-9)
        assert gap @ np.linalg.solve(block, gap) == pytest.approx(9 * cells.sum())


def test_constant_and_wild_outliers(clean):
    for value, expected in ((None, clean.x.mean(0)), (np.arange(5), np.arange(5))):
        found = spoilt(clean, "constant", value=value)
        np.testing.assert_allclose(found.x, np.where(found.outlying, expected, clean.x))
    found, spreads = spoilt(clean, "wild"), np.sqrt(np.diagonal(clean.params.covariances, axis1=1, axis2=2))
    moves = ((found.x - clean.x) / spreads[clean.labels])[found.outlying]
    assert 6 <= np.abs(moves).min() < 7 and 19 < np.abs(moves).max() <= 20 and 0.35 < np.mean(moves > 0) < 0.65


@pytest.mark.slow
def test_a_whole_design_works_under_jit_and_vmap():
    def design(key, overlap, share):
        keys = iter(jax.random.split(key, 10))
        params = simulate.mixture(next(keys), 2, 5, overlap)
        covariances = params.covariances.at[0].set(simulate.correlation(next(keys), 5, "ALYZ"))
        sample = simulate.draw(next(keys), params._replace(covariances=covariances), 256)
        for kind in KINDS:
            sample = simulate.contaminate(next(keys), sample, share, kind)
        return simulate.remove(next(keys), sample, share)

    arguments = jax.random.split(KEY), np.array([0.01, 0.1]), np.array([0.02, 0.05])
    assert_trees_close(take(jax.jit(jax.vmap(design))(*arguments), 1), design(*take(arguments, 1)), 1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s: simulate.mixture(KEY, 2, 5, 1.5), "overlap must"),
        (lambda s: simulate.mixture(KEY, 2, 5, weights=[1, 2, 3]), r"weights must have shape \(2,\)"),
        (lambda s: simulate.mixture(0, 2, 5), "key must"),
        (lambda s: simulate.correlation(KEY, 5, "AR1"), "kind must"),
        (lambda s: simulate.correlation(KEY, 5, "ALYZ", rho=0.5), "rho does not apply"),
        (lambda s: simulate.draw(KEY, s.params._replace(weights=[1, 1]), 9), "params.weights must"),
        (lambda s: simulate.draw(KEY, Params([1], [[0]], [[[-1]]]), 9), r"covariances\[0\] must be positive"),
        (lambda s: simulate.draw(KEY, s.params, 2, labels=[0, 2]), "labels must"),
        (lambda s: simulate.contaminate(KEY, s.x, 0.1), "sample must be a Sample"),
        (lambda s: simulate.contaminate(KEY, s, 10), "share must"),
        (lambda s: simulate.contaminate(KEY, s, 0.1, gamma=3), "gamma does not apply to kind='uniform'"),
        (lambda s: simulate.contaminate(KEY, s, 0.1, low=np.zeros(3)), "low must have shape"),
        (lambda s: simulate.contaminate(KEY, s, 0.1, low=20), "low must not exceed high"),
        (lambda s: simulate.remove(KEY, s._replace(labels=s.labels[:9]), 0.1), "sample.labels must have shape"),
    ],
)
def test_a_bad_argument_is_named(sample, call, words):
    with pytest.raises(ValueError, match=words):
        call(sample)
