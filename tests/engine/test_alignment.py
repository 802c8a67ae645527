import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cellgmm_jax as cg
from tests.support import KEY, assert_trees_close, random_mixture


@given(st.integers(0, 1000), st.permutations(range(4)))
def test_any_order_is_undone_in_any_units(seed, order):
    random = np.random.default_rng(seed)
    (weights, means, covariances), scale = random_mixture(random, 4, 3), np.exp(random.uniform(-5, 5, 3))
    reference = cg.Params(weights, means * scale, covariances * np.outer(scale, scale))
    near = reference._replace(means=(means + random.normal(0, 0.01, means.shape)) * scale)
    assert_trees_close(cg.align(jax.tree.map(lambda a: a[np.array(order)], near), reference), near)


def test_a_fit_keeps_all_but_its_numbering(sample):
    fit = cg.fit_cellgmm(KEY, sample.x, 2)
    fit = dataclasses.replace(fit, labels=fit.labels.at[0].set(-1))
    swapped = dataclasses.replace(
        fit,
        params=jax.tree.map(lambda a: a[::-1], fit.params),
        responsibilities=fit.responsibilities[:, ::-1],
        labels=np.where(fit.labels < 0, -1, 1 - fit.labels),
    )
    assert_trees_close(cg.align([swapped, fit], fit.params), [fit, fit], 0)
    assert_trees_close(jax.jit(cg.align)(fit, swapped), swapped, 0)


@pytest.mark.slow
def test_a_bootstrap_of_two_equal_clusters_gives_the_right_standard_error():
    random, labels = np.random.default_rng(0), np.arange(256) % 2
    x = random.normal(size=(256, 5)) + 5 * labels[:, None]
    tables = x[random.integers(256, size=(40, 256))]
    tables[7] = np.nan
    fits = cg.fit_batch(cg.fit_cellgmm, jax.random.split(KEY, 40), tables, n_components=2)
    before, after = (
        each.params.means[fits.converged].std(0) for each in (fits, cg.align(fits, cg.fit_cellgmm(KEY, x, 2)))
    )
    assert before.min() > 2 and after.mean() == pytest.approx(128**-0.5, rel=0.15)


def test_a_reference_of_another_shape_is_named(sample):
    with pytest.raises(ValueError, match=r"reference.means must have shape \(2, 5\)"):
        cg.align(sample.params, random_mixture(np.random.default_rng(0), 3, 5))
