"""What `CellGMM.summary()` says about the errors."""

import numpy as np

import cellgmm_jax as cg
from tests.support import as_frame


def test_it_names_a_value_that_errors_repeat(sample):
    x = np.array(sample.clean)
    x[:12, 2] = -999
    summary = cg.CellGMM(2).fit(as_frame(x)).summary()
    assert "c: 12 of its 12 flagged cells are -999." in summary and "repeats of a few values" in summary


def test_it_names_a_value_near_which_errors_gather(sample):
    x = np.array(sample.clean)
    x[:12, 2] = 40 + np.linspace(-0.004, 0.004, 12)
    assert "c: 12 of its 12 flagged cells gather near 40." in cg.CellGMM(2).fit(as_frame(x)).summary()


def test_scattered_errors_gather_nowhere_and_a_clean_table_has_none(sample):
    scattered, clean = (cg.CellGMM(2).fit(x).summary() for x in (sample.x, sample.clean))
    assert "of the cells are errors" in scattered and "of its" not in scattered
    assert "errors" not in clean
