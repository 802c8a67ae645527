"""What the device's speed is set against: scikit-learn on all the cores, plain EM, and the device's own bandwidth."""

import contextlib
import multiprocessing
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from threadpoolctl import threadpool_limits

from cellgmm_jax import Params
from cellgmm_jax.backend import devices
from cellgmm_jax.backend.lapack import cholesky, invert_lower
from cellgmm_jax.backend.reductions import diagonals
from cellgmm_jax.backend.settings import with_standard_settings
from experiments.benchmarks.timing import plain_mixture

_RIDGE = 1e-4
_COPIED_BYTES, _COPIES = 2**30, 50


def _use_one_thread() -> None:
    threadpool_limits(1)


@contextlib.contextmanager
def scikit_learn(g: int) -> Iterator[Callable[[np.ndarray], Any]]:
    """Yields a function that fits `GaussianMixture(n_init=10)` to each table, with a process for each core."""
    with multiprocessing.get_context("spawn").Pool(devices.cores(), _use_one_thread) as pool:
        yield lambda tables: pool.map(partial(plain_mixture, g=g), list(tables), chunksize=1)


@with_standard_settings
def plain_em(x: Float[Array, "n p"], g: int, n_iterations: int) -> Params:
    """A Gaussian mixture of a complete table, from its first rows, with no flags and no test of convergence."""
    ridge = _RIDGE * jnp.eye(x.shape[1], dtype=x.dtype)

    def iteration(_: int, params: Params) -> Params:
        roots = cholesky(params.covariances)
        whitened = invert_lower(roots) @ (x.T - params.means[..., None])
        constants = jnp.log(params.weights) - jnp.log(diagonals(roots)).sum(1)
        responsibilities = jax.nn.softmax(constants[:, None] - (whitened**2).sum(1) / 2, 0)
        counts = responsibilities.sum(1) + _RIDGE
        means = responsibilities @ x / counts[:, None]
        centred = x.T - means[..., None]
        scatter = (centred * responsibilities[:, None]) @ centred.mT
        return Params(counts / counts.sum(), means, scatter / counts[:, None, None] + ridge)

    start = Params(jnp.full(g, 1 / g, x.dtype), x[:g], jnp.tile(jnp.diag(x.var(0)), (g, 1, 1)))
    return lax.fori_loop(0, n_iterations, iteration, start)


def bandwidth() -> float:
    """Bytes read and written in a second, in passes over an array far larger than any cache."""
    values = jnp.arange(_COPIED_BYTES // 4, dtype=jnp.float32)
    negated = jax.jit(jnp.negative, donate_argnums=0)
    values = negated(values).block_until_ready()
    began = time.perf_counter()
    for _ in range(_COPIES):  # with no wait between them, which would cost a sixth of a pass
        values = negated(values)
    values.block_until_ready()
    return 2 * _COPIED_BYTES * _COPIES / (time.perf_counter() - began)
