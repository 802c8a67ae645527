"""What the steps share: checking a mixture, a table and a mask, and bringing them to working units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cellgmm_jax.backend.reductions import diagonals
from cellgmm_jax.backend.trees import T
from cellgmm_jax.core.arguments import as_mask, as_params
from cellgmm_jax.core.types import Cells, Mask, Params, Scalar, Table, unbudgeted
from cellgmm_jax.engine.options import RANGES, as_table
from cellgmm_jax.engine.problem import within_reach
from cellgmm_jax.starts.scales import Units, working_units
from cellgmm_jax.steps.calls import once_for_each_type


class Given(NamedTuple):
    """In the data's units."""

    params: Params
    x: Cells
    reliable: Mask


class Working(NamedTuple):
    params: Params
    table: Table
    reliable: Mask  # never a missing or wild cell
    units: Units


@once_for_each_type
def checked(params: Any, x: Any, reliable: Any) -> Given:
    table = as_table(x)
    mixture = as_params("params", params, table.shape[1], table.dtype)
    return Given(params=mixture, x=table, reliable=as_mask("reliable", reliable, table.shape))


def in_working_units(given: Given) -> Working:
    """The fits take their units from the table's medians. The mixture's own moments serve as well, and need no sort."""
    weights, means, covariances = lax.stop_gradient(given.params)
    centre = weights @ means
    units = working_units(centre, jnp.sqrt(weights @ (diagonals(covariances) + (means - centre) ** 2)))
    table = unbudgeted(units.convert(given.x))
    return Working(
        params=units.to_working(given.params),
        table=table,
        reliable=given.reliable & within_reach(table, units),
        units=units,
    )


def spoilt_unless(result: T, **options: Scalar) -> T:
    """NaN if an option is out of range. A traced one cannot raise, and a step has no status to set."""
    valid = jnp.stack([RANGES[name].holds(value) for name, value in options.items()]).all()
    return jax.tree.map(lambda a: jnp.where(valid, a, jnp.nan), result)
