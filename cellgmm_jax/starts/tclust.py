"""TCLUST (García-Escudero et al. 2008): clusters under an eigenvalue ratio, with the least likely rows trimmed.

A Gaussian's log-density and its moments are both linear in a row's products x_j x_k, so a step for many
starts at once is two matrix products.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from cellgmm_jax.backend.order import order_statistics
from cellgmm_jax.backend.reductions import add_up, count, first_maximum
from cellgmm_jax.backend.trees import member
from cellgmm_jax.core.constraints import bounded_spectra
from cellgmm_jax.core.types import LOG_2PI, Cells, Params, Scalar
from cellgmm_jax.starts.kmedians import draw_rows

Members = Bool[Array, "G n"]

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


def trimming(x: Cells, complete: Bool[Array, "n"], trim: Scalar, max_ratio: Scalar, floor: Scalar) -> Trimming:
    rows = jnp.where(complete, jnp.concatenate([jnp.ones_like(x.T[:1]), x.T]), 0)
    kept = (1 - trim) * count(complete, 0)
    return Trimming(rows, jnp.floor(kept * (1 + 4 * jnp.finfo(x.dtype).eps)).astype(jnp.int32), max_ratio, floor)


def _products(rows: Array) -> Array | None:
    return (rows[:, None] * rows).reshape(-1, rows.shape[1]) if rows.size * len(rows) <= _MOST_PRODUCTS else None


def estimate(problem: Trimming, members: Float[Array, "G n"], objective: Scalar) -> Clusters:
    rows, products, (g, _) = problem.rows, _products(problem.rows), members.shape
    sums = (members[:, None] * rows) @ rows.T if products is None else (members @ products.T).reshape(g, len(rows), -1)
    counts = sums[:, 0, 0]
    moments = sums / jnp.maximum(counts, 1)[:, None, None]
    means = moments[:, 0, 1:]
    covariances = moments[:, 1:, 1:] - means[:, :, None] * means[:, None]
    values, vectors = bounded_spectra(covariances, counts + 1e-9, problem.max_ratio, problem.floor)
    weights = counts / counts.sum()
    whiten = vectors.mT * lax.rsqrt(values)[..., None]
    whiten = jnp.concatenate([-(whiten * means[:, None]).sum(2, keepdims=True), whiten], 2)
    constant = jnp.log(jnp.maximum(weights, 1e-30)) - (jnp.log(values) + LOG_2PI).sum(1) / 2
    corner = np.arange(len(rows) ** 2).reshape(len(rows), -1) == 0
    forms = jnp.where(corner, constant[:, None, None], 0) - whiten.mT @ whiten / 2
    return Clusters(Params(weights, means, (vectors * values[:, None]) @ vectors.mT), forms, objective)


def assign(problem: Trimming, clusters: Clusters) -> tuple[Members, Scalar]:
    """Each kept row's cluster, and the sum of their log weights and log-densities."""
    rows, products, forms = problem.rows, _products(problem.rows), clusters.forms
    joint = ((forms @ rows) * rows).sum(1) if products is None else forms.reshape(len(forms), -1) @ products
    loss = jnp.where(rows[0] > 0, -joint.max(0), jnp.inf)
    # Rows tied at the threshold are kept together, but only `n_kept` count towards the objective.
    threshold = order_statistics(loss, (problem.n_kept - 1)[None])[0]
    objective = -(add_up(jnp.minimum(loss - threshold, 0), 0) + problem.n_kept * threshold)
    return first_maximum(joint) & (loss <= threshold), objective


def concentrate(problem: Trimming, clusters: Clusters) -> Clusters:
    members, objective = assign(problem, clusters)
    return estimate(problem, members.astype(problem.rows.dtype), objective)


def search(key: PRNGKeyArray, problem: Trimming, g: int, n_starts: int, n_finalists: int, n_steps: int) -> Clusters:
    """Screen random starts of p + 1 rows a cluster by a few steps, and carry the best on for `n_steps`."""
    size, n = problem.rows.shape

    def advance(clusters: Clusters, steps: int) -> tuple[Clusters, Scalar]:
        clusters = lax.fori_loop(0, steps, lambda _, state: concentrate(problem, state), clusters)
        # An empty cluster ranks last: TCLUST allows one, but it is of no use to the caller.
        loss = jnp.where((clusters.params.weights > 0).all(), 0, 1e20) - clusters.objective
        return clusters, jnp.where(jnp.isnan(loss), jnp.inf, loss)

    def screen(drawn: Array) -> tuple[Clusters, Scalar]:
        members = (drawn[..., None] == jnp.arange(n)).sum(1, dtype=problem.rows.dtype)
        return advance(estimate(problem, members, jnp.zeros((), members.dtype)), _SCREENING_STEPS)

    drawn = draw_rows(jax.random.uniform(key, (n_starts, g, size), jnp.float32), problem.rows[0])
    screened, losses = jax.vmap(screen)(drawn)
    finalists, losses = jax.vmap(lambda c: advance(c, n_steps))(member(screened, jnp.argsort(losses)[:n_finalists]))
    return member(finalists, losses.argmin())


def numbers_held(n: int, p: int, g: int, n_starts: int) -> int:
    """By `search`, whose starts run side by side."""
    products = (p + 1) ** 2 * n
    each = g * n * (6 if products <= _MOST_PRODUCTS else 2 * p + 8) + g * (p + 1) * n + 12 * g * (p + 1) ** 2
    return n_starts * (each + 6 * (g * p) ** 2) + min(products, _MOST_PRODUCTS)
