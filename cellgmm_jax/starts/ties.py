"""Tied values. A tie stands for an interval, so no component may be much narrower than it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from cellgmm_jax.backend.reductions import add_up
from cellgmm_jax.core.settings import DEFAULT
from cellgmm_jax.core.types import Columns, Scalar, Table
from cellgmm_jax.starts.ordered import ByColumn, ordered

_FEWEST_TIES = 8  # at or next to its median, for a column to count as rounded


class Ties(NamedTuple):
    """Of a table that is robustly centred and scaled."""

    values: Float[Array, "p 2"]  # each column's two commonest
    widths: Float[Array, "p 2"]  # the span that as many neighbouring cells take up; for a rounded column, its step
    steps: Columns  # the rounding at which a Gaussian column would have as many equal pairs


def find_ties(table: Table) -> Ties:
    columns = ordered(table.x, table.weights)
    below, size = columns.runs()
    # Of equally common values the most central, where the gaps are least.
    places = lax.top_k(size * (1 - 1e-4 * jnp.minimum(jnp.abs(columns.values), 9)), 2)[1]
    values, first, sizes = (jnp.take_along_axis(a, places, 1) for a in (columns.values, below, size))
    low, high = jnp.split(columns.at(jnp.concatenate([first - sizes / 2, first + 1.5 * sizes], 1)), 2, 1)
    # Two Gaussian cells are equal with probability step / (2 sqrt(pi)).
    equal = add_up(size**2 - jnp.where(columns.weights > 0, columns.weights, 0), 1) / jnp.maximum(columns.total, 1) ** 2
    return Ties(
        values=values, widths=jnp.minimum((high - low) / 2, 1), steps=jnp.clip(2 * np.sqrt(np.pi).item() * equal, 0, 1)
    )


def tie_variances(ties: Ties, z: ByColumn, trust: ByColumn, weights: Float[Array, "n"]) -> Columns:
    """width^2 / 12 for each column's commonest trusted value. A tie narrows as its cells are taken for errors."""
    on_tie = z[:, None] == ties.values[..., None]
    sizes, trusted = (add_up(jnp.where(on_tie, a, 0), 2) for a in (weights, (trust * weights)[:, None]))
    widths = jnp.where(sizes >= DEFAULT.tie_repeats, ties.widths * trusted / sizes, 0)
    return jnp.where(trusted[:, 0] >= trusted[:, 1], widths[:, 0], widths[:, 1]) ** 2 / 12


def least_eigenvalue(table: Table) -> Scalar:
    """One floor for all columns: if every one is rounded, the variance that the finest rounding adds."""
    distance, tiny = jnp.abs(lax.stop_gradient(table.x)), jnp.finfo(table.x.dtype).eps ** 0.75
    step = jnp.where(distance > 0, distance, jnp.inf).min(0)
    step = step if table.axis is None else lax.pmin(step, table.axis)
    rounded = (table.count(distance <= step) >= _FEWEST_TIES).all()
    return jnp.where(rounded, jnp.clip(step.min() ** 2 / 12, tiny, 1), tiny)
