"""Worker threads. A fit is one long chain of small steps, so XLA alone keeps little more than one core busy."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from threadpoolctl import threadpool_limits

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.settings import standard_settings
from cellgmm_jax.backend.trees import T

_limiting_blas = threading.Lock()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit holds for the whole process, so of callers that overlap only the first sets it and lifts it."""
    with contextlib.ExitStack() as undo:
        if _limiting_blas.acquire(blocking=False):
            undo.callback(_limiting_blas.release)
            undo.enter_context(threadpool_limits(1, "blas"))
        yield


@contextlib.contextmanager
def workers(count: int) -> Iterator[Callable[..., Any]]:
    """Yields a `submit` whose threads share the caller's float, device and path. Leaving it drops the work not begun.

    Python acts on Ctrl-C only in the main thread, and not while that thread compiles or runs XLA code.
    """
    x64, device, path = jax.enable_x64.value, jax.default_device.value, paths.chosen()

    def with_settings(function: Callable[..., T], *args: Any) -> T:
        with jax.enable_x64(x64), jax.default_device(device), paths.taking(path), standard_settings():
            return function(*args)

    pool = ThreadPoolExecutor(count)
    try:
        yield lambda function, *args: pool.submit(contextvars.copy_context().run, with_settings, function, *args)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
