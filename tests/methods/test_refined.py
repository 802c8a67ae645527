import subprocess
import sys

import chex
import jax
import numpy as np
import pytest

import cellgmm_jax as cg
from cellgmm_jax import simulate
from cellgmm_jax.engine import driver
from cellgmm_jax.methods import cellgmm, refined
from cellgmm_jax.simulate import score
from experiments import designs
from tests import support as plain
from tests.support import KEY, assert_trees_close, draw


def mean_scores(drawn, dtype=float, **options):
    with jax.enable_x64(dtype != np.float32):  # as an estimator does, to share its code
        fits = [jax.device_get(cg.fit_cellgmm(KEY, s.x.astype(dtype), 2, **options)) for s in drawn]
    return np.mean([score(*pair) for pair in zip(drawn, fits, strict=True)], 0)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("number", "limits"), [(1, (0.6, 0.28, 0.2)), (2, (5, 0.25, 0.25))])
def test_accuracy(number, limits, dtype):
    wrong, found, false, _, rmse, kl = mean_scores([draw(seed, number) for seed in range(20)], dtype)
    assert found >= 93 and false <= 0.9
    assert np.all(np.array([wrong, rmse, kl]) <= limits)


def test_clean_samples_keep_their_cells_unless_alpha_is_a_number():
    drawn = [draw(seed, contamination=0) for seed in range(20)]
    assert mean_scores(drawn)[2] <= 0.1 and 1 < mean_scores(drawn, alpha=0.01)[2] < 2


def test_the_error_rate_and_probabilities_match_what_was_planted(sample):
    fit = cg.fit_cellgmm(KEY, sample.x, 2)
    chex.assert_equal_shape([fit.probability, fit.reliable, sample.x])
    assert 0.08 < fit.error_rate < 0.15 and fit.probability[sample.outlying].mean() > 0.9
    assert fit.probability[~sample.outlying].mean() < 0.03


def test_follows_the_dtype(sample):
    fit = jax.eval_shape(lambda x: cg.fit_cellgmm(KEY, x, 2), sample.x.astype(np.float32))
    assert {a.dtype for a in jax.tree.leaves(fit) if a.dtype.kind == "f"} == {np.dtype("float32")}


@pytest.mark.parametrize("case", ["extreme", "missing", "small cluster", "hundredfold"])
def test_hard_cases(case, sample):
    changed = {
        "small cluster": sample.params._replace(weights=np.array([0.05, 0.95])),
        "hundredfold": sample.params._replace(covariances=sample.params.covariances / [[[1]], [[100]]]),
    }
    if case in changed:
        one = jax.jit(lambda keys: simulate.contaminate(keys[0], simulate.draw(keys[1], changed[case], 256), 0.1))
        drawn = [one(keys) for keys in jax.random.split(KEY, (10, 2))]
    else:
        options = {"contamination": 0.2, "extreme": True} if case == "extreme" else {"missing": 0.1}
        drawn = [draw(seed, **options) for seed in range(10)]
    wrong, found, false, *_ = mean_scores(drawn)
    assert wrong < 2 and found > 92 and false < 1.5


def test_meat():
    drawn = plain.or_skip(lambda: designs.draw_samples("meat", jax.random.split(KEY, 10), contamination=0.1))
    assert np.mean([plain.agreement(cg.CellGMM(2).fit_predict(x), drawn.labels[0]) for x in drawn.x]) >= 0.98


@pytest.mark.parametrize("options", [{}, {"max_ratio": 5}, {"min_reliable": 0.92}, {"min_reliable": 1}])
@pytest.mark.parametrize("number", [1, 2])
def test_objective_rises_within_the_budget_and_ratio(number, options):
    x = draw(3, number, missing=0.05).x
    fit = cg.fit_cellgmm(KEY, x, 2, **options)
    history = np.asarray(fit.history[: fit.n_iter])
    assert fit.converged and history[-1] == fit.objective and np.diff(history).min() > -1e-6
    assert np.all(fit.reliable.sum(0) >= np.ceil(options.get("min_reliable", 0.75) * (~np.isnan(x)).sum(0)))
    spread = np.nanmedian(np.where((d := np.abs(x - np.nanmedian(x, 0))) > 0, d, np.nan), 0)
    values = np.linalg.eigvalsh(fit.params.covariances / np.outer(spread, spread))
    assert values.max() / values.min() <= options.get("max_ratio", 1e4) * (1 + 1e-8)


def test_without_shrinkage_it_is_a_fixed_point_of_equation_9(sample):
    fit = cg.fit_cellgmm(KEY, sample.x, 2, shrinkage=0, tol=1e-12)
    assert_trees_close(fit.params, plain.em_step(fit.params, sample.x, fit.reliable), 1e-5)
    expected = plain.log_likelihood(fit.params, sample.x, fit.reliable) - fit.penalty[~fit.reliable].sum()
    np.testing.assert_allclose(fit.objective, expected, rtol=1e-10)


