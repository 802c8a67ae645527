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


def density_gradient(x):
    params = cg.Params(np.full(4, 0.25), np.zeros((4, 20)), np.tile(np.eye(20), (4, 1, 1)))
    return jax.grad(cg.log_likelihood)(params, x, x > 0)


@pytest.mark.parametrize(
    "work",
    [
        lambda x: cg.fit_cellgmm(KEY, x, 4, "penalized"),
        lambda x: cg.fit_robgmm(KEY, x, 4),
        lambda x: cg.fit_gradient(KEY, x, 4),
        density_gradient,
        cg.fit_cellmcd,
    ],
)
def test_no_batch_is_large_enough_to_deadlock_the_thread_pool(work, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # as for CPU work on a GPU's host
    program = jax.jit(jax.vmap(work)).lower(np.zeros((16, 200, 20))).as_text()
    shapes = [[*map(int, dims.split("x"))] for dims in re.findall(r"@lapack_.*: \(tensor<([\dx]+)xf", program)]
    assert shapes and max(math.prod(shape) * shape[-1] for shape in shapes) <= 10_000
