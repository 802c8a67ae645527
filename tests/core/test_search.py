import jax
import numpy as np
import pytest

from cellgmm_jax.backend import paths
from cellgmm_jax.core import tiles
from cellgmm_jax.core.components import prepare
from cellgmm_jax.core.search import search_at_penalty
from cellgmm_jax.core.types import unbudgeted
from tests.support import draw


@pytest.mark.parametrize("is_accelerator", [False, True])
def test_a_row_gets_the_same_mask_in_whichever_tile_it_lies(is_accelerator, monkeypatch):
    monkeypatch.setattr(tiles, "_MATRIX_CELLS", 1)
    sample = draw(0, 3)
    x = np.tile(sample.x[:32], (4, 1))

    @jax.jit
    def masks(x):
        assert tiles.tile_width(len(x), 4, 15) == 32
        return search_at_penalty(unbudgeted(x), prepare(sample.params), np.full(x.shape, 5.0))

    with paths.taking(is_accelerator):
        first, *later = np.split(np.asarray(masks(x)), 4)
    assert 0.05 < (~first).mean() < 0.2
    np.testing.assert_array_equal(later, [first] * 3)
