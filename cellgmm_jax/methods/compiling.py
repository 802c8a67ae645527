"""`jax.jit` with exact products and, where it can be asked for, XLA's faster way to compile for a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from cellgmm_jax.core.types import T, full_precision
from cellgmm_jax.methods.options import is_tracing

# A fit is hundreds of tiny kernels. These compile them in a quarter less time, and they run as fast.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 4}


@functools.cache
def compiler_options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda a: a, compiler_options=_CPU_OPTIONS).lower(0).compile()
    except jax.errors.JaxRuntimeError:  # a release of XLA that lacks them
        return None
    return _CPU_OPTIONS


def compiled(**settings: Any) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Only an outermost `jit` takes compiler options, so a call that is being traced goes without."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        exact = full_precision(function)
        plain, tuned = jax.jit(exact, **settings), jax.jit(exact, compiler_options=_CPU_OPTIONS, **settings)

        @functools.wraps(function)
        def call(*args: Any) -> T:
            return (tuned if not is_tracing(args) and compiler_options() else plain)(*args)

        return call

    return decorate
