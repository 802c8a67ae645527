import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import cellgmm_jax as cg
from cellgmm_jax.core.implicit import _solve
from tests.support import KEY, assert_trees_close, draw

FITS = {
    "cellgmm": lambda x, bound: cg.fit_cellgmm(KEY, x, 2, max_ratio=bound, tol=0),
    "cellmcd": lambda x, bound: cg.fit_cellmcd(x, min_eigenvalue=1 / bound, tol=1e-13, max_iter=3000),
    "robgmm": lambda x, bound: cg.fit_robgmm(KEY, x, 2, min_eigenvalue=1 / bound, tol=0, max_iter=3000),
}


def statistic(fit):
    weights, means, covariances = fit.params
    return (
        weights[0]
        + means.sum()
        + covariances[0, 0, 1]
        + jnp.sin(fit.imputed).mean()
        + (fit.responsibilities[:, 0] ** 2).mean()
    )


@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow
def test_derivative_matches_central_differences_with_free_and_binding_bounds(name):
    x, fit = draw(2, missing=0.05).x, FITS[name]
    x[3, 2], x[9, 1], x[20] = 1e300, np.inf, np.nan
    direction, h = np.random.default_rng(0).normal(size=x.shape), 1e-5
    gradient = jax.jit(jax.grad(lambda *args: statistic(fit(*args)), (0, 1)))
    for bound in (1e4, 15.0):
        by_cell, by_bound = gradient(x, bound)
        difference = (statistic(fit(x + h * direction, bound + h)) - statistic(fit(x - h * direction, bound - h))) / (
            2 * h
        )
        np.testing.assert_allclose((by_cell * direction).sum() + by_bound, difference, rtol=1e-4, atol=1e-5)
        assert (by_bound != 0) == (bound == 15)


@pytest.mark.slow
def test_forward_mode_under_vmap_gives_the_influence_of_a_shift(sample):
    def change(direction):
        return jax.jvp(
            lambda x: cg.fit_cellgmm(KEY, x, 2, start=sample.params).params.means, (sample.x,), (direction,)
        )[1]

    shifts = np.broadcast_to(np.eye(5)[:, None], (5, *sample.x.shape))
    np.testing.assert_allclose(jax.jit(jax.vmap(change))(shifts), shifts[:, :2], atol=1e-4)


def test_standard_errors_of_separate_clean_clusters_are_the_textbook_ones(sample):
    x = sample.clean + 50 * sample.labels[:, None]
    fit = cg.fit_cellgmm(KEY, x, 2, min_reliable=1, shrinkage=0, max_ratio=1e9)
    errors, (weights, _, covariances) = cg.standard_errors(fit, x), fit.params
    variances, counts = np.diagonal(covariances, axis1=1, axis2=2), len(x) * weights[:, None]
    entries = (covariances**2 + variances[:, None] * variances[..., None]) / counts[..., None]
    assert_trees_close(
        errors, tuple(map(np.sqrt, (weights * (1 - weights) / len(x), variances / counts, entries))), 1e-5
    )


@pytest.mark.slow
def test_optax_reaches_the_objective_of_em_in_a_loop_of_ones_own(sample):
    em, state = (
        cg.fit_cellgmm(KEY, sample.x, 2, start=sample.params),
        cg.gradient_init(KEY, sample.x, 2, start=sample.params),
    )
    assert state.result().status == cg.Status.ITERATION_LIMIT
    for _ in range(40):
        state = cg.gradient_step(state)
    fit = state.result()
    assert fit.converged and np.mean(fit.reliable == em.reliable) >= 0.99
    np.testing.assert_allclose(fit.objective, em.objective, rtol=1e-3)


@pytest.mark.slow
def test_minibatches_with_an_extra_loss_and_a_ratio(sample):
    fit = cg.fit_gradient(
        KEY,
        sample.x,
        2,
        start=sample.params,
        optimizer=optax.rmsprop(optax.exponential_decay(0.03, 200, 0.5)),
        extra_loss=lambda params: 1e4 * (params.weights[0] - 0.5) ** 2,
        batch_size=32,
        max_ratio=20,
        max_iter=40,
    )
    spread = np.median(np.abs(sample.x - np.median(sample.x, 0)), 0)
    values = np.linalg.eigvalsh(fit.params.covariances / np.outer(spread, spread))
    assert abs(fit.params.weights[0] - 0.5) < 0.03 and np.mean(fit.labels == sample.labels) > 0.97
    assert values.max() / values.min() <= 20 * (1 + 1e-6)


@pytest.mark.parametrize(
    "fit", [lambda x: cg.fit_tclust(KEY, x, 2), lambda x: cg.fit_gradient(KEY, x, 2), lambda x: cg.fit_cleaner(KEY, x)]
)
def test_a_method_without_a_derivative_raises(fit, sample):
    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(lambda x: fit(x).imputed.sum())(sample.x)


def test_an_implicit_solve_that_fails_gives_nan_and_never_a_wrong_number():
    solved = jax.jit(lambda diagonal: _solve(lambda v: v * diagonal, jnp.ones(3)))
    np.testing.assert_allclose(solved(np.array([1.0, 2, 4])), [1, 0.5, 0.25])
    assert np.isnan(solved(np.array([1.0, 2, 0]))).all()
