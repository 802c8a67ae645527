"""Drive the loop from the host in short pieces, so that a long fit can show progress and be interrupted."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from cellgmm_jax.core.loop import RUNNING, Iterate, Run, first_run, iterate, leave
from cellgmm_jax.core.types import Cells, Fit, T
from cellgmm_jax.methods.compiling import compiled

_PIECE_SECONDS = 0.5


def _piece(function: Callable[..., T], *donated: int) -> Callable[..., T]:
    return compiled(static_argnums=0, donate_argnums=donated)(function)


def _begin(method: Any, key: Any, x: Cells, options: Any) -> tuple[Any, Run]:
    problem = method.begin(key, x, options)
    return problem, first_run(method, problem)


begin = _piece(_begin)
enter = _piece(lambda method, problem, run, stage: method.enter(problem, run, stage))
advance = _piece(iterate, 2)
close = _piece(leave, 2)
finish = _piece(lambda method, problem, x, run: method.finish(problem, x, run))


@contextlib.contextmanager
def workers(count: int) -> Iterator[Callable[..., Any]]:
    """Yields a `submit` whose threads share the caller's JAX settings. Leaving it drops the work not begun.

    Python acts on Ctrl-C only in the main thread, and not while that thread compiles or runs XLA code.
    """
    x64, device = jax.enable_x64.value, jax.default_device.value

    def with_settings(function: Callable[..., T], *args: Any) -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*args)

    pool = ThreadPoolExecutor(count)
    try:
        yield lambda function, *args: pool.submit(with_settings, function, *args)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _pieces(method: Any, key: Any, x: Cells, options: Any, bar: tqdm, stopped: threading.Event) -> Fit | None:
    problem, run = begin(method, key, x, options)
    stride = 1
    for stage in np.arange(method.n_stages, dtype=np.int32):
        state: Iterate = enter(method, problem, run, stage)
        run = run._replace(current=state)  # lets go of the last stage's rows
        while int(state.status) == RUNNING:
            if stopped.is_set():
                return None
            began, done = time.perf_counter(), int(state.n_iter)
            state = jax.block_until_ready(advance(method, problem, state, stage, np.int32(done + stride)))
            each = (time.perf_counter() - began) / (int(state.n_iter) - done)
            stride = max(1, min(4 * stride, int(_PIECE_SECONDS / each)))
            bar.set_postfix(iteration=int(state.n_iter), change=f"{np.diff(np.asarray(state.recent))[0]:.2g}")
        run = close(method, problem, run._replace(current=state), stage)
        bar.update()
    return jax.block_until_ready(finish(method, problem, x, run))


def solve_in_pieces(method: Any, key: Any, x: Cells, options: Any, progress: bool) -> Fit:
    stopped = threading.Event()
    with workers(1) as submit, tqdm(total=method.n_stages, desc="fitting", unit="stage", disable=not progress) as bar:
        try:
            return submit(_pieces, method, key, jax.device_put(x), options, bar, stopped).result()
        finally:
            stopped.set()
