"""Factorisations of stacks of matrices, in batches that the device's library can take.

On a CPU, jaxlib 0.10 splits a large batch over XLA's thread pool and blocks until it is done. When every thread of
that pool does so at once, as when each core runs a fit, they wait for each other for ever.

On a GPU, cuSOLVER counts the workspace of `eigh` in 32 bits, and refuses a batch whose count would overflow, as that of
2,047,172 small matrices does. Batched factorisations and solves have also failed at the limits of a kernel's grid
(github.com/pytorch/pytorch/issues/24403), the least of which is 65,535.

So every such call goes through this file, and its derivative is written with these same calls and matrix products.
"""

import functools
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

_MOST_WORK = 10_000  # on a CPU, matrices times p cubed; eigh is split from about twice this
_MOST_MATRICES = 65_535  # elsewhere
_MOST_NUMBERS = 2**28  # that one call there may hold

Stack = Float[Array, "*batch p p"]
Decomposition = tuple[Float[Array, "*batch p"], Stack]


def eigh_workspace(p: int) -> int:
    """The numbers that cuSOLVER needs for each matrix, beside XLA's own arrays. It changes method past 32 columns."""
    return 0 if p <= 2 else 1050 if p <= 32 else 2600 * p


def as_one_batch(function: Callable[[Float[Array, "matrices p p"]], T]) -> Callable[[Stack], T]:
    """Hand `function` all the matrices along one axis, under any number of `vmap`s."""

    def flattened(matrices: Stack) -> T:
        *batch, p, _ = matrices.shape
        results = function(matrices.reshape(math.prod(batch), p, p))
        return jax.tree.map(lambda a: a.reshape((*batch, *a.shape[1:])), results)

    mapped = custom_vmap(flattened)

    @mapped.def_vmap
    def mapped_again(size: int, batched: list[bool], matrices: Stack) -> tuple[T, T]:
        # Under a second derivative JAX applies this rule to unmapped matrices, and would do so again for ever.
        results = mapped(matrices) if batched[0] else flattened(matrices)
        return results, jax.tree.map(lambda _: batched[0], results)

    return mapped


def _in_small_batches(
    function: Callable[[Float[Array, "p p"]], T], workspace: Callable[[int], int] = lambda p: p * p
) -> Callable[[Stack], T]:
    """`function` of each matrix, so many at a time."""

    def in_batches(size: int, flat: Stack) -> T:
        return jax.vmap(function)(flat) if len(flat) <= size else lax.map(function, flat, batch_size=size)

    @as_one_batch
    def in_turn(flat: Stack) -> T:
        p = flat.shape[-1]
        on_cpu = max(1, _MOST_WORK // p**3)
        elsewhere = min(_MOST_MATRICES, _MOST_NUMBERS // workspace(p))
        if len(flat) <= on_cpu:
            return in_batches(on_cpu, flat)
        # By the platform itself and not by the path, since a CPU can take either path.
        return lax.platform_dependent(
            flat, cpu=functools.partial(in_batches, on_cpu), default=functools.partial(in_batches, elsewhere)
        )

    return in_turn


_eigh = _in_small_batches(lambda matrix: tuple(jnp.linalg.eigh(matrix)), eigh_workspace)
_cholesky = _in_small_batches(jnp.linalg.cholesky)
_invert_lower = _in_small_batches(lambda root: solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True))


def _eigh_of_two_columns(matrices: Stack) -> Decomposition:
    """One rotation, by the angle t for which tan 2t = 2b / (a - c)."""
    a, c = matrices[..., 0, 0], matrices[..., 1, 1]
    b = (matrices[..., 0, 1] + matrices[..., 1, 0]) / 2
    centre, radius = (a + c) / 2, jnp.hypot((a - c) / 2, b)
    angle = jnp.arctan2(2 * b, a - c) / 2
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    vectors = jnp.stack([-sin, cos, cos, sin], -1).reshape(matrices.shape)
    return jnp.stack([centre - radius, centre + radius], -1), vectors


@jax.custom_jvp
def eigh(matrices: Stack) -> Decomposition:
    """Rising eigenvalues, and their vectors as columns. The smallest matrices need no library."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0], jnp.ones_like(matrices)
    if matrices.shape[-1] == 2:
        return _eigh_of_two_columns(matrices)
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
