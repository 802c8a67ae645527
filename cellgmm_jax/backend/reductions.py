"""Small array operations, in the forms that XLA compiles and runs fastest."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.one_kernel import in_one_kernel

# Each reduction costs a program three allocations on every call, which in one kernel is more than a short sum's work.
_LONGEST_UNROLLED = 8


def add_up(a: Array, axis: int) -> Array:
    """`a.sum(axis)` as one fused loop; a plain sum goes to a library that is slow on small arrays."""
    if isinstance(a, np.ndarray):
        return a.sum(axis, a.dtype)
    if in_one_kernel() and 0 < a.shape[axis] <= _LONGEST_UNROLLED:
        return functools.reduce(jnp.add, jnp.unstack(a, axis=axis))
    zero = jnp.zeros((), a.dtype)
    return lax.reduce((a, a), (zero, zero), lambda x, y: (x[0] + y[0], x[1]), (axis % a.ndim,))[0]


def count(mask: Bool[Array, "..."], axis: int) -> Int[Array, "..."]:
    return add_up(mask.astype(jnp.int32), axis)


def stored(a: Array) -> Array:
    """`a`, computed once. XLA copies cheap arithmetic into each of its users, and then may not vectorise their `exp`
    or `log` on a CPU. It never copies a division.
    """
    return a if paths.on_accelerator() else a / jnp.where(jnp.isnan(a), a, 1)


def diagonals(matrices: Float[Array, "*batch p p"]) -> Float[Array, "*batch p"]:
    """The derivative of `jnp.diagonal` would add floats by scatter."""
    *batch, p, _ = matrices.shape
    if in_one_kernel():
        return lax.slice_in_dim(matrices.reshape(*batch, p * p), 0, None, stride=p + 1, axis=-1)
    return jnp.where(np.eye(p, dtype=bool), matrices, 0).sum(-1)  # a GPU would launch a kernel for `jnp.eye`


def first_maximum(values: Float[Array, "*batch p rows"]) -> Bool[Array, "*batch p rows"]:
    """One-hot along the last axis but one. Two plain reductions are much faster than `argmax`."""
    p = values.shape[-2]
    index = jnp.arange(p, dtype=values.dtype)[:, None]
    return index == jnp.where(values == values.max(-2, keepdims=True), index, p).min(-2, keepdims=True)


def at(stack: Array, index: int | Array) -> Array:
    return lax.dynamic_index_in_dim(stack, index, keepdims=False, allow_negative_indices=False)


def gather(values: Array, places: Int[Array, "*shape"]) -> Array:
    """`values.ravel()[places]`, with no test of the places. On a GPU the tests would cost as much as the reading."""
    return values.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(stack: Array, index: int | Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(stack, value, index, 0, allow_negative_indices=False)


def set_rows(whole: Array, rows: Int[Array, "k"], parts: Array, used: Int[Array, ""]) -> Array:
    """`whole.at[rows[:used]].set(parts[:used])`, as a loop."""
    return lax.fori_loop(0, used, lambda k, whole: put(whole, at(rows, k), at(parts, k).astype(whole.dtype)), whole)
