"""Checks of the arguments of a fit. Values known now raise; traced ones set the fit's status."""

import math
import numbers
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from cellgmm_jax.core.types import Params

MOST_COLUMNS = 500
MOST_COMPONENTS = 100
MOST_CELLS = 2**31 - 1  # row indices are packed into 32-bit sort keys


class Range(NamedTuple):
    low: float
    high: float
    words: str
    open: bool = False

    def holds(self, value: Any) -> Any:
        if self.open:
            return (value > self.low) & (value < self.high)
        return (value >= self.low) & (value <= self.high)


_TRIM = Range(0, 0.5, "between 0 and 0.5")
RANGES = {
    "alpha": Range(0, 1, "strictly between 0 and 1, such as 0.01", open=True),
    "min_reliable": Range(0.5, 1, "between 0.5 and 1, such as 0.75"),
    **dict.fromkeys(["max_ratio", "tclust_ratio"], Range(1, math.inf, "at least 1")),
    "min_eigenvalue": Range(0, math.inf, "above 0, such as 1e-4", open=True),
    "max_iter": Range(1, 2**31 - 1, "at least 1"),
    "tol": Range(0, math.inf, "0 or more"),
    "shrinkage": Range(0, 1e12, "a number of rows, 0 or more"),
    "contamination": Range(0, 0.25, "between 0 and 0.25"),
    **dict.fromkeys(["trim", "marginal_share", "pairwise_share", "subset_trim", "centre_trim"], _TRIM),
}


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_tracing(tree: Any) -> bool:
    """Whether work on `tree` is being transformed or staged, as it is under `jit` even for constants."""
    return any(map(is_traced, jax.tree.leaves((tree, jax.device_put(np.False_)))))


def number(name: str, value: Any, dtype: Any) -> Any:
    """A numeric option as a strongly typed scalar, so that no other value or Python type compiles anew."""
    if is_traced(value):
        return jnp.asarray(value).astype(dtype)
    given = np.asarray(value)
    whole = np.issubdtype(dtype, np.integer)
    if given.ndim or given.dtype.kind not in "iuf" or not RANGES[name].holds(given) or (whole and given % 1):
        kind = "a whole number, " if whole else ""
        raise ValueError(f"{name} must be {kind}{RANGES[name].words}; got {value!r}.")
    return given.astype(dtype)


def numbers_as(dtype: Any, **options: Any) -> dict[str, Any]:
    return {name: number(name, value, np.int32 if name == "max_iter" else dtype) for name, value in options.items()}


def in_range(options: Any) -> Array:
    """Whether every numeric field of a named tuple is in range."""
    values = options._asdict()
    return jnp.stack([RANGES[k].holds(v) for k, v in values.items() if k in RANGES and v is not None]).all()


def whole_number(name: str, value: Any, most: float = math.inf) -> int:
    if is_traced(value):
        raise ValueError(f"{name} fixes the shapes of a fit, so it cannot be traced; make it a static argument.")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not 1 <= int(value) <= most:
        limit = "" if most == math.inf else f" and at most {most}"
        raise ValueError(f"{name} must be a whole number, at least 1{limit}; got {value!r}.")
    return int(value)


