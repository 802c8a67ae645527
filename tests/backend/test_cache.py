import os

import jax
import numpy as np
import pytest

from cellgmm_jax.backend import cache, compiling, devices


@pytest.fixture
def shared_programs():
    """In place of the suite's own, which keeps the cache on."""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("CELLGMM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(compiling, "_programs", type(compiling._programs)())
    return tmp_path / "cache"


def traces_in_a_new_process(n=3):
    traces = []
    compiling._programs.clear()
    with cache.disk_cache():
        assert compiling.compiled()(lambda x: traces.append(1) or x.sum() * 2)(np.ones(n)) == 2 * n
    return len(traces)


def test_a_program_is_traced_once_for_each_shape(folder):
    assert [traces_in_a_new_process(n) for n in (3, 3, 4, 3)] == [1, 0, 1, 0]


@pytest.mark.parametrize("damage", [lambda old: b"", lambda old: old[:-9], lambda old: old[:700] + b"oops" + old[704:]])
def test_a_damaged_entry_is_compiled_again(folder, damage):
    traces_in_a_new_process()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [traces_in_a_new_process() for _ in range(2)] == [1, 0]


def test_another_machine_or_a_folder_that_others_can_write_gives_nothing(folder, monkeypatch):
    traces_in_a_new_process()
    folder.chmod(0o777)
    assert traces_in_a_new_process() == 1
    folder.chmod(0o700)
    assert traces_in_a_new_process() == 0
    monkeypatch.setattr(cache, "_fingerprint", cache._fingerprint.__wrapped__)
    monkeypatch.setattr(cache, "_cpu_features", lambda: "older")
    assert traces_in_a_new_process() == 1


@pytest.mark.parametrize("name", ["", os.path.join(os.devnull, "cache")])
def test_a_cache_that_is_off_or_cannot_be_made_costs_only_time(folder, monkeypatch, name):
    monkeypatch.setenv("CELLGMM_CACHE", name)
    assert [traces_in_a_new_process() for _ in range(2)] == [1, 1]


def test_a_function_at_an_earlier_ones_address_does_not_get_its_program(folder):
    class Times:
        def __init__(self, factor):
            self.factor = factor

        def __repr__(self):
            return "<function times at 0x7f00c0ffee00>"

    applied = compiling.compiled(n_static=1)(lambda times, x: times.factor * x)
    with cache.disk_cache():
        assert [applied(Times(factor), np.ones(())) for factor in (2, 3)] == [2, 3]


def test_a_pure_function_touches_no_file(folder):
    assert compiling.compiled()(lambda x: x + 1)(np.ones(())) == 2 and not folder.exists()


def test_the_disk_and_the_process_hold_only_so_much(folder, monkeypatch):
    traces_in_a_new_process()
    monkeypatch.setattr(cache, "MOST_BYTES", 2.5 * next(folder.iterdir()).stat().st_size)
    monkeypatch.setattr(compiling, "MOST_PROGRAMS", 3)
    doubled = compiling.compiled()(lambda x: x.sum() * 2)
    with cache.disk_cache():
        assert [doubled(np.ones(n)) for n in range(3, 8)] == [6, 8, 10, 12, 14]
    assert len(list(folder.iterdir())) == 2 and len(compiling._programs) == 3


def test_a_containers_limit_bounds_the_memory(tmp_path, monkeypatch):
    (tmp_path / "limited").write_text("1048576\n"), (tmp_path / "free").write_text("max\n")
    monkeypatch.setattr(devices, "_CONTAINER_LIMITS", [tmp_path / name for name in ("free", "absent", "limited")])
    assert devices.device_memory(jax.devices("cpu")[0]) == 2**20


def test_on_windows_only_a_folder_under_the_users_home_is_used(folder, monkeypatch):
    monkeypatch.delattr(os, "getuid")
    for home, traces in ((folder.parent / "home", [1, 1]), (folder.parent, [1, 0])):
        monkeypatch.setenv("HOME", str(home))
        assert [traces_in_a_new_process() for _ in range(2)] == traces
