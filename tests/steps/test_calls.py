"""A plain call on a small table takes a short cut, which must change nothing but the time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cellgmm_jax as cg
from cellgmm_jax import steps
from cellgmm_jax.backend import one_kernel
from tests.support import assert_trees_close


def every_short_step(*given):
    masks = steps.w_step(*given, 1.0), steps.w_step(*given, None)  # the budget binds in both
    return steps.condition(*given), steps.level_penalty(*given), steps.e_step(*given), masks


def awkward(seed, n, p, g):
    """With gaps, empty rows, wild cells and a poor mask."""
    random = np.random.default_rng(seed)
    roots = random.normal(size=(g, p, 2 * p + 2))
    params = cg.Params(random.dirichlet(np.full(g, 3)), 3 * random.normal(size=(g, p)), roots @ roots.mT / (2 * p))
    x = params.means[random.integers(g, size=n)] + 1.5 * random.normal(size=(n, p))
    x[random.random((n, p)) < 0.02] = np.inf
    x[(random.random((n, p)) < 0.1) | (random.random((n, 1)) < 0.05)] = np.nan
    return params, x, random.random((n, p)) < 0.8


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3, 1, 2), (131, 17, 9)])
def test_one_kernel_gives_what_jit_does(shape, monkeypatch):
    programs, program_for, under_jit = [], one_kernel.program_for, jax.jit(every_short_step)
    expected = [under_jit(*awkward(seed, *shape)) for seed in range(5)]

    def recorded(*args):
        programs.append(program_for(*args))
        return programs[-1]

    monkeypatch.setattr(one_kernel, "program_for", recorded)
    for seed, results in enumerate(expected):
        assert_trees_close(every_short_step(*awkward(seed, *shape)), results, 1e-8)
    assert len(programs) == 25 and None not in programs


def test_a_step_on_constants_works_inside_jit(sample):
    given = sample.params, sample.x, ~sample.outlying
    scaled = jax.jit(lambda factor: factor * steps.level_penalty(*given))
    np.testing.assert_allclose(scaled(2.0), 2 * steps.level_penalty(*given))


@pytest.mark.parametrize("as_array", [np.asarray, jnp.asarray])
def test_a_good_call_spares_no_later_one_its_checks(sample, as_array):
    params, x, reliable = jax.tree.map(as_array, (sample.params, sample.x, ~sample.outlying))
    expected = steps.level_penalty(params, x, reliable)
    for _ in range(2):
        np.testing.assert_array_equal(steps.level_penalty(tuple(params), x, reliable), expected)
        np.testing.assert_array_equal(steps.level_penalty(params, x, 2 * reliable.astype(int)), expected)
        with pytest.raises(ValueError, match="reliable must hold booleans"):
            steps.level_penalty(params, x, reliable.astype(float))
        with pytest.raises(ValueError, match="reliable must have shape"):
            steps.level_penalty(params, x, reliable[1:])
        with pytest.raises(ValueError, match="alpha must be"):
            steps.level_penalty(params, x, reliable, 1.5)
