"""A likelihood for wrong cells: a cell is wrong with probability e, and is then drawn from a broad density h.

    cost of a flag = -log h(x) - log(e / (1 - e))
    log-odds of being wrong = -log f(x | the rest of the row) - that cost

h mixes two kinds of error: a value from the wrong row, which follows the column's own smoothed distribution, and a
wild one, which follows a Cauchy four spreads wide. The rate of each kind is estimated. Cells here are robustly scaled.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.reductions import add_up
from cellgmm_jax.core.types import Cells, Scalar, Table

LEAST_RATE, MOST_RATE = 1e-4, 0.25
_CAUCHY_WIDTH = 4.0
LARGEST_CELL = 1e6
# The own density is tabulated at equal steps of z / (|z| + _BEND), so that the steps widen in the tails.
KNOTS, _BEND, _BANDWIDTH = 129, 4.0, 0.35
_PRIOR_CELLS = 2.0  # made-up wrong cells of each kind, which steady their shares
_LEAST_SHARE = 0.05  # of misplaced values among the errors

Rates = Float[Array, "2"]  # of misplaced values, and of wild ones
Profile = Float[Array, "p knots"]


class Densities(NamedTuple):
    """Each cell's density under each kind of error, in single precision."""

    misplaced: Cells
    wild: Cells


def _knot_below(z: Cells) -> tuple[Array, Cells]:
    """Each cell's place in the flattened profile, and how far it lies towards the next."""
    z = jnp.clip(jnp.where(jnp.isnan(z), 0, z), -1e3, 1e3)
    position = (z / (jnp.abs(z) + _BEND) + 1) * ((KNOTS - 1) / 2)
    return position.astype(jnp.int32) + KNOTS * jnp.arange(z.shape[1], dtype=jnp.int32), position % 1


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
    widths = np.maximum(_BANDWIDTH, np.gradient(knots))[:, None]
    kernel = np.exp(-0.5 * ((knots - knots[:, None]) / widths) ** 2) / (widths * np.sqrt(2 * np.pi))
    mass = jnp.where(jnp.isnan(z), 0, 1 if weights is None else weights[:, None]).astype(z.dtype)
    counts = paths.either(_scattered_to_knots, _summed_at_knots, mass, *_knot_below(z))
    return counts / jnp.maximum(counts.sum(1, keepdims=True), 1e-9) @ kernel.astype(z.dtype)


def densities(profile: Profile, z: Cells) -> Densities:
    z, flat = z.astype(jnp.float32), profile.astype(jnp.float32).ravel()
    index, beyond = _knot_below(z)
    below, above = (flat.at[i].get(mode="promise_in_bounds") for i in (index, index + 1))
    size = jnp.where(jnp.isnan(z), 0, jnp.minimum(jnp.abs(z), LARGEST_CELL)) / _CAUCHY_WIDTH
    misplaced = jnp.where(jnp.abs(z) < 200, below + beyond * (above - below), 0)
    return Densities(misplaced, 1 / (jnp.pi * _CAUCHY_WIDTH * (1 + size**2)))


def flag_cost(wrong: Densities, rates: Rates) -> Cells:
    odds = (rates / (1 - rates.sum())).astype(jnp.float32)
    return -jnp.log(odds[0] * wrong.misplaced + odds[1] * wrong.wild).astype(rates.dtype)


def log_share_right(rates: Rates) -> Scalar:
    """What every cell adds to the likelihood beside its density or its cost. Fits with other rates differ by it."""
    return jnp.log1p(-rates.sum())


def revised_rates(
    table: Table, wrong: Densities, surprise: Cells, rates: Rates, steps: int, most_misplaced: float
) -> Rates:
    """EM steps at fixed densities: each rate becomes the mean probability of its kind over the cells.

    Misplaced values look like the tails of a weak relation, so a fit that is a little too tight finds more of them,
    and tightens again. `most_misplaced` caps their share, which ties their rate to that of the wild ones.
    """
    right, observed = jnp.exp(-jnp.clip(surprise, -60, 60)), table.observed
    n_cells = jnp.maximum(table.count(observed).sum(), 1)

    def step(_: int, rates: Rates) -> Rates:
        misplaced, wild = (rate.astype(jnp.float32) * each for rate, each in zip(rates, wrong, strict=True))
        scale = jnp.where(observed, 1 / (misplaced + wild + (1 - rates.sum()).astype(jnp.float32) * right), 0)
        found = jnp.stack([table.sum(add_up((each * scale).astype(rates.dtype), 1)) for each in (misplaced, wild)])
        share = jnp.clip((found[0] + _PRIOR_CELLS) / (found + _PRIOR_CELLS).sum(), _LEAST_SHARE, most_misplaced)
        shares = jnp.stack([share, 1 - share])
        return shares * jnp.clip(found.sum() / n_cells, LEAST_RATE, MOST_RATE)

    return lax.fori_loop(0, steps, step, rates)
