"""On the CPU. `tests/gpu` checks the estimates for an accelerator."""

import numpy as np
import pytest

import cellgmm_jax as cg
from cellgmm_jax.engine import driver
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
    job = driver.planned_job(fit, np.zeros(shape))
    arguments = np.zeros(2, np.uint32), job.data._replace(x=np.zeros(shape)), job.options
    found = driver.solve.program(job.method, *arguments).memory_analysis()
    allocated = found.temp_size_in_bytes + found.argument_size_in_bytes + found.output_size_in_bytes
    assert allocated <= job.memory_needed <= 2 * allocated
