"""The accelerators' path, run on the CPU."""

import jax
import numpy as np
import pytest
from jax import lax

import cellgmm_jax as cg
from cellgmm_jax.simulate import scenario
from tests.support import KEY, assert_trees_close, draw

pytestmark = pytest.mark.slow


def test_single_fits_and_batches_equal_those_of_the_cpu_path(request):
    tables = np.stack([draw(seed, missing=0.03).x for seed in range(2)])

    def fits(strategy):
        batch = cg.fit_batch(cg.fit_cellgmm, KEY, tables, n_components=2, strategy=strategy)
        mcd, cleaned = cg.fit_cellmcd(tables[0]), cg.fit_cleaner(KEY, tables[0])
        return batch.reliable, batch.params, batch.imputed, mcd.reliable, mcd.params, cleaned.probability

    expected = fits("map")
    request.getfixturevalue("accelerator_path")
    assert_trees_close(fits("vmap"), expected, 1e-3)


def test_a_fit_makes_few_tests_that_would_wait_for_the_host(accelerator_path, monkeypatch):
    tests, while_loop, fori_loop, cond = [], lax.while_loop, lax.fori_loop, lax.cond

    def counted(value):
        jax.debug.callback(lambda: tests.append(1))
        return value

    def counted_fori(low, high, body, state):
        if isinstance(low, int) and isinstance(high, int):
            return fori_loop(low, high, body, state)
        return lax.while_loop(lambda c: c[0] < high, lambda c: (c[0] + 1, body(*c)), (low, state))[1]

    monkeypatch.setattr(lax, "while_loop", lambda test, *rest: while_loop(lambda state: counted(test(state)), *rest))
    monkeypatch.setattr(lax, "cond", lambda test, *rest: cond(counted(test), *rest))
    monkeypatch.setattr(lax, "fori_loop", counted_fori)
    x = np.asarray(scenario(KEY, 3).x)
    tests.clear()
    assert jax.jit(lambda x: cg.fit_cellgmm(KEY, x, 4))(x).converged
    jax.effects_barrier()
    assert 50 < len(tests) <= 900
