"""From the user's data to a problem in working units."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from cellgmm_jax.backend.order import mass
from cellgmm_jax.backend.sharding import Axis
from cellgmm_jax.backend.trees import library
from cellgmm_jax.core.settings import DEFAULT
from cellgmm_jax.core.types import Data, Mask, Table, unbudgeted
from cellgmm_jax.engine.method import Options, Problem
from cellgmm_jax.engine.options import fewest_rows, in_range
from cellgmm_jax.starts.scales import Units

PUBLISHED_SHARE = 0.75  # of each column, that is never flagged
_LEAST_SHARE = 0.5


def default_share(error_rate: Any, n_cells: Any) -> Any:
    """What columns of `n_cells` must keep: the papers' share, or less if chance at this error rate could spoil more.

    At a rate of 20%, one column of 200 cells in thirty has over 25% wrong, and any that it kept would bend the fit.
    """
    xp = library(error_rate, n_cells)
    spoilt = error_rate + DEFAULT.budget_margin * xp.sqrt(error_rate * (1 - error_rate) / xp.maximum(n_cells, 1))
    return xp.clip(1 - spoilt, _LEAST_SHARE, PUBLISHED_SHARE)


def at_least(share: ArrayLike, total: Array) -> Array:
    """`ceil(share * total)`, unmoved by the rounding of a product that is whole."""
    share = jnp.asarray(share)
    spare = (1 - share) * total.astype(share.dtype)
    is_whole = jnp.abs(spare - jnp.round(spare)) <= jnp.finfo(share.dtype).eps * total.astype(share.dtype)
    return total - jnp.where(is_whole, jnp.round(spare), jnp.floor(spare)).astype(total.dtype)


def within_reach(table: Table, units: Units) -> Mask:
    return table.present[:, None] & (jnp.abs(table.x) < units.reach)


def budgeted(table: Table, units: Units, share: ArrayLike, of_rows: bool = False) -> Table:
    """Require each column to keep a share of its observed cells or of the rows, but never a wild cell."""
    base = table.count(table.present if of_rows else table.observed)
    return table.replace(min_kept=jnp.minimum(at_least(share, base), table.count(within_reach(table, units))))


def has_sound_rows(data: Data, n_components: ArrayLike, axis: Axis) -> Array:
    """Whether the weights and labels are in range. Those that were not traced have been checked already."""
    unsound = jnp.zeros(len(data.x), bool)
    if data.weights is not None:
        unsound |= ~((data.weights >= 0) & jnp.isfinite(data.weights))
    if data.labels is not None:
        unsound |= (data.labels < -1) | (data.labels >= n_components)
    return mass(unsound, None, axis) == 0


def pose(
    data: Data, units: Units, n_components: ArrayLike, options: Options, axis: Axis = None
) -> Problem[Options, Any]:
    """The problem in working units, so far without a budget or a setup."""
    table = unbudgeted(units.convert(data.x), axis, data.weights, data.labels)
    enough_rows = table.count(table.present) >= fewest_rows(data.x.shape[1], n_components)
    valid = units.usable.all() & enough_rows & in_range(options) & has_sound_rows(data, n_components, axis)
    return Problem(table=table, units=units, valid=valid, options=options, setup=None)
