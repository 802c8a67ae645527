"""The JAX settings that our own code runs under, whatever the caller has chosen for theirs."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec

import jax

from cellgmm_jax.backend.trees import T

Arguments = ParamSpec("Arguments")


@contextlib.contextmanager
def standard_settings() -> Iterator[None]:
    """Exact products, which a GPU would otherwise round to TF32, and NumPy's rules for ranks and dtypes.

    NaN and infinity stand for missing cells and unused places here, so the checks for them are off.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def with_standard_settings(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """For each public function, and for each custom derivative, which JAX traces after that function has returned."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        with standard_settings():
            return function(*args, **kwargs)

    # `wraps` leaves these out.
    wrapped.__kwdefaults__ = getattr(function, "__kwdefaults__", None)  # type: ignore[attr-defined]
    return wrapped
