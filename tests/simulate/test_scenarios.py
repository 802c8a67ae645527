import dataclasses

import numpy as np
import pytest
from scipy.stats import chi2

import cellgmm_jax as cg
from cellgmm_jax.simulate import scenario, score
from tests.support import KEY


@pytest.mark.parametrize(("number", "shape", "missing"), [(2, (200, 5), 0), (6, (400, 15), 300)])
def test_outliers_are_counted_and_outside_every_ellipsoid(number, shape, missing):
    sample = scenario(KEY, number)
    x, outlying = np.where(np.isnan(sample.x), sample.clean, sample.x), np.asarray(sample.outlying)
    assert x.shape == shape and outlying.sum() == x.size / 10 and np.isnan(sample.x).sum() == missing
    np.testing.assert_array_equal(x != sample.clean, outlying)
    gaps = x[outlying.any(1), None] - np.asarray(sample.params.means)
    assert np.einsum("iga,gab,igb->ig", gaps, np.linalg.inv(sample.params.covariances), gaps).min() > chi2.ppf(
        0.99, shape[1]
    )
    np.testing.assert_allclose(
        np.linalg.eigvalsh(sample.params.covariances[0]), np.linalg.eigvalsh(sample.params.covariances[-1])
    )


def test_scores_of_a_known_fit_with_swapped_labels(sample):
    flagged, labels = sample.outlying.copy(), 1 - sample.labels
    flagged[:, 0], labels[:4] = False, sample.labels[:4]
    fit = dataclasses.replace(
        cg.fit_cellgmm(KEY, sample.x, 2),
        params=sample.params._replace(covariances=2 * sample.params.covariances),
        reliable=~flagged,
        responsibilities=np.eye(2)[labels],
        imputed=sample.clean + [1, 0, 0, 0, 0],
    )
    expected = (100 * 4 / 256, 100 * flagged.sum() / sample.outlying.sum(), 0, 0.2, np.sqrt(0.2), 5 * (1 - np.log(2)))
    np.testing.assert_allclose(score(sample, fit), expected)
