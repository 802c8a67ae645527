"""What differs between NumPy and JAX, for the steps that run in either. Only NumPy can skip rows or columns."""

from typing import cast

import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.backend.trees import library

Index = Int[np.ndarray, "k"]


def as_array(a: np.ndarray) -> Array:
    """For the type checker only: those steps are annotated with JAX's type."""
    return cast(Array, a)


def needed(wanted: Bool[Array, "n"]) -> Index:
    """The places to compute: those wanted, or in JAX all."""
    return np.flatnonzero(wanted) if isinstance(wanted, np.ndarray) else np.arange(len(wanted))


def put_back(values: Array, places: Index, length: int, axis: int) -> Array:
    """Values computed at the `needed` places of an axis, with 0 at the others."""
    if len(places) == length:
        return values
    whole = library(values).zeros((*values.shape[:axis], length, *values.shape[axis + 1 :]), values.dtype)
    whole[(slice(None),) * axis + (places,)] = values
    return whole


def largest(values: Float[Array, "rows n"], k: int) -> Int[Array, "rows k"]:
    """The places of each row's k largest values, largest first."""
    if library(values) is not np:
        return lax.top_k(values, k)[1]
    # For a small k this is several times faster than a partition, and takes ties from the left, as JAX does.
    left, places = np.maximum(values, np.finfo(values.dtype).min), np.empty((len(values), k), np.int32)
    for turn in range(k):
        places[:, turn] = left.argmax(1)
        left[np.arange(len(left)), places[:, turn]] = -np.inf
    return as_array(places)


def widened(a: Array, width: int) -> Array:
    """With zeros after its last axis, up to `width`."""
    xp = library(a)  # NumPy's `pad` is ten times slower
    return xp.concatenate([a, xp.zeros((*a.shape[:-1], width - a.shape[-1]), a.dtype)], -1)


def safe_log(a: Array) -> Array:
    xp = library(a)
    return xp.log(xp.maximum(a, 1e-30))


def evenly(n: int, most: int) -> Index:
    """At most so many of n rows. The golden ratio spreads them without falling in step with a panel's period."""
    return np.arange(n) if n <= most else np.unique((np.arange(most) * (5**0.5 - 1) / 2 % 1 * n).astype(int))
