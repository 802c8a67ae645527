import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_t
from sklearn.mixture import GaussianMixture

from cellgmm_jax.cleaner.settings import CleanerSettings
from experiments import designs
from experiments.__main__ import main
from experiments.benchmarks.ablation import TAKEN_OUT
from experiments.rivals.covariances import ESTIMATORS, qn
from experiments.rivals.mixtures import fit_mixture
from experiments.studies.methods import _resolved
from experiments.studies.summary import ratio_of_means
from tests.support import KEY, reference

CONFIG = """
design = "cellgmm_scenario"
samples = 21
measures = ["misclassified", "kl"]
settings = [{ number = 1, contamination = 0.1, n_rows = 256 }]
methods = [{ name = "default", fit = "cellgmm", max_ratio = "$true_ratio" }]
figures = [{ x = "contamination", y = "kl", log = true }]
"""


def run(tmp_path, config=CONFIG):
    (tmp_path / "study.toml").write_text(config)
    return main([str(tmp_path / "study.toml"), "-o", str(tmp_path / "out")])


def test_the_error_of_a_ratio_is_its_spread_over_studies():
    shared, own = np.random.default_rng(0).exponential(size=(2, 300, 200))
    found = np.array([ratio_of_means(pd.Series(a), pd.Series(a + b)) for a, b in zip(shared, own, strict=True)])
    assert found[:, 0].mean() == pytest.approx(0.5, abs=0.01)
    assert found[:, 1].mean() == pytest.approx(found[:, 0].std(), rel=0.15)


@pytest.mark.slow
def test_a_study_resumes_to_the_same_results(tmp_path):
    assert run(tmp_path) == 0
    whole, (fits,) = (tmp_path / "out/results.csv").read_text(), (tmp_path / "out/fits").iterdir()
    fits.write_text("\n".join(fits.read_text().splitlines()[:-5]))
    assert run(tmp_path) == 0
    assert (tmp_path / "out/results.csv").read_text() == whole and len(fits.read_text().strip().splitlines()) == 21
    summary, rows = (
        pd.read_csv(tmp_path / "out/summary.csv").set_index("measure"),
        pd.read_csv(tmp_path / "out/results.csv"),
    )
    assert (
        len(rows) == 21
        and summary.ours["kl"] == pytest.approx(rows.kl.mean(), rel=1e-3)
        and (tmp_path / "out/kl.png").exists()
    )


@pytest.mark.slow
def test_a_time_claims_no_standard_error(tmp_path):
    assert run(tmp_path, CONFIG.replace('"misclassified"', '"seconds"').replace("21", "20")) == 0
    summary = pd.read_csv(tmp_path / "out/summary.csv").set_index("measure")
    assert summary.ours["seconds"] > 0 and np.isnan(summary["standard error"]["seconds"])
    assert summary["standard error"]["kl"] > 0


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("samples", "smples"),
        ("misclassified", "beauty"),
        ("n_rows", "rows"),
        ("max_ratio", "ratio"),
        ("$true_ratio", "$size"),
        ('"cellgmm",', "'magic',"),
    ],
)
def test_a_mistake_is_named_before_any_work(tmp_path, capsys, right, wrong):
    assert run(tmp_path, CONFIG.replace(right, wrong)) == 2
    assert wrong.strip(",") in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.parametrize(("case", "share"), [("2, clean", 0), ("2, 20% extreme", 0.2)])
def test_a_rival_can_be_told_the_true_contamination(case, share):
    sample = designs.example_of("hard", {"case": case})
    found = _resolved({"contamination": "$true_contamination"}, {}, sample.outlying.mean(), sample.params)
    assert found == {"contamination": share}


def test_missing_data_says_where_to_get_it(monkeypatch, tmp_path):
    monkeypatch.setenv("CELLGMM_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="CELLGMM_DATA.*RPEClust"):
        designs.read_data("meat.csv")


def test_cellmcd_design_has_its_condition_number_and_distances():
    sample = jax.tree.map(
        lambda a: a[0], designs.draw_samples("cellmcd", KEY[None], model="ALYZ", d=10, contamination=0.1, gamma=4)
    )
    covariance = sample.params.covariances[0]
    assert np.linalg.cond(covariance) == pytest.approx(100, rel=0.01) and (sample.outlying.sum(0) == 10).all()
    for row, cells in zip(sample.x, sample.outlying, strict=True):
        assert row[cells] @ np.linalg.solve(covariance[np.ix_(cells, cells)], row[cells]) == pytest.approx(
            16 * cells.sum()
        )


def test_structural_outliers_are_a_share_of_each_whole_column():
    drawn = designs.draw_samples("cellgmm_structural", KEY[None], number=1, contamination=0.2, gamma=5)
    assert (drawn.outlying.sum(1) == 40).all() and not drawn.outlying[drawn.labels != 0].any()


COVARIANCE = np.array([[1, 1.2, 0], [1.2, 4, -1], [0, -1, 1]])


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "ddcw"])
@pytest.mark.slow
def test_covariance_rivals_recover_a_known_covariance(name):
    x = np.random.default_rng(0).multivariate_normal(np.zeros(3), COVARIANCE, 3000)
    np.testing.assert_allclose(ESTIMATORS[name](x), COVARIANCE, atol=0.08, rtol=0.15)


@pytest.mark.parametrize("n", [50, 51])
def test_qn_is_unbiased_in_small_samples(n):
    assert np.mean([qn(x) for x in np.random.default_rng(0).normal(size=(2000, n))]) == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_ddcw_is_close_to_that_of_cellwise():
    known = reference("cellmcd_p20")
    found = ESTIMATORS["ddcw"](known["x"]) / np.outer(known["scale"], known["scale"])
    np.testing.assert_allclose(found, known["start"]["covariance"], atol=0.03)


def test_the_ablation_takes_out_every_setting_of_the_cleaner():
    settings = dataclasses.asdict(CleanerSettings())
    assert list(TAKEN_OUT) == list(settings) and all(TAKEN_OUT[name] != value for name, value in settings.items())


def test_gaussian_mixture_agrees_with_scikit_learn(sample):
    ours, theirs = (
        jax.jit(fit_mixture, static_argnums=2)(KEY, sample.clean, 2),
        GaussianMixture(2, tol=1e-9, random_state=0).fit(sample.clean),
    )
    np.testing.assert_allclose(np.sort(ours.params.covariances, 0), np.sort(theirs.covariances_, 0), atol=1e-3)


@pytest.mark.parametrize("family", ["t", "contaminated"])
@pytest.mark.slow
def test_heavy_tailed_rivals_recover_their_own_models_with_missing_values(family):
    random = np.random.default_rng(0)
    x = random.multivariate_normal(np.zeros(3), COVARIANCE, 6000) * np.where(random.random((6000, 1)) < 0.15, 5, 1)
    x = multivariate_t(shape=COVARIANCE, df=5).rvs(6000, random) if family == "t" else x
    x[random.random(x.shape) < 0.1] = np.nan
    fit = jax.jit(fit_mixture, static_argnums=(2, 3))(KEY, x, 1, family)
    np.testing.assert_allclose(fit.params.covariances[0], COVARIANCE, atol=0.06, rtol=0.08)
