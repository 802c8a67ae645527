"""Hand each of a config's settings to `simulate.study`, and time the methods if that is asked for."""

import functools
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from tqdm.auto import tqdm

import cellgmm_jax as cg
from cellgmm_jax import simulate
from cellgmm_jax.backend.cache import disk_cache
from cellgmm_jax.backend.threads import workers
from cellgmm_jax.backend.trees import take
from experiments.designs import DESIGNS, draw_samples, example_of
from experiments.measures import measure
from experiments.rivals.covariances import ESTIMATORS
from experiments.studies.config import Study
from experiments.studies.methods import Method


def _chosen(names: list[str], sample: simulate.Sample, fit: cg.Fit) -> dict[str, Any]:
    found = measure(sample, fit)
    return {name: found.get(name, np.nan) for name in names}


def _seconds(study: Study, method: Method, count: int) -> float:
    """For each fit of a batch, once the code is compiled. Drawing and scoring are left out."""
    keys = jax.random.split(jax.random.key(study.seed), count)
    samples = draw_samples(study.design, keys, **method.setting)

    def fit(key: Any, x: Any, start: cg.Params) -> cg.Fit:
        return method.fit(key, x, truth=start)

    def run(count: int) -> float:
        began, (x, truth) = time.perf_counter(), take((samples.x, samples.params), slice(count))
        if method.entry["fit"] in ESTIMATORS:
            jax.block_until_ready([fit(keys[0], table, take(truth, 0)) for table in x])
        else:
            jax.block_until_ready(cg.fit_batch(fit, keys[:count], x, start=truth))
        return (time.perf_counter() - began) / count

    run(1)
    return run(count)


def _run(study: Study, folder: Path, setting: dict[str, Any], count: int, entries: list[dict]) -> pd.DataFrame:
    share = float(example_of(study.design, setting).outlying.mean())
    methods = {entry["name"]: Method(entry=entry, setting=setting, outlying_share=share) for entry in entries}
    key, measures = jax.random.key(study.seed), functools.partial(_chosen, study.measures)
    table = simulate.study(key, DESIGNS[study.design], methods, setting, count, measures, folder / "fits")
    if "seconds" in study.measures:
        seconds = {name: _seconds(study, method, count) for name, method in methods.items()}
        table["seconds"] = table.method.map(seconds).mask(table.failed)
    return table.reindex(columns=[*table.columns.drop(study.measures, errors="ignore"), *study.measures])


def run_study(study: Study, folder: Path, overlap: bool = False) -> pd.DataFrame:
    """A row for each setting, sample and method.

    `overlap` runs two methods at a time at the first setting, where they compile, unless they are being timed.
    """
    overlap, parts = overlap and "seconds" not in study.measures, list[pd.DataFrame]()
    bar = tqdm(total=len(study.methods) * sum(study.samples), unit="fit", desc=study.name, disable=None)
    with bar, disk_cache(), workers(2) as submit:
        for setting, count in zip(study.settings, study.samples, strict=True):
            run = functools.partial(_run, study, folder, setting, count)
            if overlap and not parts:
                jobs = [submit(run, [entry]).result for entry in study.methods]
            else:
                jobs = [functools.partial(run, study.methods)]
            for job in jobs:
                parts.append(job())
                bar.update(len(parts[-1]))
    return pd.concat(parts, ignore_index=True)
