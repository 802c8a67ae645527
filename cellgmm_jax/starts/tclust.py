"""TCLUST (García-Escudero et al. 2008): clusters under an eigenvalue ratio, with the least likely rows trimmed.

A Gaussian's log-density and its moments are both linear in a row's products x_j x_k, so a step for many
starts at once is two matrix products.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from cellgmm_jax.backend.jacobi import eigh_of_many
from cellgmm_jax.backend.lapack import Decomposition, Stack, eigh
from cellgmm_jax.backend.loops import repeat
from cellgmm_jax.backend.order import order_statistics
from cellgmm_jax.backend.reductions import add_up, count
from cellgmm_jax.backend.trees import take
from cellgmm_jax.core.constraints import bounded_spectra, eigenvalue_bound_numbers
from cellgmm_jax.core.types import LOG_2PI, Cells, Params, Scalar

Assigned = Bool[Array, "G n"]
Sums = Float[Array, "G 1+p 1+p"]  # of each cluster's rows' products

_SCREENING_STEPS = 4
_MOST_PRODUCTS = 2**22  # beyond this many numbers, the products are not formed


class Trimming(NamedTuple):
    """One TCLUST problem. A row takes part only if it is complete."""

    rows: Float[Array, "1+p n"]  # a leading 1, then the cells; 0 for a row that takes no part
    n_kept: Array
    max_ratio: Scalar
    floor: Scalar


class Clusters(NamedTuple):
    params: Params
    forms: Float[Array, "G 1+p 1+p"]  # log weight plus log-density, as a quadratic form in `Trimming.rows`
    objective: Scalar  # of the parameters that the last step began with


class Partition(NamedTuple):
    """The kept rows, by cluster."""

    sums: Sums
    objective: Scalar  # of the parameters that placed them


def trimming(x: Cells, complete: Bool[Array, "n"], trim: Scalar, max_ratio: Scalar, floor: Scalar) -> Trimming:
    rows = jnp.where(complete, jnp.concatenate([jnp.ones_like(x.T[:1]), x.T]), 0)
    kept = (1 - trim) * count(complete, 0)
    return Trimming(
        rows=rows,
        n_kept=jnp.floor(kept * (1 + 4 * jnp.finfo(x.dtype).eps)).astype(jnp.int32),
        max_ratio=max_ratio,
        floor=floor,
    )


def _products(rows: Float[Array, "1+p n"]) -> Float[Array, "pairs n"] | None:
    """x_j x_k for j <= k."""
    first, second = np.triu_indices(len(rows))
    return rows[first] * rows[second] if len(first) * rows.shape[1] <= _MOST_PRODUCTS else None


def _sums(rows: Float[Array, "1+p n"], assigned: Float[Array, "G n"]) -> Sums:
    if (products := _products(rows)) is None:
        return (assigned[:, None] * rows) @ rows.T
    first, second = np.triu_indices(len(rows))
    pair = np.empty((len(rows), len(rows)), np.int32)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    return (assigned @ products.T)[:, pair]


def _quadratic_forms(rows: Float[Array, "1+p n"], forms: Float[Array, "G 1+p 1+p"]) -> Float[Array, "G n"]:
    if (products := _products(rows)) is None:
        return ((forms @ rows) * rows).sum(1)
    first, second = np.triu_indices(len(rows))
    return (forms[:, first, second] * np.where(first == second, 1, 2).astype(forms.dtype)) @ products


def estimate(
    problem: Trimming, sums: Sums, objective: Scalar, decompose: Callable[[Stack], Decomposition] = eigh
) -> Clusters:
    rows, counts = problem.rows, sums[:, 0, 0]
    moments = sums / jnp.maximum(counts, 1)[:, None, None]
    means = moments[:, 0, 1:]
    covariances = moments[:, 1:, 1:] - means[:, :, None] * means[:, None]
    values, vectors = decompose(covariances)
    values = bounded_spectra(values, counts + 1e-9, problem.max_ratio, problem.floor)
    weights = counts / counts.sum()
    whiten = vectors.mT * lax.rsqrt(values)[..., None]
    whiten = jnp.concatenate([-(whiten * means[:, None]).sum(2, keepdims=True), whiten], 2)
    constant = jnp.log(jnp.maximum(weights, 1e-30)) - (jnp.log(values) + LOG_2PI).sum(1) / 2
    corner = np.arange(len(rows) ** 2).reshape(len(rows), -1) == 0
    forms = jnp.where(corner, constant[:, None, None], 0) - whiten.mT @ whiten / 2
    return Clusters(
        params=Params(weights, means, (vectors * values[:, None]) @ vectors.mT), forms=forms, objective=objective
    )


def assign(problem: Trimming, clusters: Clusters) -> tuple[Assigned, Scalar]:
    """Each kept row's cluster, and the sum of their log weights and log-densities."""
    rows = problem.rows
    joint = _quadratic_forms(rows, clusters.forms)
    # `first_maximum`, unrolled over the few clusters: its two reductions would slow a CPU's whole fit by a twelfth.
    best = functools.reduce(jnp.maximum, joint)
    label = functools.reduce(jnp.minimum, (jnp.where(each == best, k, len(joint)) for k, each in enumerate(joint)))
    loss = jnp.where(rows[0] > 0, -best, jnp.inf)
    # Rows tied at the threshold are kept together, but only `n_kept` count towards the objective.
    threshold = order_statistics(loss, (problem.n_kept - 1)[None])[0]
    objective = -(add_up(jnp.minimum(loss - threshold, 0), 0) + problem.n_kept * threshold)
    return (label == jnp.arange(len(joint))[:, None]) & (loss <= threshold), objective


