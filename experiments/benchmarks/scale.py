"""Time and memory against the size of the table."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.mixture import GaussianMixture

import cellgmm_jax as cg
from cellgmm_jax.simulate import Sample, contaminate, correlation, draw, scenario, score
from cellgmm_jax.tables.dataset import Reading, load_dataset
from cellgmm_jax.tables.parsing import Wanted
from cellgmm_jax.tables.writing import write_csv
from experiments.benchmarks.timing import Row, in_new_process, peak_gib, plain_mixture, race, seconds

# It runs in a checkout of any release, and prints the cold and warm seconds and the peak GiB.
_TWO_FITS = """
import sys, numpy, cellgmm_jax
from experiments.benchmarks.timing import peak_gib, seconds
x, model = numpy.load(sys.argv[1]), cellgmm_jax.CellGMM(int(sys.argv[2]))
print(seconds(model.fit, x), seconds(model.fit, x), peak_gib())
"""
_TWO_FITS_PRINTS = "cold (s)", "warm (s)", "peak (GiB)"
_BASE = {"rows": 5000, "columns": 15, "components": 4}
_VARIED = {"rows": [100_000, 1_000_000], "columns": [40, 100], "components": [2, 12]}


def _sample(rows: int, columns: int = 15, components: int = 4) -> Sample:
    keys = jax.random.split(jax.random.key(0), 3)
    if (columns, components) == (15, 4):
        return scenario(keys[0], 3, n_rows=rows)
    means = jax.random.uniform(keys[0], (components, columns), maxval=10)
    covariances = jnp.tile(correlation(keys[0], columns, rho=0.9), (components, 1, 1))
    params = cg.Params(jnp.full(components, 1 / components), means, covariances)
    return contaminate(keys[2], draw(keys[1], params, rows), 0.1)


def one_long_fit(estimator: str, path: str) -> Row:
    x = np.load(path)

    def fit(x: np.ndarray) -> None:
        (cg.CellCleaner() if estimator == "CellCleaner" else cg.CellGMM(4)).fit(x)

    cold, peak = seconds(fit, x), peak_gib()
    return race(fit, partial(plain_mixture, g=4, n_init=1), [x]) | {"cold (s)": cold, "peak (GiB)": peak}


def long() -> Iterator[Row]:
    """Long tables of Scenario 3, each in its own process, against one start of `GaussianMixture(4)`."""
    for estimator, rows in (("CellGMM", 100_000), ("CellGMM", 1_000_000), ("CellCleaner", 1_000_000)):
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder, "x.npy"), _sample(rows).x)
            yield {"work": estimator, "rows": rows} | in_new_process(one_long_fit, estimator, str(path))
    known, new = np.split(np.asarray(_sample(110_000).x)[np.random.default_rng(0).permutation(110_000)], [10_000])
    ours, peer = cg.CellGMM(4).fit(known), GaussianMixture(4, random_state=0).fit(known)
    yield {"work": "flag, against predict_proba", "rows": len(new)} | race(ours.flag, peer.predict_proba, [new] * 5)


def _two_fits(checkout: str, x: Any, g: int) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "x.npy"), x)
        command: list = [sys.executable, "-c", _TWO_FITS, path, str(g)]
        uncached = os.environ | {"CELLGMM_CACHE": ""}
        return np.array(subprocess.check_output(command, cwd=checkout, env=uncached).split(), float)


def _against_peer(x: Any, g: int, rounds: int) -> Row:
    """Medians over new processes, taking turns with the checkout that CELLGMM_PEER names, if any."""
    checkouts = [".", *filter(None, [os.environ.get("CELLGMM_PEER")])]
    found = np.median([[_two_fits(checkout, x, g) for checkout in checkouts] for _ in range(rounds)], 0)
    row = {"rows": len(x), "columns": x.shape[1]} | dict(zip(_TWO_FITS_PRINTS, found[0], strict=True))
    if len(found) > 1:
        compiling = found[:, 0] - found[:, 1]
        row["compilation / peer"] = compiling[0] / compiling[1]
        row["warm / peer"], row["peak / peer"] = found[0, 1:] / found[1, 1:]
    return row


def release() -> Iterator[Row]:
    """`CellGMM` on small, long and wide tables, against another checkout if CELLGMM_PEER names one."""
    yield _against_peer(scenario(jax.random.key(0), 1).x, 2, 3)
    for rows, columns, rounds in (400, 15, 3), (100_000, 15, 3), (5000, 100, 1):
        yield _against_peer(_sample(rows, columns).x, 4, rounds)


def wide() -> Iterator[Row]:
    """`CellGMM(4)` on 4,000 rows of 300 columns."""
    yield dict(zip(_TWO_FITS_PRINTS, _two_fits(".", _sample(4000, 300).x, 4), strict=True))


def files() -> Iterator[Row]:
    """Reading a CSV file of 1,000,000 rows and 15 columns, and writing it back, against pandas."""
    frame = pd.DataFrame(np.random.default_rng(0).normal(50, 10, (1_000_000, 15)).round(4)).add_prefix("x")
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "table.csv"), index=False)
        read = partial(load_dataset, reading=Reading(), wanted=Wanted(), asked_by="")
        yield {"work": "read"} | race(read, pd.read_csv, [path] * 3)
        sheet = read(path).sheet
        write = partial(write_csv, header=sheet.header, columns=sheet.cells)
        yield {"work": "write"} | race(write, partial(frame.to_csv, index=False), [Path(folder, "copy.csv")])


def one_size(rows: int, columns: int, components: int) -> Row:
    sample, key = _sample(rows, columns, components), jax.random.key(0)
    cold = seconds(cg.fit_cellgmm, key, sample.x, components)
    fits: list[cg.Fit] = []
    warm = seconds(lambda: fits.append(jax.block_until_ready(cg.fit_cellgmm(key, sample.x, components))))
    peak, scores = peak_gib(), score(sample, fits[0])._asdict()
    return {"cold (s)": cold, "warm (s)": warm, "peak (GiB)": peak} | {
        name: float(scores[name]) for name in scores if name != "mae"
    }


def sizes() -> Iterator[Row]:
    """Scenario 3's design at other sizes, each in its own process. Peak memory includes drawing the sample."""
    for size in [_BASE, *(_BASE | {name: value} for name, values in _VARIED.items() for value in values)]:
        yield size | in_new_process(one_size, *size.values())


def plot_sizes(table: pd.DataFrame, path: Path) -> None:
    figure = Figure((9, 4.6), layout="constrained")
    for (top, bottom), name in zip(figure.subplots(2, 3, sharex="col", sharey="row").T, _BASE, strict=True):
        rows = table.query(
            " and ".join(f"{other} == {value}" for other, value in _BASE.items() if other != name)
        ).sort_values(name)
        top.loglog(rows[name], rows["cold (s)"], "s--", color="#D55E00", label="cold")
        top.loglog(rows[name], rows["warm (s)"], "o-", color="#0072B2", label="warm")
        bottom.plot(rows[name], rows["peak (GiB)"], "o-", color="#0072B2")
        bottom.set_xticks(rows[name], [f"{value:,}" for value in rows[name]])
        bottom.set_xticks([], minor=True)
        bottom.set(xlabel=name, ylim=(0, 1.1 * table["peak (GiB)"].max()))
    figure.axes[0].set_ylabel("seconds")
    figure.axes[0].legend(frameon=False)
    figure.axes[3].set_ylabel("peak memory (GiB)")
    figure.savefig(path, dpi=100)
