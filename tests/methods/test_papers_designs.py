"""The default on designs whose errors resemble each other, or a real cluster."""

import jax
import numpy as np
import pytest

import cellgmm_jax as cg
from experiments.benchmarks.timing import samples
from experiments.designs import draw_samples, hard
from experiments.measures import measure
from tests.support import KEY

pytestmark = pytest.mark.slow


def mean_scores(fit, design, **setting):
    drawn = draw_samples(design, jax.random.split(KEY, 20), **setting)
    fits = jax.tree.map(lambda *parts: np.stack(parts), *map(fit, drawn.x))
    return jax.tree.map(np.mean, jax.vmap(measure)(drawn, fits))


def mean_of(name, fit, design, **setting):
    return mean_scores(fit, design, **setting)[name]


@pytest.mark.parametrize(
    ("case", "limits"),
    [
        ("structural 1, 20%, gamma 10", {"misclassified": 0.6, "kl": 0.25}),
        ("structural 2, 20%, gamma 5", {"misclassified": 9, "kl": 0.7}),
        ("stuck", {"misclassified": 5.5, "rmse": 0.23}),
        ("one column apart", {"misclassified": 1.5, "kl": 0.24}),
        ("rounded", {"false_positives": 0.3, "kl": 0.38}),
        ("whole rows", {"misclassified": 6, "kl": 0.27}),
        ("ALYZ 10, gamma 2", {"kl": 2}),
        ("ALYZ 10, clean", {"false_positives": 0.06}),
    ],
)
def test_hard_designs(case, limits):
    scores = mean_scores(lambda x: cg.fit_cellgmm(KEY, x, 1 if "ALYZ" in case else 2), "hard", case=case)
    assert {name: scores[name] for name, limit in limits.items() if not scores[name] <= limit} == {}


def test_errors_that_hide_among_related_columns_outscore_a_fit_that_sees_none():
    drawn = hard(jax.random.key(94), "ALYZ 20, gamma 2")  # a sample in which the two come close
    assert measure(drawn, cg.fit_cellgmm(KEY, drawn.x, 1))["kl"] < 4


def test_auto_finds_a_cluster_that_differs_in_one_column():
    tables = draw_samples("hard", jax.random.split(KEY, 10), case="one column apart").x
    assert sum(cg.CellGMM().fit(x).n_components_ == 2 for x in tables) >= 9


def test_auto_leaves_a_clean_gaussian_whole():
    drawn = samples(1, 50, contamination=0)
    assert sum(cg.CellGMM().fit(s.x[s.labels == 1]).n_components_ == 1 for s in drawn) >= 49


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
