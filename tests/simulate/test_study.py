"""Most methods here are trivial, since it is the study that is tested."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn.mixture import GaussianMixture

import cellgmm_jax as cg
from cellgmm_jax import simulate
from cellgmm_jax.backend import paths
from tests.support import KEY


def noise(key, shift=0.0, scale=1.0):
    x = shift + scale * jax.random.normal(key, (8, 1))
    return simulate.Sample(
        x, x, jnp.zeros(8, int), x != x, cg.Params(jnp.ones(1), jnp.zeros((1, 1)), jnp.ones((1, 1, 1)))
    )


def in_jax(key, x):
    return x.mean()


def in_numpy(key, x):
    return float(np.mean(x))


def run(methods, settings=None, n_samples=6, generate=noise, key=KEY, **options):
    options = {"measures": {"value": lambda sample, fit: fit}} | options
    return simulate.study(key, generate, methods, settings or {"shift": [0, 10]}, n_samples, **options)


def test_a_row_for_each_setting_sample_and_method_and_the_same_samples_for_all():
    table = run({"jax": in_jax, "numpy": in_numpy}, {"shift": [0, 10], "scale": [0.1, 0.2, 0.3]})
    assert list(table) == ["shift", "scale", "sample", "method", "status", "failed", "value"]
    wide = table.pivot(index=["shift", "scale", "sample"], columns="method", values="value")
    assert wide.shape == (36, 2) and wide.jax.nunique() == 36 and not table.failed.any()
    np.testing.assert_allclose(wide.jax, wide.numpy)
    np.testing.assert_allclose(table.value, table["shift"], atol=0.5)


def test_a_sample_depends_only_on_the_key_its_setting_and_its_number():
    with paths.accelerator_path():
        whole = run({"a": in_jax}, {"shift": [0, 10], "scale": [1, 2]}, 21).query("shift == 10 and scale == 2").value
    other = {"methods": {"b": in_numpy}, "settings": {"scale": [2.0], "shift": [10]}, "n_samples": 19}
    np.testing.assert_allclose(run(**other, memory_budget=1).value, whole[:19])
    assert not set(run(**other, key=jax.random.key(1)).value) & set(whole)


def test_jax_is_traced_and_the_rest_gets_each_table_to_keep(capsys):
    seen = []

    def traced(key, x):
        seen.append(x)
        return x.mean()

    def overwrites(key, x):
        mean, x[:] = x.mean(), 0
        return mean

    table = run({"first": overwrites, "traced": traced}, {"shift": [3]}, 50, progress=True)
    assert len(seen) < 4 and all(isinstance(x, jax.core.Tracer) for x in seen) and "100/100" in capsys.readouterr().err
    np.testing.assert_allclose(table.value[::2], table.value[1::2])


def test_a_generator_and_a_measure_need_not_be_jax():
    def generate(key, shift):
        x = np.random.default_rng(np.asarray(jax.random.key_data(key))).normal(shift, 1, (8, 1))
        return noise(key)._replace(x=x)

    measures = {"gap": lambda sample, fit: float(fit) - np.mean(sample.x), "ends": lambda s, _: np.sort(s.x[:, 0])[::7]}
    table = run({"jax": in_jax}, generate=generate, measures=measures)
    assert (table.gap.abs() < 1e-12).all() and (table["ends[0]"] < table["ends[1]"]).all()


def test_a_method_can_ask_for_the_sample_or_a_setting():
    table = run({"oracle": lambda key, x, sample, shift: (x - sample.clean).sum() + shift})
    np.testing.assert_array_equal(table.value, table["shift"])


def test_failed_fits_are_counted_and_never_averaged():
    def by_status(key, x):
        return {"mean": x.mean(), "status": jnp.where(x.mean() < 0, cg.Status.EMPTY_COMPONENT, cg.Status.CONVERGED)}

    def by_nan(key, x):
        return {"mean": jnp.sqrt(x.mean()) ** 2}

    def by_raising(key, x):
        if x.mean() < 0:
            raise np.linalg.LinAlgError("too hard")
        return {"mean": x.mean()}

    methods = {"all": lambda key, x: {"mean": x.mean()}, "status": by_status, "nan": by_nan, "raises": by_raising}
    with pytest.warns(UserWarning, match="'raises' raised in .* of 40 fits.*too hard"):
        table = run(methods, {"shift": [0]}, 40, measures={"value": lambda sample, fit: fit["mean"]})
    assert table[table.failed].value.isna().all()
    assert set(table.status[table.failed]) == {"empty_component", "non_finite", "error"}
    good, summary = table.query("method == 'all' and value >= 0").value, simulate.summarise(table).set_index("method")
    assert list(summary) == ["shift", "samples", "failed", "value", "value_se"] and 10 < len(good) < 30
    expected = 0, 40, 40 - len(good), good.mean(), np.std(good, ddof=1) / np.sqrt(len(good))
    np.testing.assert_allclose(summary.loc[["status", "nan", "raises"]], [expected] * 3)


def test_a_summary_survives_a_csv_file(tmp_path):
    (table := run({"jax": in_jax})).to_csv(tmp_path / "study.csv")
    pd.testing.assert_frame_equal(simulate.summarise(pd.read_csv(tmp_path / "study.csv")), simulate.summarise(table))


def test_it_resumes_to_the_same_table_after_an_interruption_and_a_torn_line(tmp_path):
    calls = []

    def interrupted(key, x):
        calls.append(float(x.mean()))
        if len(calls) == 9:
            raise KeyboardInterrupt
        return calls[-1]

    methods = {"jax": in_jax, "numpy": interrupted}
    with pytest.raises(KeyboardInterrupt):
        run(methods, folder=tmp_path)
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    resumed = run(methods, folder=tmp_path)
    assert len(calls) == 9 + 4 + 2  # the four left, and the last of each setting's file
    pd.testing.assert_frame_equal(run(methods, folder=tmp_path), resumed, check_exact=True)
    assert len(calls) == 15
    pd.testing.assert_frame_equal(run(methods), resumed, check_exact=True)


@pytest.mark.parametrize("mean", [jnp.mean, lambda x: float(x.mean())], ids=["jax", "numpy"])
def test_an_edited_study_takes_nothing_stale_from_its_folder(tmp_path, mean):
    def values(factor=1, measured=1, **options):
        measures = {"value": lambda sample, fit: measured * fit}
        return run({"same name": lambda key, x: factor * mean(x)}, measures=measures, folder=tmp_path, **options).value

    first = values(settings={"shift": [0]})
    for change in ({"factor": 2}, {"measured": 2}, {"generate": partial(noise, scale=2)}):
        np.testing.assert_allclose(values(settings={"shift": [0]}, **change), 2 * first)
    assert not set(values(settings={"shift": [0]}, key=jax.random.key(1))) & set(first)
    np.testing.assert_array_equal(values(n_samples=9)[:6], first)


@pytest.mark.slow
def test_our_fits_and_scikit_learns_are_scored():
    def single(key, x):
        return cg.fit_cellgmm(key, np.asarray(x), 2)

    methods = {
        "batch": partial(cg.fit_cellgmm, n_components=2),
        "loop": single,
        "sklearn": lambda key, x: GaussianMixture(2, random_state=0).fit(x).predict(x),
        "estimator": lambda key, x: GaussianMixture(2, random_state=0).fit(x),
    }
    settings = {"number": [1], "contamination": [0, 0.1], "n_rows": [256]}
    table = simulate.study(KEY, simulate.scenario, methods, settings, 5)
    scores = {name: rows[list(simulate.Scores._fields)] for name, rows in table.groupby("method")}
    np.testing.assert_allclose(scores["batch"], scores["loop"], atol=1e-6)
    np.testing.assert_allclose(scores["sklearn"].misclassified, scores["estimator"].misclassified)
    means = simulate.summarise(table).query("contamination > 0").set_index("method")
    assert means.misclassified["batch"] < 2 and means.kl["batch"] < 1 < means.kl["estimator"]
    assert means.true_positives["batch"] > 90 and np.isnan(means.true_positives["sklearn"])


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"methods": [in_jax]}, ValueError, "methods must map names"),
        ({"settings": {"shift": []}}, ValueError, r"settings\['shift'\] is empty"),
        ({"settings": {"shift": [1, 1.0]}}, ValueError, "twice"),
        ({"settings": {"shfit": [1]}}, TypeError, "shfit"),
        ({"n_samples": 0}, ValueError, "n_samples must"),
        ({"generate": lambda key, shift: np.ones((8, 1))}, ValueError, "generate must return one simulate.Sample"),
        ({"measures": {"shift": lambda sample, fit: fit}}, ValueError, "two columns named 'shift'"),
        ({"measures": None}, ValueError, "cannot be scored"),
        ({"methods": {"typo": lambda key, x: x.maen()}}, AttributeError, "the method 'typo'"),
        ({"methods": {"ours": partial(cg.fit_cellgmm, n_components=1, alpha=2)}}, ValueError, "alpha must"),
    ],
)
def test_a_mistake_raises_and_is_not_a_failed_fit(change, error, words):
    with pytest.raises(error, match=words):
        run(**{"methods": {"jax": in_jax}} | change)


def test_the_plot_shows_each_mean_with_two_standard_errors():
    table = run({"jax": in_jax, "nan": lambda key, x: jnp.sqrt(x.mean())}, n_samples=20)
    ax, summary = cg.plots.study_plot(table, "value"), simulate.summarise(table)
    failed = table.failed.sum()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["jax", f"nan ({failed} failed)"]
    for (line, _, (bars,)), (_, rows) in zip(ax.containers, summary.groupby("method"), strict=True):
        np.testing.assert_allclose(line.get_xdata().astype(float), [0, 10], atol=0.2)
        np.testing.assert_allclose(line.get_ydata().astype(float), rows.value)
        np.testing.assert_allclose(np.ptp(np.array(bars.get_segments())[..., 1], axis=1), 4 * rows.value_se)
    with pytest.raises(ValueError, match="measure must be one of the table's"):
        cg.plots.study_plot(table, "kl")
