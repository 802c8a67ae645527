"""Factorisations in batches too small for jaxlib to share out.

On a CPU, jaxlib 0.10 splits a large batch over XLA's thread pool and blocks until it is done. When every thread of
that pool does so at once, as when each core runs a fit, they wait for each other for ever.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from cellgmm_jax.core.types import T

_MOST_WORK = 10_000  # matrices times p cubed; eigh is split from about twice this
_ENTRIES_AT_ONCE = 2**21  # on other devices, only to bound memory

Stack = Float[Array, "*batch p p"]
Decomposition = tuple[Float[Array, "*batch p"], Stack]


def in_turn(function: Callable[..., T], p: int, *stacks: Array) -> T:
    """`vmap` of a function that factorises one p x p matrix, a few at a time."""
    at_once = max(1, _MOST_WORK // p**3 if jax.default_backend() == "cpu" else _ENTRIES_AT_ONCE // p**2)
    if len(stacks[0]) <= at_once:
        return jax.vmap(function)(*stacks)
    return lax.map(lambda each: function(*each), stacks, batch_size=at_once)


@custom_vmap
def _eigh(matrices: Stack) -> Decomposition:
    *batch, p, _ = matrices.shape
    values, vectors = in_turn(jnp.linalg.eigh, p, matrices.reshape(math.prod(batch), p, p))
    return values.reshape(*batch, p), vectors.reshape(matrices.shape)


@_eigh.def_vmap
def _eigh_vmap(size: int, batched: list[bool], matrices: Stack) -> tuple[Decomposition, tuple[bool, bool]]:
    return _eigh(matrices), (batched[0], batched[0])


@jax.custom_jvp
def eigh(matrices: Stack) -> Decomposition:
    """`jnp.linalg.eigh`, in small batches under any number of `vmap`s."""
    return _eigh(matrices)


@eigh.defjvp
def _eigh_jvp(primals: tuple, tangents: tuple) -> tuple:
    return jax.jvp(lambda matrices: tuple(jnp.linalg.eigh(matrices)), primals, tangents)
