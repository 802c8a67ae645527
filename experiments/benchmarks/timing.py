"""Clocks for the benchmarks."""

import json
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from sklearn.mixture import GaussianMixture

from cellgmm_jax.simulate import Sample, scenario

Row = dict[str, Any]


def seconds(work: Callable[..., Any], *args: Any) -> float:
    began = time.perf_counter()
    jax.block_until_ready(work(*args))
    return time.perf_counter() - began


def race(ours: Callable[[Any], Any], peer: Callable[[Any], Any], inputs: Sequence[Any]) -> Row:
    """Median warm times, taking turns so that a change in the machine's speed hits both alike."""
    seconds(ours, inputs[0]), seconds(peer, inputs[0])
    mine, theirs = np.median([(seconds(ours, each), seconds(peer, each)) for each in inputs], 0)
    return {"ours (s)": mine, "peer (s)": theirs, "ratio": mine / theirs}


def plain_mixture(x: Any, g: int, **options: Any) -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return GaussianMixture(g, **{"n_init": 10, "random_state": 0} | options).fit(x).n_iter_


def samples(number: int, count: int, **options: Any) -> list[Sample]:
    return [jax.device_get(scenario(key, number, **options)) for key in jax.random.split(jax.random.key(number), count)]


def in_new_process(function: Callable[..., Row], *args: Any) -> Row:
    """For what only a fresh process can show: the time of a first fit, and peak memory."""
    call = f"from {function.__module__} import {function.__name__} as f; print(json.dumps(f(*{args!r})))"
    code = f"import jax, json; jax.config.update('jax_enable_x64', True); {call}"
    return json.loads(subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE).stdout)


def peak_gib() -> float:
    """Of this process. On Linux `getrusage` would include the peak of the process that started it."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30  # macOS counts bytes
