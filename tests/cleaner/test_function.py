import chex
import jax
import numpy as np
import pytest

import cellgmm_jax as cg
from cellgmm_jax.backend.trees import take
from experiments import awkward_tables
from tests.support import KEY

CASES = [awkward_tables.control(0), awkward_tables.yes_or_no(1), awkward_tables.mostly_zeros(2)]
TABLES, BAD = np.stack([case.x for case in CASES]), np.stack([case.bad for case in CASES])


@pytest.mark.slow
def test_alone_in_a_batch_and_under_jit_and_vmap_in_single_precision():
    batch = cg.fit_batch(cg.fit_cleaner, KEY, TABLES)
    chex.assert_shape([batch.probability, batch.low, batch.imputed], TABLES.shape)
    assert batch.flagged[BAD].all() and batch.flagged[~BAD].sum() <= 3 and not batch.status.any()
    np.testing.assert_array_equal(batch.imputed[~batch.flagged], TABLES[~batch.flagged])
    chex.assert_trees_all_close(take(batch, 1), cg.fit_cleaner(KEY, TABLES[1]), atol=1e-9)
    mapped = jax.jit(jax.vmap(cg.fit_cleaner, (None, 0)))(KEY, TABLES.astype(np.float32))
    assert mapped.imputed.dtype == np.float32 and np.abs(mapped.probability - batch.probability).mean() < 1e-3


def test_it_agrees_with_the_estimator_which_runs_its_steps_in_numpy():
    for x in TABLES[[0, 2]]:
        found, model = cg.fit_cleaner(KEY, x), cg.CellCleaner().fit(x)
        np.testing.assert_allclose(found.probability, model.probability_, atol=0.01)
        np.testing.assert_allclose(found.low, model.low_, atol=0.01)


def test_columns_that_are_left_out_get_probability_0_and_an_empty_table_a_status():
    found = cg.fit_cleaner(KEY, TABLES[0], columns=[0, 1, 2])
    assert not found.probability[:, 3:].any() and found.flagged.sum(0).tolist() == [1, 1, 1, 0, 0, 0]
    assert cg.fit_cleaner(KEY, TABLES[0] * np.nan).status == cg.Status.INVALID_INPUT
    with pytest.raises(ValueError, match="columns must be a list of column positions, from 0 to 5"):
        cg.fit_cleaner(KEY, TABLES[0], columns=[6])
