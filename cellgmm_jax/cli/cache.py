"""The command line's own cache of compiled code. A cache that cannot be used costs only time."""

import contextlib
import hashlib
import os
import pickle
import platform
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any


def cache_folder() -> str:
    """Empty when the cache is off."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.environ.get("CELLGMM_CACHE", os.path.join(home, "cellgmm"))


def use_cache() -> None:
    """Must come before JAX is imported."""
    if folder := cache_folder():
        os.environ |= {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def cached_program(name: str, build: Callable[[], Any]) -> Any:
    """The compiled program that `build` returns. JAX's own cache would still trace it, which takes seconds."""
    import jax
    from jax.experimental import serialize_executable

    if not cache_folder():
        return build()
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    machine = (
        jax.__version__,
        jax.devices(),
        platform.uname()[:5],
        platform.python_version(),
        os.environ.get("XLA_FLAGS"),
    )
    path = Path(cache_folder(), f"{name}-{hashlib.sha256(repr((sources, machine)).encode()).hexdigest()[:32]}")
    # JAX finds LAPACK only when it first lowers a call to it, and loaded code that calls it sooner would crash.
    jax.jit(jax.lax.linalg.eigh).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
    with contextlib.suppress(Exception):  # absent or damaged
        code, inputs, outputs = pickle.loads(path.read_bytes())
        return serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=jax.devices()[:1])
    # Code that JAX loaded from its own cache cannot be saved again.
    jax.config.update("jax_enable_compilation_cache", False)
    program = build()
    with contextlib.suppress(OSError, ValueError):
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(pickle.dumps(serialize_executable.serialize(program)))
        draft.replace(path)
    return program
