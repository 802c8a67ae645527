"""Checks of the shape and dtype of array arguments. Each message names the argument."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cellgmm_jax.backend.trees import is_traced
from cellgmm_jax.core.types import Params


def as_numbers(name: str, value: Any, advice: str = "") -> Any:
    """An array of real numbers or booleans, left on the host if it is there."""
    if isinstance(value, jax.Array) and getattr(value.dtype, "kind", "O") in "fiub":  # quickly, for a user's loop
        return value
    try:
        if any(map(is_traced, jax.tree.leaves(value) if isinstance(value, list | tuple) else [])):
            return jnp.asarray(value)
        values = value if isinstance(value, jax.Array) else np.asarray(value)
    except (TypeError, ValueError) as fault:
        raise ValueError(f"{name} must be an array of real numbers, whose rows have one length.") from fault
    if not any(jnp.issubdtype(values.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        given = type(value).__name__ if values.dtype == object and not values.ndim else values.dtype
        raise ValueError(f"{name} must hold real numbers; got {given}.{advice}")
    return values


def default_float() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def as_float(values: Any, dtype: Any = None) -> Any:
    """In `dtype`, or else in their own, of at least single precision. Integers take the default float."""
    if dtype is None:
        is_float = jnp.issubdtype(values.dtype, jnp.floating)
        dtype = (values.dtype if values.dtype.itemsize >= 4 else np.float32) if is_float else float
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if values.dtype == dtype and not getattr(values, "weak_type", False):
        return values
    with np.errstate(over="ignore"):  # 1e300 becomes inf in float32, and is flagged all the same
        return values.astype(dtype)


def with_shape(name: str, value: Any, *shapes: tuple[int, ...]) -> Any:
    """Numbers of one of these shapes."""
    values = as_numbers(name, value)
    if values.shape not in shapes:
        raise ValueError(f"{name} must have shape {' or '.join(map(str, shapes))}; got {values.shape}.")
    return values


def fitting(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """Numbers that broadcast to that shape."""
    values = as_numbers(name, value)
    if values.ndim > len(shape) or any(a not in (1, b) for a, b in zip(values.shape[::-1], shape[::-1], strict=False)):
        raise ValueError(f"{name} must have shape {shape}, or one that broadcasts to it; got {values.shape}.")
    return values


def as_mask(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """Floats are refused, since a probability or a weight would be read as True."""
    mask = with_shape(name, value, shape)
    if jnp.issubdtype(mask.dtype, jnp.floating):
        raise ValueError(f"{name} must hold booleans; got {mask.dtype}. Pass a comparison, such as {name} > 0.5.")
    return mask if mask.dtype == bool else mask != 0


def as_params(name: str, value: Any, p: int | None = None, dtype: Any = None, batched: bool = False) -> Params:
    """A mixture, of `p` columns if that is given, in one dtype. If `batched` it may have leading axes."""
    if not isinstance(value, tuple | list) or len(value) != 3:
        raise ValueError(f"{name} must be Params(weights, means, covariances); got {type(value).__name__}.")
    means = as_numbers(f"{name}.means", value[1])
    if means.ndim < 2 or (means.ndim > 2 and not batched) or 0 in means.shape or p not in (None, means.shape[-1]):
        advice = " Map over a batch with jax.vmap." if means.ndim > 2 and not batched else ""
        raise ValueError(f"{name}.means must have shape (components, {p or 'columns'}); got {means.shape}.{advice}")
    means = as_float(means, dtype)
    weights = with_shape(f"{name}.weights", value[0], means.shape[:-1])
    covariances = with_shape(f"{name}.covariances", value[2], (*means.shape, means.shape[-1]))
    return Params(as_float(weights, means.dtype), means, as_float(covariances, means.dtype))
