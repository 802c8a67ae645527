"""Worker threads. A fit is one long chain of small steps, so XLA alone keeps little more than one core busy."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.settings import standard_settings
from cellgmm_jax.backend.trees import T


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
