import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import cellgmm_jax as cg
from cellgmm_jax.backend import paths
from cellgmm_jax.cli import device
from cellgmm_jax.cli.main import main

XS = np.random.default_rng(0).normal(size=(4, 100, 5))


def results(**changes):
    fields = {"reliable": XS < 2, "predictions": XS / 2, "status": np.zeros(4, int)}
    return SimpleNamespace(**fields | changes)


def test_rounding_is_no_difference():
    assert device.compare(results(predictions=XS / 2 + 1e-5), results(), XS).holds


@pytest.mark.parametrize(
    "change",
    [
        {"reliable": XS < 1.5},
        {"predictions": XS / 2 + 0.05},
        {"predictions": XS * np.nan},
        {"status": np.array([0, 0, 0, cg.Status.NON_FINITE])},
    ],
)
def test_other_flags_predictions_or_failures_are_a_difference(change):
    assert not device.compare(results(**change), results(), XS).holds


def test_a_device_that_differs_is_named_and_sets_the_exit_status(monkeypatch, capsys):
    def faulty(fit, keys, xs, **options):
        return results(reliable=xs < 2, predictions=xs + bool(paths.chosen()))

    monkeypatch.setattr(cg, "fit_batch", faulty)
    assert main(["check-device", "--fits", "4", "--scenario", "1"]) == device.DIFFERENT
    assert "DIFFER" in capsys.readouterr().out


@pytest.mark.parametrize(("on_device", "status"), [(8, 0), (30, device.DIFFERENT)])
def test_a_device_may_differ_about_as_much_as_rounding_makes_the_cpu(on_device, status, monkeypatch, capsys):
    first = []

    def sensitive(fit, keys, xs, **options):
        first.append(xs)
        flagged_rows = on_device if paths.chosen() else 6 * (xs != first[0]).any()
        return results(reliable=np.indices(xs.shape)[1] >= flagged_rows, predictions=xs)

    monkeypatch.setattr(cg, "fit_batch", sensitive)
    assert main(["check-device", "--fits", "4", "--scenario", "1"]) == status
    assert "own flags differ by 3.000%" in capsys.readouterr().out


@pytest.mark.slow
def test_two_virtual_devices_agree_with_the_cpu():
    command = [Path(sys.executable).with_name("cellgmm"), "check-device", "--fits", "5", "--scenario", "1"]
    settings = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run(command, env=settings, capture_output=True, text=True, check=True)
    method, _, _, on_cpu, on_devices, *_, verdict = done.stdout.splitlines()[-1].split()
    assert (method, verdict) == ("refined", "agree") and min(float(on_cpu), float(on_devices)) > 0
    assert "2 x cpu" in done.stdout and "says nothing of its speed" in done.stdout