def test_units_change_no_flag(sample):
    scale, shift = np.array([1e-3, -1, 7, 1e4, 0.2]), np.array([5, -1e3, 0, 1e6, 3])
    fit, moved = (cg.fit_cellgmm(KEY, x, 2) for x in (sample.x, sample.x * scale + shift))
    np.testing.assert_array_equal(fit.reliable, moved.reliable)
    np.testing.assert_allclose((moved.imputed - shift) / scale, fit.imputed, atol=1e-5)


def test_empty_rows_pad_without_effect_under_jit(sample):
    short = jax.jit(cg.fit_cellgmm, static_argnums=2)(KEY, sample.x[:200], 2)
    padded = cg.CellGMM(2).fit(sample.x[:200])
    np.testing.assert_array_equal(~short.reliable, padded.flagged_)
    assert_trees_close((short.params.covariances, short.imputed), (padded.covariances_, padded.imputed_))


@pytest.mark.slow
def test_long_tables_give_one_result_by_every_route(monkeypatch, capsys):
    monkeypatch.setattr(refined, "pilot_size", lambda p: 100)
    sample = draw(1)
    in_place = cg.fit_cellgmm(KEY, sample.x[:250], 2, n_init=2)
    monkeypatch.setattr(cellgmm, "is_worth_screening", lambda *_, **__: True)
    options = cg.fit_cellgmm.__kwdefaults__ | {"n_init": 2}
    apart = driver.run(
        cellgmm.plan_cellgmm(KEY, sample.x[:250], 2, method="refined", start=None, **options), progress=True
    )
    assert np.mean(apart.reliable == in_place.reliable) > 0.998
    assert_trees_close(apart.params, in_place.params, 0.01)
    assert plain.agreement(apart.labels, sample.labels[:250]) > 0.98
    assert "fitting" in capsys.readouterr().err


@pytest.mark.slow
def test_a_numeric_alpha_gives_one_result_with_the_pilot_in_place_or_apart(monkeypatch):
    monkeypatch.setattr(refined, "pilot_size", lambda p: 100)
    x = draw(1).x[:250]
    in_place = cg.fit_cellgmm(KEY, x, 2, n_init=2, alpha=0.01)
    monkeypatch.setattr(cellgmm, "_LONGEST_IN_PLACE", 0)
    apart = cg.fit_cellgmm(KEY, x, 2, n_init=2, alpha=0.01)
    assert np.mean(apart.reliable == in_place.reliable) > 0.998
    assert_trees_close(apart.params, in_place.params, 0.01)


def test_new_seeds_options_and_rows_compile_nothing(sample, monkeypatch):
    cg.CellGMM(2).fit(sample.x)
    chex.clear_trace_counter()
    monkeypatch.setattr(driver, "run_stages", chex.assert_max_traces(driver.run_stages, 0))
    cg.CellGMM(2, random_state=5, tol=0, max_iter=400, max_ratio=100, standardize=False).fit(sample.x[:231])
    cg.fit_cellgmm(jax.random.PRNGKey(3), sample.x, 2, min_reliable=np.float32(0.8), shrinkage=3)
    with pytest.raises(AssertionError, match="traced"):
        jax.eval_shape(lambda x: cg.fit_cellgmm(KEY, x, 2), sample.x[:99])


def test_statuses(sample):
    assert cg.fit_cellgmm(KEY, sample.x, 2, max_iter=1).status == cg.Status.ITERATION_LIMIT
    assert cg.fit_cellgmm(KEY, sample.x * [1, 0, 1, 1, 1], 2).status == cg.Status.INVALID_INPUT
    far = sample.params._replace(means=sample.params.means + [[1e3], [0]], weights=np.array([1e-9, 1]))
    assert cg.fit_cellgmm(KEY, sample.x, 2, start=far).status == cg.Status.EMPTY_COMPONENT
    indefinite = sample.params._replace(covariances=2 - np.tile(np.eye(5), (2, 1, 1)))
    assert cg.fit_cellgmm(KEY, sample.x, 2, start=indefinite).status == cg.Status.NON_FINITE


@pytest.mark.parametrize(("shape", "words"), [((2000, 600), "limit of 500"), ((10**9, 15), "past the limit")])
def test_a_job_past_the_limits_is_refused_at_once(shape, words):
    with pytest.raises(ValueError, match=words):
        cg.fit_cellgmm(KEY, np.broadcast_to(0.0, shape), 2)


def test_import_is_light_and_changes_no_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); from cellgmm_jax import fit_batch, fit_cellgmm;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'pandas', 'matplotlib', 'sklearn'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=plain.ROOT).returncode == 0
