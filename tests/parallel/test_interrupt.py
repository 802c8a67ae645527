import signal
import threading

import jax
import pytest

import cellgmm_jax as cg
from cellgmm_jax.methods import pieces


def test_ctrl_c_stops_a_long_fit_at_the_next_piece(sample, monkeypatch):
    calls, returned, threads = [], threading.Event(), []

    def never_finish(method, problem, state, stage, until):
        calls.append(until)
        threads.append(threading.current_thread())
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        returned.wait(60)
        return state._replace(n_iter=until)

    state = pieces.Iterate(None, None, None, jax.numpy.zeros(2), None, 0, pieces.RUNNING)
    monkeypatch.setattr(pieces, "begin", lambda *_: (None, pieces.Run(state, state, 0)))
    monkeypatch.setattr(pieces, "enter", lambda *_: state)
    monkeypatch.setattr(pieces, "advance", never_finish)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        cg.CellGMM(2, verbose=True).fit(sample.x)
    signal.signal(signal.SIGINT, previous)
    returned.set()
    threads[0].join(60)
    assert len(calls) == 1 and not threads[0].is_alive()
