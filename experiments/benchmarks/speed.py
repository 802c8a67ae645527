"""Warm and cold times of single fits, batches and gradients."""

import os
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, SimpleImputer

import cellgmm_jax as cg
from experiments import real_tables
from experiments.benchmarks.timing import Row, in_new_process, plain_mixture, race, samples, seconds
from experiments.designs import draw_samples

_ROBPY = """
import sys, time, numpy
from robpy.covariance.cellmcd import CellMCD
x = numpy.load(sys.argv[1]); began = time.perf_counter(); CellMCD().fit(x); print(time.perf_counter() - began)
"""


def _tables(number: int, count: int, n_rows: int | None = None) -> tuple[list[np.ndarray], int]:
    return [np.asarray(s.x) for s in samples(number, count, n_rows=n_rows)], 4 if number == 3 else 2


def first_fit(number: int, n_rows: int) -> Row:
    os.environ["CELLGMM_CACHE"] = ""
    (x,), g = _tables(number, 1, n_rows)
    return {"cold (s)": seconds(cg.CellGMM(g).fit, x)}


def default() -> Iterator[Row]:
    """`CellGMM` against `GaussianMixture(n_init=10)`."""
    for number, n, count in ((1, 200, 21), (3, 400, 11), (3, 10_000, 3)):
        tables, g = _tables(number, count, n)
        warm = race(cg.CellGMM(g).fit, partial(plain_mixture, g=g), tables)
        yield {"scenario": number, "rows": n} | warm | in_new_process(first_fit, number, n)


def published() -> Iterator[Row]:
    """Both phases of the published cellGMM with 3 starts, against `GaussianMixture(n_init=10)`."""
    for number, count, ratio in ((1, 11, 79), (3, 3, 219)):
        tables, g = _tables(number, count)
        model = cg.CellGMM(g, method="penalized", max_ratio=ratio, start_options={"contamination": 0.1})
        yield {"scenario": number, "cold (s)": seconds(model.fit, tables[0])} | race(
            model.fit, partial(plain_mixture, g=g), tables
        )


def cellmcd() -> Iterator[Row]:
    """`CellMCD` against RobPy's, if ROBPY_PYTHON names an interpreter that has it."""
    for d in (10, 20, 40):
        x = draw_samples(
            "cellmcd", jax.random.split(jax.random.key(d), 1), model="A09", d=d, contamination=0.1, gamma=5
        ).x[0]
        cold, warm = seconds(cg.CellMCD().fit, x), np.median([seconds(cg.CellMCD().fit, x) for _ in range(5)])
        row = {"rows": len(x), "columns": d, "cold (s)": cold, "ours (s)": warm}
        if python := os.environ.get("ROBPY_PYTHON"):
            with tempfile.TemporaryDirectory() as folder:
                np.save(path := Path(folder, "x.npy"), x)
                peer = float(
                    subprocess.run([python, "-c", _ROBPY, path], check=True, capture_output=True).stdout.split()[-1]
                )
            row |= {"peer (s)": peer, "times faster": peer / warm}
        yield row


def batch() -> Iterator[Row]:
    """`fit_batch` on Scenario 1, against a loop over the jitted fit and against scikit-learn."""
    tables, keys = _tables(1, 1000)[0], jax.random.split(jax.random.key(0), 1000)
    single, pairs = jax.jit(cg.fit_cellgmm, static_argnums=2), list(zip(keys, tables, strict=True))

    def together(count: int) -> cg.Fit:
        return cg.fit_batch(cg.fit_cellgmm, keys[:count], tables[:count], n_components=2)

    yield {"fits": 100, "peer": "loop"} | race(
        together, lambda count: [single(*pair, 2) for pair in pairs[:count]], [100] * 11
    )
    ours, peer = seconds(together, 1000), seconds(lambda: [plain_mixture(x, 2) for x in tables])
    yield {"fits": 1000, "peer": "scikit-learn", "ours (s)": ours, "peer (s)": peer, "ratio": ours / peer}


def gradient() -> Iterator[Row]:
    """A gradient with respect to the whole table, against the fit alone."""
    for number in (1, 3):
        tables, g = _tables(number, 7)

        def statistic(x: jax.Array, g: int = g) -> jax.Array:
            fit = cg.fit_cellgmm(jax.random.key(0), x, g)
            return (fit.params.covariances**2).sum() + (fit.imputed**2).mean()

        slope = jax.jit(jax.grad(statistic))
        yield {"scenario": number, "cold (s)": seconds(slope, tables[0])} | race(slope, jax.jit(statistic), tables)


def _plain_search(x: np.ndarray) -> None:
    for g in range(1, 9):
        plain_mixture(x, g, n_init=3)


def tables() -> Iterator[Row]:
    """Totals over the real tables: the cleaner against `IterativeImputer`, and "auto" against scikit-learn's search."""
    raw = [real_tables.load(name).numbers.to_numpy() for name in real_tables.TABLES]
    fill, unconverged = SimpleImputer(strategy="median").fit_transform, set()

    def automatic(x: np.ndarray) -> None:
        if not cg.CellGMM().fit(x).converged_:
            unconverged.add(x.shape)

    contests: dict[str, tuple] = {
        "CellCleaner": (
            cg.CellCleaner().fit,
            IterativeImputer().fit_transform,
            [real_tables.hide(x, 0).x for x in raw],
        ),
        "CellGMM": (automatic, lambda x: _plain_search(fill(x)), [real_tables.plant(x, 0).x for x in raw]),
    }
    for name, (ours, peer, cases) in contests.items():
        with warnings.catch_warnings(action="ignore"):
            times = [race(ours, peer, [x] * 3) for x in cases]
        mine, theirs = (sum(each[key] for each in times) for key in ("ours (s)", "peer (s)"))
        row = {"estimator": name, "ours (s)": mine, "peer (s)": theirs, "ratio": mine / theirs}
        yield row | {"at the limit": len(unconverged)}
