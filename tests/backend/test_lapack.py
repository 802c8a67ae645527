import math
import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cellgmm_jax as cg
from cellgmm_jax.backend.lapack import cholesky, eigh, invert_lower
from tests.support import KEY


@pytest.mark.parametrize("p", [1, 2, 9, 30])
def test_eigh_under_vmap_matches_numpy(p):
    noise = np.random.default_rng(p).normal(size=(5, 3, p, p))
    matrices = noise @ noise.mT
    values, vectors = jax.vmap(eigh)(matrices)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-9)
    np.testing.assert_allclose((vectors * values[..., None, :]) @ vectors.mT, matrices, atol=1e-9)


@given(st.tuples(*[st.sampled_from([0, 1, -1, 3.5, 1e-150, 1e150])] * 3))
def test_eigh_of_two_columns_with_ties_zeros_and_extremes(entries):
    a, b, c = entries
    matrix = np.array([[a, b], [b, c]], float)
    (values, vectors), tol = jax.jit(eigh)(matrix), 1e-14 * np.abs(matrix).max()
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix), atol=tol)
    np.testing.assert_allclose((vectors * values) @ vectors.T, matrix, atol=tol)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(2), atol=1e-15)


def matrices_a_call(work, *shapes):
    """Of each factorisation and solve, in the program for a GPU."""
    arguments = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    program = jax.jit(work).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    calls = re.findall(r"(?:@cusolver_|stablehlo.triangular_solve).*: \(tensor<([\dx]+)xf", program)
    return [math.prod(map(int, dims.split("x")[:-2])) for dims in calls]


@pytest.mark.parametrize("function", [eigh, cholesky, invert_lower])
def test_a_gpu_gets_a_large_batch_in_parts_and_a_small_one_whole(function):
    assert max(matrices_a_call(jax.vmap(function), (8192, 1920, 8, 8))) == 65_535
    assert matrices_a_call(jax.vmap(function), (16, 1920, 8, 8)) == [16 * 1920]


def test_the_workspace_of_wide_matrices_stays_near_a_gibibyte():
    assert 0.5 < max(matrices_a_call(eigh, (100_000, 40, 40))) * 0.4e6 / 2**30 <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "fit",
    [
        lambda x: cg.fit_cellgmm(KEY, x, 4),
        lambda x: cg.fit_cellgmm(KEY, x, 4, "penalized"),
        lambda x: cg.fit_tclust(KEY, x, 4),
    ],
    ids=["default", "penalized", "tclust"],
)
def test_no_call_of_a_batch_of_8192_fits_is_past_the_gpus_limits(fit, accelerator_path):
    assert max(matrices_a_call(jax.vmap(fit), (8192, 400, 15))) == 65_535


def lapack_work(work):
    """The size of each call to LAPACK in a batch of 16."""
    program = jax.jit(jax.vmap(work)).lower(np.zeros((16, 200, 20))).as_text()
    shapes = [[*map(int, dims.split("x"))] for dims in re.findall(r"@lapack_.*: \(tensor<([\dx]+)xf", program)]
    return [math.prod(shape) * shape[-1] for shape in shapes]


def density_gradient(x):
    params = cg.Params(np.full(4, 0.25), np.zeros((4, 20)), np.tile(np.eye(20), (4, 1, 1)))
    return jax.grad(cg.log_likelihood)(params, x, x > 0)


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_cleaner_calls_no_factorisation_that_could_deadlock():
    assert not lapack_work(lambda x: cg.fit_cleaner(KEY, x))
    assert max(lapack_work(lambda x: jax.numpy.linalg.eigh(x.T @ x))) > 10_000  # as a plain call would
