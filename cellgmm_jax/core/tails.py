"""How a component's log-density falls with the squared Mahalanobis distance d of a row's k reliable cells.

log-density = -(k log(2 pi) + log det) / 2 + tail(d, k)
Gaussian:     tail = -d / 2
Student's t:  tail = c(k) - (v + k) / 2 log(1 + d / v),  c(k) = log Gamma((v + k) / 2) / Gamma(v / 2) - k / 2 log(v / 2)
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from cellgmm_jax.backend.reductions import add_up

FREEDOMS = np.array([3, 4, 6, 8, 12, 20, 50, 300.0])  # those that an estimate chooses from
FIRST_FREEDOM = 8.0  # where it begins


class Tails(NamedTuple):
    freedom: Float[Array, "G 1"]  # v
    constants: Float[Array, "G p+2"]  # c(0), c(1), ...


def student_tails(freedom: Float[Array, "G"], p: int) -> Tails:
    half, k = freedom[:, None] / 2, np.arange(p + 2, dtype=freedom.dtype)
    # log Gamma((v + k + 1) / 2) - log Gamma((v + k) / 2), by Stirling's series four places up: a difference of
    # two log Gammas would lose its digits for a large v.
    a = half + k / 2
    up = a + 4
    series = jnp.log(up / half) / 2 - 1 / (8 * up) + 1 / (192 * up**3) - 1 / (640 * up**5) + 17 / (14336 * up**7)
    ratio = a / (a + 0.5) * (a + 1) / (a + 1.5) * (a + 2) / (a + 2.5) * (a + 3) / (a + 3.5)
    return Tails(
        freedom=freedom[:, None], constants=(series + jnp.log(ratio)) @ np.triu(np.ones((p + 2, p + 2), k.dtype), 1)
    )


def constant(tails: Tails, k: Int[Array, "*G rows"]) -> Float[Array, "G rows"]:
    if k.ndim == 2:
        return jnp.take_along_axis(tails.constants, k, 1, mode="clip")
    return tails.constants @ (lax.iota(k.dtype, tails.constants.shape[1])[:, None] == k).astype(tails.constants.dtype)


def tail(tails: Tails | None, distance: Float[Array, "G rows"], k: Int[Array, "rows"]) -> Float[Array, "G rows"]:
    if tails is None:
        return -distance / 2
    return constant(tails, k) - (tails.freedom + k) / 2 * jnp.log1p(jnp.maximum(distance, 0) / tails.freedom)


def precision_weights(
    tails: Tails | None, distance: Float[Array, "G rows"], k: Int[Array, "rows"]
) -> Float[Array, "G rows"]:
    """A t is a Gaussian whose precision is scaled at random. This is the scale expected of each row."""
    return jnp.ones_like(distance) if tails is None else (tails.freedom + k) / (tails.freedom + distance)


def freedom_scores(weights: Float[Array, "G rows"], distance: Array, k: Array, p: int) -> Float[Array, "G freedoms"]:
    """Each component's weighted sum of tails, under each of `FREEDOMS`."""
    options = student_tails(jnp.asarray(FREEDOMS, distance.dtype), p)
    freedom, distance = options.freedom.astype(jnp.float32), jnp.maximum(distance, 0).astype(jnp.float32)[:, None]
    falls = (freedom + k[..., None, :]) / 2 * jnp.log(1 + distance / freedom)
    if k.ndim == 2:
        return add_up((jnp.moveaxis(options.constants[:, k], 0, 1) - falls) * weights[:, None], 2)
    return weights @ constant(options, k).T - add_up(falls * weights[:, None].astype(jnp.float32), 2)
