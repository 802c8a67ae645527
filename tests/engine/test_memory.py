"""On the CPU. `tests/gpu` checks the estimates for an accelerator."""

import numpy as np
import pytest

import cellgmm_jax as cg
from cellgmm_jax.backend.compiling import compiled
from cellgmm_jax.engine.chunks import memory_of_fit
from tests.support import KEY

pytestmark = pytest.mark.slow

CASES = {
    "tclust": (lambda x: cg.fit_tclust(KEY, x, 4), (2048, 50)),
    "refined": (lambda x: cg.fit_cellgmm(KEY, x, 4), (100_000, 15)),
    "cleaner": (lambda x: cg.fit_cleaner(KEY, x), (5000, 20)),
}


@pytest.mark.parametrize("name", CASES)
def test_the_estimate_covers_what_xla_allocates_without_much_to_spare(name):
    fit, shape = CASES[name]
    found = compiled()(fit).program(np.zeros(shape)).memory_analysis()
    allocated = found.temp_size_in_bytes + found.argument_size_in_bytes + found.output_size_in_bytes
    assert allocated <= memory_of_fit(fit, shape, np.zeros(shape)) <= 2 * allocated
