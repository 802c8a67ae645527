"""The default on the other two papers' designs, which pull the cost of a flag in its trials opposite ways."""

import jax
import numpy as np
import pytest

import cellgmm_jax as cg
from cellgmm_jax.backend.trees import member
from experiments.designs import draw_samples
from experiments.measures import measure
from tests.support import KEY

pytestmark = pytest.mark.slow


def mean_of(name, fit, design, **setting):
    drawn = jax.device_get(draw_samples(design, jax.random.split(KEY, 20), **setting))
    return np.mean([measure(member(drawn, i), jax.device_get(fit(x)))[name] for i, x in enumerate(drawn.x)])


def test_a_tight_direction_does_not_shrink():
    setting = {"model": "ALYZ", "d": 10, "contamination": 0.1, "gamma": 6}
    ours, peer = (
        mean_of("kl", fit, "cellmcd", **setting) for fit in (lambda x: cg.fit_cellgmm(KEY, x, 1), cg.fit_cellmcd)
    )
    assert ours < 1.5 * peer


def test_scattered_outliers_take_no_component():
    assert (
        mean_of("accuracy", lambda x: cg.fit_cellgmm(KEY, x, 4), "robgmm_clustering", contamination=0.2, redraw=True)
        > 0.88
    )
