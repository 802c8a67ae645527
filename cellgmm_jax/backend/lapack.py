"""Factorisations in batches too small for jaxlib to share out.

On a CPU, jaxlib 0.10 splits a large batch over XLA's thread pool and blocks until it is done. When every thread of
that pool does so at once, as when each core runs a fit, they wait for each other for ever. So every call to LAPACK
goes through this file, and its derivative is written with these same calls and matrix products.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from cellgmm_jax.backend.reductions import diagonals
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.trees import T

_MOST_WORK = 10_000  # matrices times p cubed; eigh is split from about twice this

Stack = Float[Array, "*batch p p"]
Decomposition = tuple[Float[Array, "*batch p"], Stack]


def _in_small_batches(function: Callable[[Float[Array, "p p"]], T]) -> Callable[[Stack], T]:
    """`function` of each matrix, on a CPU a few at a time, under any number of `vmap`s."""

    whole = jax.vmap(function)

    def in_turn(matrices: Stack) -> T:
        *batch, p, _ = matrices.shape
        flat, at_once = matrices.reshape(math.prod(batch), p, p), max(1, _MOST_WORK // p**3)
        if len(flat) <= at_once:
            results = whole(flat)
        else:  # by the platform itself and not by the path, since a CPU can take either path
            results = lax.platform_dependent(
                flat, cpu=lambda a: lax.map(function, a, batch_size=at_once), default=whole
            )
        return jax.tree.map(lambda a: a.reshape((*batch, *a.shape[1:])), results)

    mapped = custom_vmap(in_turn)

    @mapped.def_vmap
    def mapped_again(size: int, batched: list[bool], matrices: Stack) -> tuple[T, T]:
        # Under a second derivative JAX applies this rule to unmapped matrices, and would do so again for ever.
        results = mapped(matrices) if batched[0] else in_turn(matrices)
        return results, jax.tree.map(lambda _: batched[0], results)

    return mapped


_eigh = _in_small_batches(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
_cholesky = _in_small_batches(jnp.linalg.cholesky)
_invert_lower = _in_small_batches(lambda root: solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True))


@jax.custom_jvp
def eigh(matrices: Stack) -> Decomposition:
    return _eigh(matrices)  # type: ignore[return-value]


@eigh.defjvp
@with_standard_settings
def _eigh_jvp(primals: tuple, tangents: tuple) -> tuple:
    values, vectors = eigh(*primals)
    turned = vectors.mT @ ((tangents[0] + tangents[0].mT) / 2) @ vectors
    diagonal = jnp.eye(values.shape[-1], dtype=bool)
    gaps = jnp.where(diagonal, 1, values[..., None, :] - values[..., None])
    return (values, vectors), (diagonals(turned), vectors @ jnp.where(diagonal, 0, turned / gaps))


@jax.custom_jvp
def invert_lower(roots: Stack) -> Stack:
    """The inverses of lower triangular matrices."""
    return _invert_lower(roots)


@invert_lower.defjvp
@with_standard_settings
def _invert_lower_jvp(primals: tuple, tangents: tuple) -> tuple[Stack, Stack]:
    inverses = invert_lower(*primals)
    return inverses, -inverses @ jnp.tril(tangents[0]) @ inverses


@jax.custom_jvp
def cholesky(matrices: Stack) -> Stack:
    return _cholesky(matrices)


@cholesky.defjvp
@with_standard_settings
def _cholesky_jvp(primals: tuple, tangents: tuple) -> tuple[Stack, Stack]:
    roots = cholesky(*primals)
    inverses = invert_lower(roots)
    whitened = inverses @ ((tangents[0] + tangents[0].mT) / 2) @ inverses.mT
    return roots, roots @ (jnp.tril(whitened) + jnp.tril(whitened, -1)) / 2
