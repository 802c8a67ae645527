"""Judge rows that a fit has not seen. Each is judged alone, by the default method's search, with no budget."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from cellgmm_jax.core.evidence import neutral_charge
from cellgmm_jax.core.flagging import Costs, flag
from cellgmm_jax.core.search import reassign
from cellgmm_jax.core.types import Cells, Columns, Params, Scalar, unbudgeted
from cellgmm_jax.methods.compiling import compiled
from cellgmm_jax.methods.job import report, tame
from cellgmm_jax.methods.refined import quick_surprise
from cellgmm_jax.starts.scales import working_units


@compiled(static_argnums=5)
def judge(
    x: Cells, params: Params, scales: Float[Array, "2 p"], alpha: Scalar, limit: Columns, by_label: bool
) -> dict[str, Any]:
    """The row fields of a `Fit`, and each row's `score`: the log-density of its reliable cells, less a charge
    for each flagged one. `scales` are the columns' centres and spreads; a cell beyond `limit` spreads is flagged.
    """
    units = working_units(*scales)
    table, params = unbudgeted(units.convert(x)), units.to_working(params)
    candidates = unbudgeted(jnp.where(tame(table, units) & (jnp.abs(table.x) <= limit), table.x, jnp.nan))
    reliable, penalty = reassign(candidates, params, alpha)
    reliable = flag(candidates, params, reliable, quick_surprise, Costs(penalty), None, flips=x.shape[1]).reliable
    fields, log_likelihood = report(x, table, units, params, reliable, by_label)
    charges = jnp.where(reliable, jnp.log(units.scale), neutral_charge(units.scale, alpha))
    return fields | {"score": log_likelihood - jnp.where(table.observed, charges, 0).sum(1)}
