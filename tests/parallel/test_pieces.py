from types import SimpleNamespace

import numpy as np
import pytest

import cellgmm_jax as cg
from cellgmm_jax.backend import paths
from cellgmm_jax.backend.threads import workers
from cellgmm_jax.engine import driver
from tests.support import KEY, assert_trees_close


@pytest.mark.slow
@pytest.mark.parametrize("method", ["penalized", "unpenalized"])
def test_starts_on_threads_of_their_own_give_the_fit_of_one_call(method, sample, monkeypatch):
    expected, resume, first_stages = cg.fit_cellgmm(KEY, sample.x, 2, method=method), driver.resume, {}

    def recording(stages, problem, run, allowance, until):
        first_stages.setdefault(int(until), int(run.stage))
        return resume(stages, problem, run, allowance, until)

    recording.program = resume.program
    monkeypatch.setattr(driver, "_LONG_JOB", 0)
    monkeypatch.setattr(driver, "begin", None)  # which would find the starts one after another
    monkeypatch.setattr(driver, "resume", recording)
    found = cg.fit_cellgmm(KEY, sample.x, 2, method=method)
    assert first_stages == {1: 0, 2: 1, 3: 2} | ({4: 3} if method == "penalized" else {})
    np.testing.assert_array_equal(found.reliable, expected.reliable)
    assert_trees_close(found, expected)


@pytest.mark.slow
def test_a_given_start_gives_the_fit_of_one_call_in_pieces_too(sample, monkeypatch):
    start = cg.fit_cellgmm(KEY, sample.x, 2).params
    expected = cg.fit_cellgmm(KEY, sample.x, 2, method="penalized", start=start)
    monkeypatch.setattr(driver, "_LONG_JOB", 0)
    assert_trees_close(cg.fit_cellgmm(KEY, sample.x, 2, method="penalized", start=start), expected)


def test_an_accelerator_holds_one_search_for_a_start_at_a_time(monkeypatch):
    monkeypatch.setattr(driver, "workers", lambda count: counts.append(count) or workers(count))
    monkeypatch.setattr(driver, "find_start", lambda method, problem, index: index)
    method = SimpleNamespace(n_starts_to_find=2, stages_at_once=lambda n, p: 2)
    problem, counts = SimpleNamespace(table=SimpleNamespace(x=np.zeros((4, 2))), _replace=dict), []
    for is_accelerator in (False, True):
        with paths.taking(is_accelerator):
            np.testing.assert_array_equal(driver._with_starts_on_threads(method, problem)["starts"], [0, 1])
    assert counts == [2, 1]
