import inspect
import multiprocessing
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import cellgmm_jax as cg
from tests.support import KEY, ROOT, assert_trees_close, draw, machine_parts

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("processes", [1, 2])
def test_members_samples_and_rows_over_four_devices_match_one_device(processes, tmp_path):
    keys, tables = (jax.random.key_data(jax.random.split(KEY, 5)), np.stack([draw(seed).x for seed in range(5)]))
    # Sorted, so that the devices hold different clusters and outliers, and only a global budget can match.
    # Nor do the rows or the members divide by the devices.
    table = tables[0][np.argsort(tables[0][:253, 0])]
    np.savez(tmp_path / "given.npz", keys=keys, tables=tables, table=table)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    command = [sys.executable, Path(__file__).with_name("on_devices.py")]
    running = [
        subprocess.Popen([*command, tmp_path / f"{i}.npz", *([port, str(i)] if processes > 1 else [])])
        for i in range(processes)
    ]
    try:
        assert [process.wait(400) for process in running] == [0] * processes
    finally:
        for process in running:
            process.kill()
    methods, settings = {"default": partial(cg.fit_cellgmm, n_components=2)}, {"number": [1], "n_rows": [256]}
    expected = (
        cg.fit_batch(cg.fit_cellgmm, keys, tables, n_components=2),
        cg.simulate.study(KEY, cg.simulate.scenario, methods, settings, 5)[["kl", "rmse"]].to_numpy(),
        cg.fit_cellgmm(KEY, table, 2, min_reliable=0.9),
        cg.fit_cleaner(KEY, np.pad(table, ((0, 3), (0, 0)), constant_values=np.nan)) if processes == 1 else None,
    )
    assert expected[2].reliable.sum(0).min() == np.ceil(0.9 * 253)
    for index in range(processes):
        assert_trees_close(list(np.load(tmp_path / f"{index}.npz").values()), expected, 1e-6)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_is_told_to_use_spawn(model, sample):
    with multiprocessing.get_context("fork").Pool(1) as pool, pytest.raises(RuntimeError, match="spawn.*PREALLOCATE"):
        pool.apply_async(cg.CellGMM(2).fit, (sample.x,)).get(60)


AFTER_FORK = """
import multiprocessing, numpy as np, pandas as pd, cellgmm_jax as cg
def work(_):
    return model.transform(machine_parts(1, 5).assign(mass=None)).mass.notna().sum()
def in_a_fork():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(work, [0]).get(120)
model = cg.load("tests/data/version2_CellCleaner.npz")
print(in_a_fork())
import jax; jax.numpy.ones(2).sum()
try:
    in_a_fork()
except RuntimeError as error:
    print(error)
"""


def test_a_loaded_model_works_after_a_fork_unless_anyone_has_started_jax():
    script = inspect.getsource(machine_parts) + AFTER_FORK
    filled, refusal = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).splitlines()
    assert filled == "5" and "spawn" in refusal
