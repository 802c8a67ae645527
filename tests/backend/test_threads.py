import contextlib

from cellgmm_jax.backend import threads


def test_callers_that_overlap_leave_blas_as_they_found_it(monkeypatch):
    blas = {"threads": 4}

    @contextlib.contextmanager
    def limits(count, _):  # as threadpoolctl 3.5 does it: each caller puts back what it found
        found, blas["threads"] = blas["threads"], count
        yield
        blas["threads"] = found

    monkeypatch.setattr(threads, "threadpool_limits", limits)
    for _ in range(2):
        callers = [contextlib.ExitStack(), contextlib.ExitStack()]
        for caller in callers:
            caller.enter_context(threads.one_blas_thread())
            assert blas["threads"] == 1
        for caller in callers:  # the first to begin is the first to end
            caller.close()
        assert blas["threads"] == 4
