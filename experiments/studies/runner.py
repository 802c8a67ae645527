"""Fit a study's samples in blocks. Each block is saved whole, so an interrupted run resumes to the same results."""

import functools
import hashlib
import json
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from cellgmm_jax import Status
from cellgmm_jax.backend.cache import disk_cache
from cellgmm_jax.backend.threads import workers
from cellgmm_jax.backend.trees import member
from cellgmm_jax.simulate import Sample
from experiments.designs import draw_samples
from experiments.measures import measure
from experiments.studies.config import Study
from experiments.studies.methods import run_method

_BLOCK = 20


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


@functools.lru_cache(maxsize=1)
def _block_of_samples(design: str, seed: int, setting: str, indices: range) -> tuple[PRNGKeyArray, Sample]:
    """Keys for the fits, and the samples. Both depend only on the seed, the setting and the sample's number."""
    root = jax.random.fold_in(jax.random.key(seed), int(_digest(setting)[:7], 16))
    keys = jax.vmap(lambda index: jax.random.split(jax.random.fold_in(root, index)))(np.array(indices))
    return keys[:, 0], draw_samples(design, keys[:, 1], **json.loads(setting))


def _run_block(study: Study, setting: dict[str, Any], method: dict[str, Any], indices: range) -> pd.DataFrame:
    keys, samples = _block_of_samples(study.design, study.seed, json.dumps(setting, sort_keys=True), indices)
    if "seconds" in study.measures:  # compile first
        run_method(method, setting, keys[:1], member(samples, slice(1)))
    began = time.perf_counter()
    fits = jax.device_get(run_method(method, setting, keys, samples))
    each = (time.perf_counter() - began) / len(indices)
    rows = []
    for place, index in enumerate(indices):
        status = Status(int(fits.status[place]))
        found = (
            measure(member(samples, place), member(fits, place)) | {"seconds": each}
            if status <= Status.ITERATION_LIMIT
            else {}
        )
        scores = {name: float(found.get(name, np.nan)) for name in study.measures}
        rows.append(setting | {"method": method["name"], "sample": index, "status": status.name.lower()} | scores)
    return pd.DataFrame(rows)


def _saved_block(
    study: Study, folder: Path, setting: dict[str, Any], indices: range, method: dict[str, Any]
) -> pd.DataFrame:
    # Named by all that decides its rows, so that an edited config never reuses stale ones.
    name = _digest(study.design, study.seed, study.measures, setting, method, indices.start, indices.stop)
    if not (path := folder / "blocks" / f"{name}.csv").exists():
        _run_block(study, setting, method, indices).to_csv(path.with_suffix(".draft"), index=False)
        path.with_suffix(".draft").replace(path)
    return pd.read_csv(path)


def run_study(study: Study, folder: Path, overlap: bool = False) -> pd.DataFrame:
    """A row for each setting, sample and method.

    `overlap` runs two methods at a time, unless they are being timed. It suits a run that is mostly compilation.
    """
    (folder / "blocks").mkdir(parents=True, exist_ok=True)
    parts = []
    bar = tqdm(total=len(study.methods) * sum(study.samples), unit="fit", desc=study.name, disable=None)
    with bar, disk_cache(), workers(2) as submit:
        for setting, count in zip(study.settings, study.samples, strict=True):
            for indices in (range(count)[first : first + _BLOCK] for first in range(0, count, _BLOCK)):
                jobs = [functools.partial(_saved_block, study, folder, setting, indices, m) for m in study.methods]
                if overlap and "seconds" not in study.measures:
                    jobs = [submit(job).result for job in jobs]
                for job in jobs:
                    parts.append(job())
                    bar.update(len(indices))
    return pd.concat(parts, ignore_index=True)
