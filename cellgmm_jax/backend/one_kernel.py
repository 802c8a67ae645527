"""Compile a short function into a single kernel, for plain calls on a CPU.

XLA runs a program as many kernels, and wakes its threads to share them out. On a few thousand numbers that takes
several times as long as the arithmetic (github.com/jax-ml/jax/issues/26145). XLA spares a small loop this by marking
it as a call to be compiled whole, and we give a function the same mark. The mark is not a documented interface, so if
a release refuses it, the caller gets no program and uses plain `jit`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from cellgmm_jax.backend import devices, paths
from cellgmm_jax.backend.compiling import MOST_PROGRAMS, SMALL_KERNEL_OPTIONS, accepted_options
from cellgmm_jax.backend.trees import T, array_types

_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}
_NO_LIBRARIES = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_multi_thread_eigen": False}

_is_on = jax.make_user_context(False)
_config: Any = jax.config  # its options are not declared


def in_one_kernel() -> bool:
    """Whether the code being traced is for such a kernel, which may hold neither XLA's sort nor its scatter."""
    return _is_on.value


@functools.lru_cache(MOST_PROGRAMS)
def _program(function: Callable[..., Any], structure: Any, types: tuple, places: tuple, *settings: Any) -> Any:
    """`places` has the sharding of each argument that is committed to one. `settings` only keep the programs apart."""
    device = devices.default_device()
    if device.platform != "cpu" or any(place and place.device_set != {device} for place in places):
        return None
    leaves = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place) for a, place in zip(types, places, strict=True)]
    try:
        from jax.experimental.scheduling_groups import xla_metadata_call

        with _is_on(True), paths.following(device):
            lowered = jax.jit(xla_metadata_call(function, **_MARK)).lower(*structure.unflatten(leaves))
        return lowered.compile(accepted_options(SMALL_KERNEL_OPTIONS | _NO_LIBRARIES))
    except (ImportError, jax.errors.JaxRuntimeError):
        return None


def program_for(function: Callable[..., T], *args: Any) -> Callable[..., T] | None:
    """`function` as one kernel, for arrays like these. None if they are traced, or are not on the default CPU."""
    leaves, structure = jax.tree.flatten(args)
    types = array_types(leaves)
    is_debugging = _config.jax_disable_jit or _config.jax_debug_nans or _config.jax_debug_infs
    if types is None or is_debugging or paths.chosen() or not jax.sharding.get_abstract_mesh().empty:
        return None
    places = tuple([leaf.sharding if getattr(leaf, "committed", False) else None for leaf in leaves])
    return _program(function, structure, types, places, jax.default_device.value, jax.enable_x64.value)
