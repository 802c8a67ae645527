"""The main paths in new processes, with XLA's own optimisation level and the library's own cache."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from cellgmm_jax.backend.compiling import compiled
from cellgmm_jax.backend.reductions import add_up

COMMAND = Path(sys.executable).with_name("cellgmm")
NOTEBOOK = """
import json, sys, jax, pandas
settings, compiled = dict(jax.config.values), []
listen = jax.monitoring.register_event_duration_secs_listener
listen(lambda event, seconds, **_: compiled.append(seconds) if "backend_compile" in event else 0)
from cellgmm_jax import CellCleaner
cells = CellCleaner().fit(pandas.read_csv(sys.argv[1], index_col=0)[:250]).flagged_cells()
assert all(jax.config.values[name] == value for name, value in settings.items())
print(json.dumps([cells.row.tolist(), sum(compiled)]))
"""


@pytest.fixture(scope="module")
def cache_home(tmp_path_factory):
    return tmp_path_factory.mktemp("home")


@pytest.fixture
def run(tmp_path, cache_home):
    environment = {name: value for name, value in os.environ.items() if name not in ("XLA_FLAGS", "CELLGMM_CACHE")}
    environment["XDG_CACHE_HOME"] = str(cache_home)
    return lambda *command: subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)


def entries(cache_home):
    """An entry that is written again is a new file."""
    return {path.name: path.stat().st_ino for path in (cache_home / "cellgmm").iterdir()}


def test_a_notebook_finds_the_code_that_the_command_compiled_for_a_similar_table(run, parts, tmp_path, cache_home):
    readings = {f"reading {i}": np.random.default_rng(i).normal(size=len(parts)) for i in range(9)}
    parts.assign(**readings).to_csv(tmp_path / "parts.csv")  # about as wide as the demo's, to share its code
    assert "part 7 (row 9): mass" in run(COMMAND, "clean", "parts.csv")
    cached = entries(cache_home)
    assert json.loads(run(sys.executable, "-c", NOTEBOOK, "parts.csv")) == [["part 7"], 0]
    assert entries(cache_home) == cached


def test_the_demo_beats_a_plain_mixture_and_repeats_from_its_cache(run, cache_home):
    first, cached = run(COMMAND, "demo"), entries(cache_home)
    ours, plain = (float(re.search(rf"{name} +(-?[\d.]+)", first)[1]) for name in ("CellGMM", "Gaussian mixture"))
    found, shifted = map(int, re.search(r"flagged (\d+) of the (\d+)", first).groups())
    assert "repairs 5 of them, and 0 others" in first and "10 times too large" in first.partition("Then")[0]
    assert "cellgmm clean TABLE" in first.partition("What to try next")[2]
    assert ours >= 0.85 and plain < ours - 0.2 and found > 0.8 * shifted
    assert run(COMMAND, "demo") == first and entries(cache_home) == cached and len(cached) == 4


def test_long_sums_keep_single_precision_under_our_compiler_options():
    x = 1 + np.random.default_rng(0).random((1_000_000, 3), np.float32)
    total = compiled()(lambda x: add_up(x * x, 0))(x)
    np.testing.assert_allclose(total, (np.float64(x) ** 2).sum(0), rtol=1e-5)
