"""A likelihood for wrong cells: a cell is wrong with probability e, and is then drawn from a broad density h.

    cost of a flag = -log h(x) - log(e / (1 - e))
    log-odds of being wrong = -log f(x | the rest of the row) - that cost

h mixes two kinds of error: a value from the wrong row, which follows the column's own smoothed distribution, and a
wild one, which follows a Cauchy four spreads wide. Each kind has its own rate. Cells here are robustly scaled.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.reductions import gather
from cellgmm_jax.backend.trees import library
from cellgmm_jax.core.settings import DEFAULT
from cellgmm_jax.core.types import Cells, Scalar

LEAST_RATE, MOST_RATE = 1e-4, 0.25
_CAUCHY_WIDTH = 4.0
LARGEST_CELL = 1e6
# The own density is tabulated at equal steps of z / (|z| + _BEND), so that the steps widen in the tails.
KNOTS, _BEND = 129, 4.0

Rates = Float[Array, "2"]  # of misplaced values, and of wild ones
Profile = Float[Array, "p knots"]


class Densities(NamedTuple):
    """Each cell's density under each kind of error, in single precision."""

    misplaced: Cells
    wild: Cells


def _knot_below(z: Cells) -> tuple[Array, Cells]:
    """Each cell's place in the flattened profile, and how far it lies towards the next."""
    z = library(z).where(z != z, 0, z).clip(-1e3, 1e3)
    position = (z / (abs(z) + _BEND) + 1) * ((KNOTS - 1) / 2)
    return position.astype(np.int32) + KNOTS * np.arange(z.shape[1], dtype=np.int32), position % 1


def _counted_at_knots(mass: Cells, index: Array, beyond: Cells) -> Float[np.ndarray, "p knots"]:
    """In NumPy."""
    places, parts = np.stack([index, index + 1]).ravel(), (mass * np.stack([1 - beyond, beyond])).ravel()
    return np.bincount(places, parts, mass.shape[1] * KNOTS).reshape(-1, KNOTS)


def _scattered_to_knots(mass: Cells, index: Array, beyond: Cells) -> Profile:
    counts = jnp.zeros(mass.shape[1] * KNOTS, mass.dtype)
    return counts.at[jnp.stack([index, index + 1])].add(mass * jnp.stack([1 - beyond, beyond])).reshape(-1, KNOTS)


def _summed_at_knots(mass: Cells, index: Array, beyond: Cells) -> Profile:
    """The same without a scatter, whose terms an accelerator would add in no fixed order."""
    knots = jnp.arange(mass.shape[1] * KNOTS, dtype=index.dtype).reshape(-1, KNOTS)
    offset = (knots - index[..., None]).astype(mass.dtype) - beyond[..., None]
    return (mass[..., None] * jnp.maximum(1 - jnp.abs(offset), 0)).sum(0)


def own_profile(z: Cells, weights: Float[Array, "n"] | None) -> Profile:
    """Each column's kernel density estimate."""
    bent = np.linspace(-1, 1, KNOTS) * 0.999
    knots = _BEND * bent / (1 - np.abs(bent))
    widths = np.maximum(DEFAULT.bandwidth, np.gradient(knots))[:, None]
    kernel = np.exp(-0.5 * ((knots - knots[:, None]) / widths) ** 2) / (widths * np.sqrt(2 * np.pi))
    xp = library(z)
    cells = xp.where(xp.isnan(z), 0, 1 if weights is None else weights[:, None]).astype(z.dtype), *_knot_below(z)
    counts = _counted_at_knots(*cells) if xp is np else paths.either(_scattered_to_knots, _summed_at_knots, *cells)
    return counts / xp.maximum(counts.sum(1, keepdims=True), 1e-9) @ kernel.astype(z.dtype)


def densities(profile: Profile, z: Cells) -> Densities:
    z, profile = z.astype(jnp.float32), jnp.asarray(profile, jnp.float32)
    index, beyond = _knot_below(z)
    below, above = gather(profile, index), gather(profile, index + 1)
    size = jnp.where(jnp.isnan(z), 0, jnp.minimum(jnp.abs(z), LARGEST_CELL)) / _CAUCHY_WIDTH
    misplaced = jnp.where(jnp.abs(z) < 200, below + beyond * (above - below), 0)
    return Densities(misplaced=misplaced, wild=1 / (jnp.pi * _CAUCHY_WIDTH * (1 + size**2)))


def flag_cost(wrong: Densities, rates: Rates) -> Cells:
    odds = (rates / (1 - rates.sum())).astype(jnp.float32)
    return -jnp.log(odds[0] * wrong.misplaced + odds[1] * wrong.wild).astype(rates.dtype)


def log_share_right(rates: Rates) -> Scalar:
    """What every cell adds to the likelihood beside its density or its cost. Fits with other rates differ by it."""
    return jnp.log1p(-rates.sum())
