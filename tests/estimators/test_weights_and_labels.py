import numpy as np
import pytest

import cellgmm_jax as cg
from tests.support import KEY, assert_trees_close, draw

WEIGHTS = np.random.default_rng(0).integers(0, 3, 256) * (np.arange(256) < 200)


@pytest.mark.parametrize("alpha", [None, 0.01])
@pytest.mark.slow
def test_from_one_start_a_weight_is_a_number_of_repeats(sample, alpha):
    model = cg.CellGMM(2, start=sample.params, alpha=alpha)
    weighted = (
        model.fit(sample.x, sample_weight=WEIGHTS).covariances_,
        model.objective_,
        np.repeat(model.imputed_, WEIGHTS, 0),
    )
    repeated = model.fit(np.repeat(sample.x, WEIGHTS, 0)).covariances_, model.objective_, model.imputed_
    assert_trees_close(weighted, repeated, 1e-5)


def test_for_the_cleaner_too(sample):
    weighted = cg.CellCleaner().fit(sample.x, sample_weight=WEIGHTS)
    repeated = cg.CellCleaner().fit(np.repeat(sample.x, WEIGHTS, 0))
    np.testing.assert_allclose(np.repeat(weighted.probability_, WEIGHTS, 0), repeated.probability_, atol=1e-3)


def test_a_few_labels_name_the_components_and_new_rows_may_have_bad_cells(sample):
    known = np.where(np.arange(256) < 20, 1 - sample.labels, -1)
    model, new = cg.CellGMM(2).fit(sample.x, labels=known), draw(9)
    np.testing.assert_array_equal(model.labels_[:20], known[:20])
    assert np.mean(model.predict(new.x) == 1 - new.labels) > 0.98


def test_a_label_holds_against_the_numbers(sample):
    known = np.append(1 - sample.labels[0], sample.labels[1:])
    np.testing.assert_array_equal(cg.fit_cellgmm(KEY, sample.x, 2, labels=known).labels, known)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"sample_weight": np.ones(3)}, "each of the 256 rows"),
        ({"sample_weight": 1 - 2 * np.eye(256)[7]}, "in row 7"),
        ({"sample_weight": np.zeros(256)}, "zero in every row"),
        ({"labels": 2 * np.eye(256)[9]}, "from 0 to 1; got 2.* in row 9"),
    ],
)
def test_a_bad_weight_or_label_is_named(sample, given, words):
    with pytest.raises(ValueError, match=words):
        cg.CellGMM(2).fit(sample.x, **given)
