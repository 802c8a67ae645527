"""Checks of the arguments of a fit. Values known now raise; traced ones set the fit's status."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from cellgmm_jax.backend.sharding import without_explicit_sharding
from cellgmm_jax.backend.trees import is_traced
from cellgmm_jax.core.arguments import as_float, as_numbers, with_shape
from cellgmm_jax.core.types import Data, Params

MOST_COLUMNS = 500
MOST_COMPONENTS = 100
_KINDS_OF_KEY = {2: "threefry2x32", 4: "rbg"}  # by their number of words


class Range(NamedTuple):
    low: float
    high: float
    words: str
    open: bool = False

    def holds(self, value: Any) -> Any:
        if self.open:
            return (value > self.low) & (value < self.high)
        return (value >= self.low) & (value <= self.high)


_TRIM = Range(low=0, high=0.5, words="between 0 and 0.5")
RANGES = {
    "alpha": Range(low=0, high=1, words="strictly between 0 and 1, such as 0.01", open=True),
    "min_reliable": Range(low=0.5, high=1, words="between 0.5 and 1, such as 0.75"),
    **dict.fromkeys(["max_ratio", "tclust_ratio"], Range(low=1, high=math.inf, words="at least 1")),
    "min_eigenvalue": Range(low=0, high=math.inf, words="above 0, such as 1e-4", open=True),
    "max_iter": Range(low=1, high=2**31 - 1, words="at least 1"),
    "tol": Range(low=0, high=math.inf, words="0 or more"),
    "shrinkage": Range(low=0, high=1e12, words="a number of rows, 0 or more"),
    "degrees_of_freedom": Range(low=1, high=1e6, words="from 1 to 1e6, such as 5, or 'auto'"),
    "threshold": Range(low=0, high=1, words="a probability between 0 and 1, such as 0.5"),
    "error_rate": Range(low=0, high=0.5, words="above 0 and below 0.5, such as 0.02", open=True),
    "contamination": Range(low=0, high=0.25, words="between 0 and 0.25"),
    **dict.fromkeys(["trim", "marginal_share", "pairwise_share", "subset_trim", "centre_trim"], _TRIM),
}
# A function of the user's own may have options of these names, so `fit_batch` must not know them.
SIMULATION_RANGES = {
    "share": Range(low=0, high=1, words="between 0 and 1, such as 0.1"),
    "overlap": Range(low=0.999e-6, high=0.9001, words="from 1e-6 to 0.9, such as 0.01"),  # with room for rounding
    "rho": Range(low=-1, high=1, words="strictly between -1 and 1, such as 0.9", open=True),
    "condition": Range(low=1, high=1e6, words="from 1 to 1e6, such as 100"),
}


def number(name: str, value: Any, dtype: Any) -> Any:
    """A numeric option as a strongly typed scalar, so that no other value or Python type compiles anew."""
    if is_traced(value):
        return with_shape(name, value, ()).astype(dtype)
    given = np.asarray(value)
    whole, allowed = np.issubdtype(dtype, np.integer), RANGES.get(name) or SIMULATION_RANGES[name]
    if given.ndim or given.dtype.kind not in "iuf" or not allowed.holds(given) or (whole and given % 1):
        kind = "a whole number, " if whole else ""
        raise ValueError(f"{name} must be {kind}{allowed.words}; got {value!r}.")
    return given.astype(dtype)


def numbers_as(dtype: Any, **options: Any) -> dict[str, Any]:
    return {name: number(name, value, np.int32 if name == "max_iter" else dtype) for name, value in options.items()}


def optional(name: str, value: Any, dtype: Any) -> Any:
    return None if value is None else number(name, value, dtype)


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
    values = without_explicit_sharding(as_numbers("x", x, " Use NaN for missing, and leave out text columns."))
    if values.ndim != 2 or 0 in values.shape:
        raise ValueError(f"x must have rows and columns; got shape {values.shape}. For one column, pass x[:, None].")
    return as_float(values)


def fewest_rows(p: int, n_components: Any) -> Any:
    return p + 2 * n_components


def check_size(n: int, p: int, g: int) -> None:
    """Refuse at once a job that is too small to fit, or past the limits."""
    if n < fewest_rows(p, g):
        raise ValueError(
            f"Too few rows: {n} sample(s) for {p} columns and n_components={g}, where at least "
            f"{fewest_rows(p, g)} are needed. Add rows, or use fewer columns or components."
        )
    check_width(p)


def check_width(p: int) -> None:
    if p > MOST_COLUMNS:
        raise ValueError(f"x has {p} columns, past the limit of {MOST_COLUMNS}. Fit groups of related columns apart.")


def shaped(name: str, value: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    return jnp.asarray(with_shape(name, value, shape), dtype)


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


def key_data(keys: Any) -> Any:
    """The words of a key, or of a stack of keys. Any other value passes through."""
    typed = isinstance(keys, jax.Array) and jnp.issubdtype(keys.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(keys) if typed else keys


def as_key(key: Any) -> Any:
    """Raw words, which need no JAX to make or to pass; a key of another kind than the usual two stays as it is."""
    words = key_data(key)
    if getattr(words, "dtype", None) != np.uint32 or words.ndim != 1 or len(words) not in _KINDS_OF_KEY:
        raise ValueError(f"key must be one JAX random key, such as jax.random.key(0); got {key!r}.")
    usual = words is key or str(jax.random.key_impl(key)) == _KINDS_OF_KEY[len(words)]
    return words if usual else key


def typed_key(key: Any) -> Any:
    is_raw = key is not None and key.dtype == np.uint32
    return jax.random.wrap_key_data(key, impl=_KINDS_OF_KEY[len(key)]) if is_raw else key


def table_and_components(x: ArrayLike, n_components: Any) -> tuple[Any, int]:
    g = whole_number("n_components", n_components, MOST_COMPONENTS)
    table = as_table(x)
    check_size(len(table), table.shape[1], g)
    return table, g


def _by_row(name: str, value: Any, n: int) -> Any:
    values = without_explicit_sharding(as_numbers(name, value))
    if values.shape != (n,):
        raise ValueError(f"{name} must hold a number for each of the {n} rows; got shape {values.shape}.")
    return values


def _refuse_rows(name: str, values: Any, sound: Any, words: str) -> None:
    if not sound.all():
        row = int(np.argmin(sound))
        raise ValueError(f"{name} must be {words}; got {values[row]} in row {row}.")


def as_weights(sample_weight: Any, n: int, dtype: Any) -> Any:
    weights = _by_row("sample_weight", sample_weight, n).astype(dtype)
    if not is_traced(weights):
        given = np.asarray(weights)
        _refuse_rows("sample_weight", given, np.isfinite(given) & (given >= 0), "finite, and 0 or more")
        if not given.any():
            raise ValueError("sample_weight is zero in every row; give some rows a positive weight.")
    # Weights count rows, so ones that were scaled to a small sum are scaled back to a mean of 1.
    library = jnp if is_traced(weights) else np
    return weights * library.maximum(1, (weights > 0).sum(dtype=dtype) / weights.sum())


def as_labels(labels: Any, n: int, g: int) -> Any:
    labels = _by_row("labels", labels, n)
    if not is_traced(labels):
        given = np.asarray(labels)
        _refuse_rows(
            "labels", given, np.isin(given, np.arange(-1, g)), f"-1 for unknown, or a component from 0 to {g - 1}"
        )
    return labels.astype(np.int32)


def as_data(table: Any, sample_weight: Any, labels: Any = None, g: int = 1) -> Data:
    return Data(
        x=table,
        weights=None if sample_weight is None else as_weights(sample_weight, len(table), table.dtype),
        labels=None if labels is None else as_labels(labels, len(table), g),
    )
