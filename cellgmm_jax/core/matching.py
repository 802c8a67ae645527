"""Pair the components of two mixtures."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int
from optax.assignment import hungarian_algorithm

from cellgmm_jax.core.components import invert
from cellgmm_jax.core.types import Params


def best_pairing(costs: Float[Array, "G G"]) -> Int[Array, "G"]:
    """For each row, the column that the cheapest pairing gives it. The costs must be finite."""
    rows, columns = hungarian_algorithm(costs)
    return jnp.zeros_like(columns).at[rows].set(columns)


def bhattacharyya(first: Params, second: Params) -> Float[Array, "G G"]:
    """d' S^-1 d / 8 + (log det S - (log det A + log det B) / 2) / 2, where S = (A + B) / 2 and d is the means' gap."""
    (g, p), gaps = first.means.shape, first.means[:, None] - second.means
    precisions, log_dets = invert(((first.covariances[:, None] + second.covariances) / 2).reshape(g * g, p, p))
    distances = jnp.einsum("aki,akij,akj->ak", gaps, precisions.reshape(g, g, p, p), gaps)
    own = invert(first.covariances)[1][:, None] + invert(second.covariances)[1]
    return distances / 8 + (log_dets.reshape(g, g) - own / 2) / 2
