import signal
import threading
from types import SimpleNamespace

import pytest

import cellgmm_jax as cg
from cellgmm_jax.engine import driver
from cellgmm_jax.engine.method import RUNNING, Iterate, Run


def test_ctrl_c_stops_a_long_fit_at_the_next_piece(sample, monkeypatch):
    calls, returned, threads = [], threading.Event(), []

    def never_finish(method, problem, run, allowance, until):
        calls.append(allowance)
        threads.append(threading.current_thread())
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        returned.wait(60)
        return run

    problem = SimpleNamespace(table=SimpleNamespace(x=sample.x))
    state = Iterate(None, None, None, [0, 0], None, 0, RUNNING)
    monkeypatch.setattr(driver, "begin_opening", lambda *_, **__: (None, problem, Run(0, state, state, 0)))
    monkeypatch.setattr(driver, "resume", never_finish)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        cg.CellGMM(2, verbose=True).fit(sample.x)
    signal.signal(signal.SIGINT, previous)
    returned.set()
    threads[0].join(60)
    assert len(calls) == 1 and not threads[0].is_alive()
