"""Whole processes, from start to exit, and the memory of one that meets many shapes."""

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import cellgmm_jax as cg
from experiments.benchmarks.timing import Row, in_new_process, peak_gib, seconds
from experiments.designs import read_data

_COMMAND = Path(sys.executable).with_name("cellgmm")
_IMPORTS = [sys.executable, "-c", "import jax, pandas, sklearn.mixture"]
_NOTEBOOK = "import pandas, cellgmm_jax; cellgmm_jax.CellCleaner().fit(pandas.read_csv('cars.csv').iloc[:270, :-1])"
_ROUNDS = 3


def _time_in(folder: str, command: list[Any]) -> float:
    environment = os.environ | {"CELLGMM_CACHE": str(Path(folder, "cache"))}
    return seconds(partial(subprocess.run, command, cwd=folder, env=environment, check=True, capture_output=True))


def startup() -> Iterator[Row]:
    """Commands on the raw Top Gear cars, against a process that only imports JAX, pandas and scikit-learn."""
    commands: dict[str, list[Any]] = {
        "clean, empty cache": [_COMMAND, "clean", "cars.csv"],
        "clean again": [_COMMAND, "clean", "cars.csv"],
        "CellCleaner, a similar table": [sys.executable, "-c", _NOTEBOOK],
        "fit, empty cache": [_COMMAND, "fit", "cars.csv"],
        "fit again": [_COMMAND, "fit", "cars.csv"],
    }
    rounds = []
    for _ in range(_ROUNDS):
        with tempfile.TemporaryDirectory() as folder:
            read_data("topgear_full.csv").to_csv(Path(folder, "cars.csv"), index=False)
            rounds.append([(_time_in(folder, command), _time_in(folder, _IMPORTS)) for command in commands.values()])
    for name, (ours, peer) in zip(commands, np.median(rounds, 0), strict=True):
        yield {"process": name, "ours (s)": ours, "peer (s)": peer, "ratio": ours / peer}


def fit_many_shapes(estimator: str, count: int) -> Row:
    random = np.random.default_rng(0)
    model = cg.CellCleaner() if estimator == "CellCleaner" else cg.CellGMM(2, max_iter=5)
    warnings.simplefilter("ignore")
    for n, p in zip(random.integers(60, 1000, count), 2 + np.arange(count) % 19, strict=True):
        model.fit(random.normal(size=(n, p)) + 6 * random.integers(2, size=(n, 1)))
    return {"peak (GiB)": peak_gib()}


def shapes() -> Iterator[Row]:
    """The memory of a process that fits 200 tables, of 60 to 1,000 rows and 2 to 20 columns."""
    for estimator in ("CellCleaner", "CellGMM"):
        yield {"estimator": estimator} | in_new_process(fit_many_shapes, estimator, 200)