def _partition(problem: Trimming, clusters: Clusters) -> Partition:
    assigned, objective = assign(problem, clusters)
    return Partition(sums=_sums(problem.rows, assigned.astype(problem.rows.dtype)), objective=objective)


def concentrate(problem: Trimming, clusters: Clusters) -> Clusters:
    return estimate(problem, *_partition(problem, clusters))


def search(key: PRNGKeyArray, problem: Trimming, g: int, n_starts: int, n_finalists: int, n_steps: int) -> Clusters:
    """Screen random starts of p + 1 rows a cluster by a few steps, and carry the best on for `n_steps`."""

    def step(_: Array, state: tuple[Partition, Array]) -> tuple[Partition, Array]:
        partition = _partition(problem, estimate(problem, *state[0], eigh_of_many))
        return partition, (partition.sums != state[0].sums).any()

    def advance(partition: Partition, steps: int) -> tuple[Partition, Scalar]:
        # A step that moves nothing would be repeated exactly.
        partition = repeat(step, (partition, jnp.bool_(True)), lambda turn, state: (turn < steps) & state[1])[0]
        # An empty cluster ranks last: TCLUST allows one, but it is of no use to the caller.
        loss = jnp.where((partition.sums[:, 0, 0] > 0).all(), 0, 1e20) - partition.objective
        return partition, jnp.where(jnp.isnan(loss), jnp.inf, loss)

    def screen(drawn: Array) -> tuple[Partition, Scalar]:
        rows = problem.rows.T[drawn]
        return advance(Partition(sums=rows.mT @ rows, objective=jnp.zeros((), rows.dtype)), _SCREENING_STEPS)

    # With replacement, by rank among the complete rows, so that the others do not change which are drawn.
    ranks = jax.random.uniform(key, (n_starts, g, len(problem.rows)), jnp.float32) * problem.rows[0].sum()
    drawn = jnp.argsort(problem.rows[0] == 0)[ranks.astype(jnp.int32)]
    screened, losses = jax.vmap(screen)(drawn)
    finalists, losses = jax.vmap(lambda c: advance(c, n_steps))(take(screened, jnp.argsort(losses)[:n_finalists]))
    return estimate(problem, *take(finalists, losses.argmin()))


def numbers_held(n: int, p: int, g: int, n_starts: int) -> int:
    """By `search`, whose starts run side by side."""
    products = (p + 1) * (p + 2) // 2 * n
    each = g * (2 * n + 4 * (p + 1) ** 2) + eigenvalue_bound_numbers(g, p)
    return n_starts * each + (products if products <= _MOST_PRODUCTS else n_starts * g * (p + 1) * n)
