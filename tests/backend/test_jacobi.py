import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellgmm_jax.backend.jacobi import eigh_of_many
from cellgmm_jax.starts import tclust
from tests.support import KEY

decompose = jax.jit(jax.vmap(eigh_of_many))


def scatters(seed, p, n_rows, dtype=np.float64):
    rows = np.random.default_rng(seed).normal(size=(6, 4, p, n_rows))
    return (rows @ rows.mT).astype(dtype)


def assert_decomposes(matrices):
    values, vectors = (np.asarray(a, float) for a in decompose(matrices))
    tol = 100 * np.finfo(matrices.dtype).eps
    size = np.abs(matrices).max((-2, -1))[..., None].astype(float)
    assert (np.abs(np.sort(values) - np.linalg.eigvalsh(matrices.astype(float))) <= tol * size).all()
    assert (np.abs((vectors * values[..., None, :]) @ vectors.mT - matrices).max(-1) <= tol * size).all()
    assert np.abs(vectors.mT @ vectors - np.eye(matrices.shape[-1])).max() <= tol


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("p", [3, 8, 9])
@given(seed=st.integers(0, 1000), n_rows=st.integers(0, 12), scale=st.sampled_from([1e-30, 1, 1e30]))
def test_it_matches_numpy_at_any_rank_and_scale(p, dtype, seed, n_rows, scale):
    assert_decomposes((scale * scatters(seed, p, n_rows)).astype(dtype))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_tied_eigenvalues_and_columns_in_very_different_units(dtype):
    units = np.logspace(-3, 3, 8)
    for matrices in np.eye(8), np.eye(8) + 1, np.ones((8, 8)), scatters(0, 8, 12) * units * units[:, None]:
        assert_decomposes(np.broadcast_to(matrices, (6, 4, 8, 8)).astype(dtype))


def test_a_matrix_is_untouched_by_the_others_even_if_they_are_nan():
    matrices = scatters(0, 8, 12)
    spoilt = np.concatenate([matrices[:1], np.full_like(matrices[:1], np.nan), scatters(1, 8, 3)[2:]])
    for clean, beside in zip(decompose(matrices), decompose(spoilt), strict=True):
        np.testing.assert_array_equal(clean[0], beside[0])
        assert np.isnan(beside[1]).all()


def test_tclusts_search_finds_the_same_clusters_as_with_lapack(monkeypatch):
    x = np.random.default_rng(0).normal(size=(150, 5)) + 2 * (np.arange(150) % 3)[:, None]
    problem = tclust.trimming(x, np.ones(150, bool), 0.1, 12.0, 1e-9)

    def search():
        return jax.jit(lambda problem: tclust.search(KEY, problem, 3, 24, 2, 10).params)(problem)

    by_rotations = search()
    monkeypatch.setattr(tclust, "eigh_of_many", tclust.eigh)
    for found, expected in zip(by_rotations, search(), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)
