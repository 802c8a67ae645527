"""The rivals against the papers' figures, where ours agree with them. `docs/studies.md` says where they do not."""

import jax
import numpy as np
import pandas as pd
import pytest

from cellgmm_jax.simulate import scenario, score
from experiments import real_tables
from experiments.__main__ import main
from experiments.designs import draw_samples
from experiments.rivals.detection_imputation import fit_di
from experiments.rivals.sclust import fit_sclust
from experiments.rivals.slips import fit_with_slips, recycled
from experiments.rivals.two_step import filtered, fit_2sgs
from tests.support import KEY, ROOT, or_skip

pytestmark = pytest.mark.slow

PUBLISHED = pd.read_csv(ROOT / "experiments/published.csv", comment="#").set_index(["setting", "method", "measure"])


def published(setting, method, measure):
    return PUBLISHED.value.to_dict()[setting, method, measure]


def mean_scores(fit, contamination, **options):
    drawn = [scenario(key, 1, contamination) for key in jax.random.split(KEY, 20)]
    fitted = jax.jit(lambda x: fit(x=x, **options))
    return pd.DataFrame([jax.device_get(score(each, fitted(each.x))) for each in drawn]).astype(float).mean()


def test_sclust():
    found, setting = mean_scores(fit_sclust, 0.1, key=KEY, n_components=2, max_ratio=79), "contamination=0.1 number=1"
    assert found.false_positives == pytest.approx(published(setting, "sclust", "false_positives"), abs=1.5)
    assert found.true_positives == pytest.approx(published(setting, "sclust", "true_positives"), abs=10)


def test_di():
    fitted, found = jax.jit(fit_di), []
    for sample in (scenario(key, 1, 0.1) for key in jax.random.split(KEY, 20)):
        flagged = ~fitted(sample.x).reliable
        found.append([100 * flagged[sample.outlying].mean(), 100 * flagged[~sample.outlying].mean()])
    expected = [published("contamination=0.1 number=1", "DI", name) for name in ("true_positives", "false_positives")]
    assert np.all(np.abs(np.mean(found, 0) - expected) < [4, 1])


def test_2sgs_has_the_published_efficiency_in_alyz():
    drawn = draw_samples("cellmcd", jax.random.split(KEY, 40), model="ALYZ", d=10, contamination=0)
    fitted, truth = jax.jit(fit_2sgs), drawn.params.covariances[:, 0]
    estimates = [np.cov(x.T) for x in drawn.x], [fitted(KEY, x).params.covariances[0] for x in drawn.x]
    classical, ours = (np.mean((np.array(each) - truth) ** 2) for each in estimates)
    expected = published("contamination=0 d=10 model=ALYZ", "2SGS", "relative scaled_mse")
    assert classical / ours == pytest.approx(expected, abs=0.12)


def test_the_filter_takes_only_what_a_tail_has_in_excess():
    z = np.random.default_rng(0).normal(size=(2000, 2))
    z[:100, 0] = 7
    kept = np.asarray(filtered(z))
    assert not kept[:95, 0].any() and (~kept[100:]).sum(0).max() < 20


def test_the_slip_in_the_last_cell_gives_the_papers_false_positives():
    options = {"key": KEY, "n_components": 2, "max_ratio": 79, "start_options": {"contamination": 0.05}}
    found = mean_scores(fit_with_slips, 0.05, slip="last_cell", **options).false_positives
    assert found == pytest.approx(published("contamination=0.05 number=1", "penalized", "false_positives"), abs=0.45)


def test_recycling_fills_a_matrix_column_by_column():
    chosen = np.array([False, True, True])
    assert recycled(np.array([1, 2, 3]), chosen)[chosen].tolist() == [[1, 3, 2], [2, 1, 3]]


REAL = """
design = "real_tables"
tables = ["penguins"]
detection = { spoilt = [0.02], seeds = [0], methods = ["CellCleaner", "robust z", "DDC", "forest residuals"] }
imputation = { missing = ["by another column"], seeds = [0], methods = ["CellCleaner", "KNNImputer"] }
clustering = { spoilt = [0], seeds = [0], methods = ["GaussianMixture"] }
"""


def test_the_study_of_real_tables(tmp_path, capsys):
    or_skip(lambda: real_tables.load("penguins"))
    (config := tmp_path / "real.toml").write_text(REAL)
    assert main([str(config), "-o", str(tmp_path)]) == 0
    found = pd.read_csv(tmp_path / "results.csv").set_index(["task", "method"])
    assert found.AP.idxmax() == ("detection", "CellCleaner") and found.AP.min() > 0.3 and found.ARI.max() > 0.7
    assert found.error.max() < 1 and (tmp_path / "calibration.png").exists()
    assert main([str(config), "--method", "magic"]) == 2 and "'magic'" in capsys.readouterr().err
