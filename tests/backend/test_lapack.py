import math
import re

import jax
import numpy as np
import pytest

import cellgmm_jax as cg
from cellgmm_jax.backend.lapack import eigh
from tests.support import KEY

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("p", [1, 9, 30])
def test_eigh_under_vmap_matches_numpy(p):
    noise = np.random.default_rng(p).normal(size=(5, 3, p, p))
    matrices = noise @ noise.mT
    values, vectors = jax.vmap(eigh)(matrices)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-9)
    np.testing.assert_allclose((vectors * values[..., None, :]) @ vectors.mT, matrices, atol=1e-9)


def lapack_work(work):
    """The size of each call to LAPACK in a batch of 16."""
    program = jax.jit(jax.vmap(work)).lower(np.zeros((16, 200, 20))).as_text()
    shapes = [[*map(int, dims.split("x"))] for dims in re.findall(r"@lapack_.*: \(tensor<([\dx]+)xf", program)]
    return [math.prod(shape) * shape[-1] for shape in shapes]


def density_gradient(x):
    params = cg.Params(np.full(4, 0.25), np.zeros((4, 20)), np.tile(np.eye(20), (4, 1, 1)))
    return jax.grad(cg.log_likelihood)(params, x, x > 0)


@pytest.mark.parametrize(
    "work",
    [
        lambda x: cg.fit_cellgmm(KEY, x, 4),
        lambda x: cg.fit_cellgmm(KEY, x, 4, alpha=0.01),
        lambda x: cg.fit_cellgmm(KEY, x, 4, "penalized"),
        lambda x: cg.fit_tclust(KEY, x, 4),
        lambda x: cg.fit_robgmm(KEY, x, 4),
        lambda x: cg.fit_gradient(KEY, x, 4),
        density_gradient,
        cg.fit_cellmcd,
    ],
)
def test_no_batch_is_large_enough_to_deadlock_the_thread_pool(work, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # as for CPU work on a GPU's host
    assert 0 < max(lapack_work(work)) <= 10_000


def test_the_cleaner_calls_no_factorisation_that_could_deadlock():
    assert not lapack_work(lambda x: cg.fit_cleaner(KEY, x))
    assert max(lapack_work(lambda x: jax.numpy.linalg.eigh(x.T @ x))) > 10_000  # as a plain call would
