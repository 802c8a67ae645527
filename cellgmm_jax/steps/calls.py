"""How a step is called. On a small table its arithmetic takes well under a millisecond, so the call must be cheap."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax

from cellgmm_jax.backend import one_kernel, paths
from cellgmm_jax.backend.compiling import jit
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.trees import T, array_types
from cellgmm_jax.engine.options import number

# Past these, threads or a library's matrix products may repay their cost.
_MOST_CELLS = 2**15  # counted under every component
_MOST_COLUMNS = 32

_known_number = functools.lru_cache(number)


def option(name: str, value: Any, dtype: Any) -> Any:
    """`options.number`, which checks a Python float only once."""
    return (_known_number if type(value) is float else number)(name, value, dtype)


def once_for_each_type(check: Callable[..., T]) -> Callable[..., T]:
    """Skip `check` for arrays like those that it has returned unchanged. It may read their types, but not values."""
    passed: dict[Any, Any] = {}

    @functools.wraps(check)
    def remembering(*args: Any) -> T:
        leaves, structure = jax.tree.flatten(args)
        if (types := array_types(leaves)) is None:
            return check(*args)
        key = structure, types, jax.enable_x64.value
        if key in passed:
            return passed[key].unflatten(leaves)
        results, layout = jax.tree.flatten(result := check(*args))
        if len(results) == len(leaves) and all(map(operator.is_, results, leaves)):
            passed[key] = layout
        return result

    return remembering


def compiled_step(function: Callable[..., T]) -> Callable[..., T]:
    """Plain `jit`, whose calls cost less than those of the fits' store of programs."""
    return jit(with_standard_settings(paths.by_device(function)))


def short_step(function: Callable[..., T]) -> Callable[..., T]:
    """`compiled_step` for a function of an `inputs.Given`, whose plain calls on a small table run as one kernel."""
    general, settled = compiled_step(function), with_standard_settings(function)

    def step(given: Any, *rest: Any) -> T:
        g, p = given.params.means.shape
        is_small = p <= _MOST_COLUMNS and given.x.shape[0] * g * p <= _MOST_CELLS
        program = one_kernel.program_for(settled, given, *rest) if is_small else None
        return (program or general)(given, *rest)

    return step