def one_of(name: str, value: Any, choices: Sequence[Any]) -> Any:
    if not isinstance(value, str | bool | np.bool_ | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def as_table(x: ArrayLike) -> Any:
    """`x` as a floating-point matrix of JAX's dtype for it. Integers take the default float."""
    values: Any = x if isinstance(x, jax.Array) else np.asarray(x)
    if values.dtype.kind not in "biuf" and not jnp.issubdtype(values.dtype, jnp.floating):
        raise ValueError(f"x must hold real numbers, with NaN for missing; got {values.dtype}. Leave out text columns.")
    if values.ndim != 2 or 0 in values.shape:
        raise ValueError(f"x must have rows and columns; got shape {values.shape}. For one column, pass x[:, None].")
    dtype = jnp.promote_types(values.dtype, np.float32) if jnp.issubdtype(values.dtype, jnp.floating) else float
    with np.errstate(over="ignore"):  # 1e300 becomes inf in float32, and is flagged all the same
        return values.astype(jax.dtypes.canonicalize_dtype(dtype), copy=False)


def fewest_rows(p: int, n_components: Any) -> Any:
    return p + 2 * n_components


def memory_needed(n: int, p: int, g: int, itemsize: int) -> int:
    """A generous estimate of one fit's peak bytes."""
    return itemsize * (n * (16 * p + 4 * g) + 256 * g * p * p + 8 * (g * p) ** 2) + 2**20


def check_size(n: int, p: int, g: int, itemsize: int, n_devices: int = 1) -> None:
    """Refuse at once a job that is too small to fit, or past the limits."""
    if n < fewest_rows(p, g):
        raise ValueError(
            f"Too few rows: {n} sample(s) for {p} columns and n_components={g}, where at least "
            f"{fewest_rows(p, g)} are needed. Add rows, or use fewer columns or components."
        )
    if p > MOST_COLUMNS:
        raise ValueError(f"x has {p} columns, past the limit of {MOST_COLUMNS}. Fit groups of related columns apart.")
    if n // n_devices * (p + 2) > MOST_CELLS:
        raise ValueError(
            f"{n} rows of {p} columns are past the limit of 2**31 cells a device. Fit a sample of the rows."
        )
    needed, available = memory_needed(n // n_devices, p, g, itemsize), device_memory()
    if needed > available:
        raise ValueError(
            f"{n} rows of {p} columns need about {needed / 2**30:.0f} GiB, past this device's memory limit of "
            f"{available / 2**30:.0f} GiB. Fit a sample of the rows, use float32, or spread them over a mesh."
        )


def device_memory() -> float:
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf


def shaped(name: str, value: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    value = jnp.asarray(value, dtype)
    if value.shape != shape:
        raise ValueError(f"{name} must have shape {shape}; got {value.shape}.")
    return value


def as_start(start: Any, shape: tuple[int, int], g: int, dtype: Any) -> tuple[Params | None, Array | None]:
    """Parameters and an optional mask, from `Params`, a `(Params, reliable)` pair or an earlier `Fit`."""
    if start is None:
        return None, None
    if hasattr(start, "params"):
        start = start.params, start.reliable if start.reliable.shape == shape else None
    if not isinstance(start, tuple | list) or len(start) not in (2, 3):
        raise ValueError("start must be Params, a pair (Params, reliable) or an earlier Fit.")
    given, mask = start if len(start) == 2 else (start, None)
    shapes = (g,), (g, shape[1]), (g, shape[1], shape[1])
    params = Params(
        *(shaped(f"start's {k}", v, s, dtype) for k, v, s in zip(Params._fields, given, shapes, strict=True))
    )
    if not any(map(is_traced, params)):
        weights, means, covariances = map(np.asarray, params)
        finite = all(np.isfinite(a).all() for a in (weights, means, covariances))
        if not finite or weights.min() <= 0 or np.diagonal(covariances, axis1=1, axis2=2).min() <= 0:
            raise ValueError("start must be finite, with positive weights and variances.")
    return params, None if mask is None else shaped("start's reliable", mask, shape, bool)


def switch(name: str, value: Any) -> Any:
    return value if is_traced(value) else np.bool_(one_of(name, value, (True, False)))


def as_key(key: Any) -> Any:
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not (key.ndim == 0 if typed else getattr(key, "dtype", None) == np.uint32 and key.ndim == 1):
        raise ValueError(f"key must be one JAX random key, such as jax.random.key(0); got {key!r}.")
    return key if typed else jax.random.wrap_key_data(key)


def table_and_components(x: ArrayLike, n_components: Any, n_devices: int = 1) -> tuple[Any, int]:
    g = whole_number("n_components", n_components, MOST_COMPONENTS)
    table = as_table(x)
    check_size(len(table), table.shape[1], g, table.dtype.itemsize, n_devices)
    return table, g
