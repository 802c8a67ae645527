"""`jax.jit` with the standard settings, faster compiling, and a bound on the code that a process holds.

`jit` keeps every shape's program for good, and each holds tens of megabytes and hundreds of memory maps.
So a call that is not being traced compiles ahead of time, into a store that drops the least recently used.
"""

import collections
import contextlib
import functools
import os
import pickle
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Generic

import jax
import numpy as np
from jax.experimental import serialize_executable

from cellgmm_jax.backend import cache, devices, paths
from cellgmm_jax.backend.forks import refuse_after_fork
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.trees import T, is_tracing

Meanwhile = Callable[[Any], Any] | None

MOST_PROGRAMS = 20
# Sharing out a small kernel costs more than it saves, and so does splitting a short sum into several.
SMALL_KERNEL_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter"}
# A fit is hundreds of tiny kernels. These compile them in less time, and they run as fast.
CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 4,
    **SMALL_KERNEL_OPTIONS,
}
# By default XLA compiles and times several rival kernels for each product and sum on a GPU. For a fit that takes
# minutes, and the winners, and with them the last digits, can change from one process to the next.
GPU_OPTIONS: dict[str, Any] = {
    "xla_gpu_autotune_level": 0,
    "xla_gpu_experimental_enable_fusion_autotuner": False,
    "xla_gpu_enable_triton_gemm": False,
}

_programs: collections.OrderedDict[Any, Future] = collections.OrderedDict()
_lock = threading.Lock()
_config: Any = jax.config  # its options are not declared


def _is_accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda a: a).lower(0).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def accepted_options(options: dict[str, Any]) -> dict[str, Any]:
    """If need be each is tried alone, since releases of XLA drop them. The user's own `XLA_FLAGS` prevail."""
    wanted = {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}
    if _is_accepted(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if _is_accepted({name: value})}


@functools.cache
def compiler_options(platform: str) -> dict[str, Any]:
    return accepted_options({"cpu": CPU_OPTIONS, "gpu": GPU_OPTIONS}.get(platform, {}))


def jit(function: Callable[..., T], n_static: int = 0) -> Callable[..., T]:
    """`jax.jit`, with the `GPU_OPTIONS` unless the call is being traced, since only an outermost `jit` takes any."""

    @functools.cache
    def jitted(is_for_gpu: bool) -> Callable[..., T]:
        options = compiler_options("gpu") if is_for_gpu else None
        return jax.jit(function, static_argnums=range(n_static), compiler_options=options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> T:
        return jitted(jax.default_backend() == "gpu" and not is_tracing((args, kwargs)))(*args, **kwargs)

    return call


@functools.cache
def _register_lapack(platform: str) -> None:
    """JAX finds LAPACK only when it first lowers a call to it, and loaded code that calls it sooner would crash."""
    jax.jit(jax.lax.linalg.eigh).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def _load(path: Path, device: Any) -> Any:
    if (content := cache.read(path)) is None:
        return None
    if b"lapack" in content or device.platform != "cpu":
        _register_lapack(device.platform)
    with contextlib.suppress(Exception):  # whatever is wrong with the entry, compiling again cures it
        code, inputs, outputs = pickle.loads(content)
        return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])


def _is_local(leaf: Any) -> bool:
    return not isinstance(leaf, jax.Array) or leaf.devices() == {devices.default_device()}


def _signature(leaf: Any) -> Any:
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else type(leaf)


class Compiled(Generic[T]):
    """A function whose first `n_static` arguments fix the code. They must be hashable, with a `repr` that says all.

    Unless it `hoists`, XLA does not move constant work out of its loops, which is slow to do where they nest deeply.
    """

    def __init__(self, function: Callable[..., T], n_static: int, donated: tuple[int, ...], hoists: bool) -> None:
        self.name = f"{function.__module__}.{function.__qualname__}"
        self.function = with_standard_settings(function)
        self.n_static, self.donated, self.hoists = n_static, donated, hoists
        self.jitted = jit(self.function, n_static)

    def __call__(self, *args: Any, meanwhile: Meanwhile = None) -> T:
        """If it has to be compiled, `meanwhile` first gets the shapes of the result, to prepare what comes next."""
        return self.prepared(*args, meanwhile=meanwhile)(*args[self.n_static :])

    def prepared(self, *args: Any, meanwhile: Meanwhile = None) -> Callable[..., T]:
        """A function of the arguments that are not static. Calls with others like these are spared the checks."""
        refuse_after_fork()
        # Stored programs are for plain calls on the default device alone.
        placed = not jax.sharding.get_abstract_mesh().empty
        if is_tracing(args) or _config.jax_disable_jit or placed or not all(map(_is_local, jax.tree.leaves(args))):
            return functools.partial(self._through_jit, *args[: self.n_static])
        return self.program(*args, meanwhile=meanwhile)

    def _through_jit(self, *args: Any) -> T:
        with paths.for_work(args):
            return self.jitted(*args)

    def program(self, *args: Any, meanwhile: Meanwhile = None) -> Any:
        """The compiled code for these arguments, or for their shapes. A second thread waits for the first's."""
        leaves, structure = jax.tree.flatten(args[self.n_static :])
        device = devices.default_device()
        settings = device, jax.enable_x64.value, paths.on_accelerator(), _config.jax_threefry_partitionable
        key = self.name, args[: self.n_static], structure, tuple(map(_signature, leaves)), settings
        with _lock:
            is_new = key not in _programs
            future = _programs.setdefault(key, Future())
            _programs.move_to_end(key)
            if len(_programs) > MOST_PROGRAMS:
                _programs.popitem(last=False)
        if is_new:
            try:
                future.set_result(self._load_or_compile(cache.entry(repr(key)), device, args, meanwhile))
            except BaseException as fault:
                _programs.pop(key, None)
                future.set_exception(fault)
        return future.result()

    def _load_or_compile(self, path: Path | None, device: Any, args: tuple, meanwhile: Meanwhile) -> Any:
        if path is not None and (program := _load(path, device)) is not None:
            return program
        # A new function each time, so that JAX's caches let go of it when the store does.
        bound = functools.partial(self.function, *args[: self.n_static])
        jitted = jax.jit(lambda *rest: bound(*rest), donate_argnums=[index - self.n_static for index in self.donated])
        with paths.following(device):
            lowered = jitted.lower(*args[self.n_static :])
        if meanwhile is not None:
            meanwhile(jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), lowered.out_info))
        options = dict(compiler_options(device.platform))
        if not self.hoists and "xla_disable_hlo_passes" in options:
            options["xla_disable_hlo_passes"] += ",while-loop-invariant-code-motion"
        program = lowered.compile(options)
        # Code that came from JAX's own cache is saved without its kernels, and would fail when it was run.
        if path is not None and not (_config.jax_compilation_cache_dir and _config.jax_enable_compilation_cache):
            with contextlib.suppress(ValueError, NotImplementedError, pickle.PicklingError):
                cache.write(path, pickle.dumps(serialize_executable.serialize(program)))
        return program


def compiled(
    n_static: int = 0, donated: tuple[int, ...] = (), hoists: bool = True
) -> Callable[[Callable[..., T]], Compiled[T]]:
    return lambda function: Compiled(function, n_static, donated, hoists)


def raw_key(seed: int) -> np.ndarray:
    """The data of `jax.random.key(seed)`, without the compilation that calling it costs."""
    return np.array([0, seed], np.uint32)
