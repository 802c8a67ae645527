"""The device benchmark, with the CPU standing in."""

import dataclasses
import json
import math
import multiprocessing
import os
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

import cellgmm_jax as cg
from experiments.device import command, parts, peers
from experiments.device.schedule import run_jobs
from tests.experiments import scheduled
from tests.support import ROOT, assert_trees_close

ABSENT = "lxml", "matplotlib", "openpyxl", "pyarrow", "python_calamine", "selenium", "tqdm", "typing_extensions"


def test_other_jobs_and_their_clocks_stand_still_during_a_turn():
    found = dict(run_jobs([scheduled.sleeps_in_its_turn, scheduled.ticks], 2, math.inf))
    turn, times = found[0], np.array(found[1]["times"])
    assert turn["held"] >= 0.5 and times[-1] > turn["ended"]
    assert not ((turn["began"] + 0.1 < times) & (times < turn["ended"])).any()


def test_the_processes_that_a_job_starts_end_with_it():
    ours, theirs = multiprocessing.Pipe()
    assert dict(run_jobs([partial(scheduled.leaves_a_process, theirs)], 1, math.inf)) == {0: {}}
    theirs.close()
    assert ours.poll(30)  # the pipe has ended, so nothing holds it open


def test_a_job_that_raises_dies_or_runs_out_of_time_costs_only_its_own_result():
    found = dict(run_jobs([scheduled.raises, scheduled.dies_in_its_turn, scheduled.sleeps_in_its_turn], 2, math.inf))
    assert "MemoryError" in found[0]["error"] and "status 7" in found[1]["error"] and "held" in found[2]
    assert not list(run_jobs([scheduled.hangs_in_its_turn, scheduled.raises], 1, 1))
    assert not multiprocessing.active_children()


def test_only_a_small_batch_of_penalized_fits_takes_the_large_scenario():
    planned = command._plan(command._arguments(["--parts", "penalized", "--fits", "256", "8192"]))
    assert [(job.args[0].size, job.args[0].scenario) for job in planned] == [(8192, 1), (256, 3)]


def test_plain_em_is_scikit_learns(sample):
    x = sample.clean
    precisions = np.tile(np.diag(1 / x.var(0)), (2, 1, 1))
    start = {"weights_init": [0.5, 0.5], "means_init": x[:2], "precisions_init": precisions}
    with pytest.warns(match="converge"):
        theirs = GaussianMixture(2, max_iter=5, tol=0, reg_covar=1e-4, **start).fit(x)
    ours = jax.jit(partial(peers.plain_em, g=2, n_iterations=5))(x)
    assert_trees_close(ours, (theirs.weights_, theirs.means_, theirs.covariances_), 1e-3)


def test_bad_members_are_checked_and_a_wrong_result_is_seen(sample):
    tables = parts.with_bad_members(np.stack([sample.x] * 6), 0)
    batch = parts.Batch(partial(cg.fit_cellgmm, n_components=2, alpha=0.01), parts.member_keys(0, 6), tables)
    fits = jax.device_get(batch.run())
    assert batch.checked(2).tolist() == [0, 1, 2, 3, 5] and batch.agreement(fits, fits).holds
    assert [batch.outcomes(fits)[name] for name in ("converged", "invalid_input", "sound_but_not_finite")] == [4, 2, 0]
    for change in {"predictions": fits.predictions + 0.1}, {"reliable": ~fits.reliable}, {"status": 0 * fits.status}:
        assert not batch.agreement(dataclasses.replace(fits, **change), fits).holds
    assert batch.outcomes(dataclasses.replace(fits, predictions=fits.predictions * np.nan))["sound_but_not_finite"] == 4


@pytest.mark.parametrize(
    ("found", "status"), [({"agrees": True}, 0), ({"agrees": False}, 3), ({"error": "no memory"}, 1), (None, 1)]
)
def test_the_exit_status_and_the_file_say_what_went_wrong(found, status, monkeypatch, tmp_path):
    machine = {"device": "a card", "platform": "gpu", "jax": "0", "cores": 1, "float": "float32"}
    answers = iter([[(0, machine)], [] if found is None else [(0, found), (1, found)]])
    monkeypatch.setattr(command, "run_jobs", lambda *_: next(answers))
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "")
    assert command.main(["--parts", "tclust", "-o", str(tmp_path)]) == status
    report = json.loads((tmp_path / "device.json").read_text())
    assert [row["size"] for row in report["results"]] == [8192, 256]
    assert bool(report["errors"] or report["unfinished"]) == (status == 1)


@pytest.mark.slow
def test_it_runs_without_the_libraries_for_files_plots_and_progress(tmp_path):
    for name in ABSENT:
        (tmp_path / f"{name}.py").write_text("raise ModuleNotFoundError(__name__, name=__name__)")
    arguments = [sys.executable, "-m", "experiments.benchmarks", "device", "--parts", "default", "-o", tmp_path]
    done = subprocess.run(arguments, cwd=ROOT, env=os.environ | {"PYTHONPATH": str(tmp_path)}, stdout=subprocess.PIPE)
    assert done.returncode == 0 and b"says nothing of its speed" in done.stdout
    (row,) = json.loads((tmp_path / "device.json").read_text())["results"]
    assert row["agrees"] and (row["outcomes"]["converged"], row["outcomes"]["invalid_input"]) == (6, 2)
    assert min(row[name] for name in ("over_scikit_learn", "over_cpu", "over_plain_em", "share_of_bandwidth")) > 0
    assert row["first_call_seconds"] > row["seconds"] and 10 < row["plain_em_iterations"] < 150
