"""A mixture as the kernel reads it: inverted, and scaled so that sweeps stay accurate."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.lapack import cholesky, invert_lower
from cellgmm_jax.backend.reductions import diagonals
from cellgmm_jax.core.tails import Tails, student_tails
from cellgmm_jax.core.types import Matrices, Params

_MOST_UNROLLED = 8  # columns; up to this an accelerator eliminates in fewer kernels than a library's factor takes

# XLA never shares two loops, so a caller that needs it twice passes it on.
Inverted = tuple[Matrices, Float[Array, "G"]]


class Components(NamedTuple):
    """Every field has the components on its first axis."""

    log_weights: Float[Array, "G 1"]
    means: Float[Array, "G p 1"]
    unit: Float[Array, "G p 1"]  # each cell's standard deviation given all the others
    marginal_sd: Float[Array, "G p 1"]  # and given none
    precisions: Matrices  # in `unit`s, so with a diagonal of 1
    log_dets: Float[Array, "G 1"]  # of the covariances, in `unit`s
    tails: Tails | None  # None for Gaussians


def _by_cholesky(covariances: Matrices) -> Inverted:
    roots = cholesky(covariances)
    inverses = invert_lower(roots)
    return inverses.mT @ inverses, 2 * jnp.log(diagonals(roots)).sum(-1)


def _by_elimination(covariances: Matrices, unroll: bool = False) -> Inverted:
    """Gauss-Jordan: on a CPU it is as fast as a Cholesky factor at these sizes, and far less to compile."""
    index = jnp.arange(covariances.shape[-1])

    def eliminate(k: int, state: tuple[Matrices, Array]) -> tuple[Matrices, Array]:
        matrices, log_dets = state
        in_row, in_column = (index == k)[:, None], index == k
        row = lax.dynamic_slice_in_dim(matrices, k, 1, axis=1, allow_negative_indices=False)
        pivot = lax.dynamic_slice_in_dim(row, k, 1, axis=2, allow_negative_indices=False)
        row = jnp.where(in_column, -1, row)
        state = jnp.where(in_row | in_column, 0, matrices) - row.mT * row / pivot, log_dets + jnp.log(pivot[:, 0, 0])
        # Fused into one kernel, each step would compute the last again for each entry that it reads: about 4^p copies.
        return lax.optimization_barrier(state) if unroll else state

    start = covariances, jnp.zeros_like(covariances[:, 0, 0])
    swept, log_dets = lax.fori_loop(0, len(index), eliminate, start, unroll=unroll)
    return -swept, log_dets


def invert(covariances: Matrices) -> Inverted:
    """Precisions, and the log-determinants of the covariances; NaN unless they are positive definite."""
    is_small, unrolled = covariances.shape[-1] <= _MOST_UNROLLED, functools.partial(_by_elimination, unroll=True)
    return paths.either(_by_elimination, unrolled if is_small else _by_cholesky, covariances)


def prepare(params: Params, freedom: Array | None = None, inverted: Inverted | None = None) -> Components:
    """`freedom` gives t components: their degrees of freedom, as one number or one for each."""
    precisions, log_dets = inverted or invert(params.covariances)
    unit = lax.rsqrt(diagonals(precisions))[..., None]
    g, p = params.means.shape
    return Components(
        log_weights=jnp.log(params.weights)[:, None],
        means=params.means[..., None],
        unit=unit,
        marginal_sd=jnp.sqrt(diagonals(params.covariances))[..., None],
        precisions=precisions * unit * unit.mT,
        log_dets=log_dets[:, None] - 2 * jnp.log(unit).sum(1),
        tails=None if freedom is None else student_tails(jnp.broadcast_to(freedom, (g,)), p),
    )
