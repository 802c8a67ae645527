"""Judge rows that a mixture has not seen. Each is judged alone, by an exact search, with no budget."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from cellgmm_jax.backend.compiling import compiled
from cellgmm_jax.core.components import prepare
from cellgmm_jax.core.flagging import flip_rows
from cellgmm_jax.core.rules import Rule
from cellgmm_jax.core.types import Cells, Columns, Mask, Params, Scalar, unbudgeted
from cellgmm_jax.engine.problem import tame
from cellgmm_jax.engine.results import RowResults, report
from cellgmm_jax.starts.scales import working_units


class Standard(NamedTuple):
    """All that a fitted mixture needs to judge a row."""

    params: Params
    centre: Columns
    spread: Columns
    rule: Rule  # for columns in units of `spread`
    freedom: Scalar | None = None
    limit: Scalar | float = float("inf")  # a cell beyond this many spreads is flagged
    least_gain: Columns | float = -float("inf")  # and any other only if that gains as much


class Judged(NamedTuple):
    rows: RowResults
    score: Float[Array, "n"]  # the log-density of a row's reliable cells, less a charge for each flagged one
    gain: Cells  # from flagging each cell; under the likelihood of errors, its log-odds of being wrong


def _judge(by_label: bool, screened: bool, x: Cells, standard: Standard) -> Judged:
    units, rule = working_units(standard.centre, standard.spread), standard.rule
    table, params = unbudgeted(units.convert(x)), units.to_working(standard.params)
    admissible = tame(table, units) & (jnp.abs(table.x) <= standard.limit)
    candidates, components = table.replace(x=jnp.where(admissible, table.x, jnp.nan)), prepare(params, standard.freedom)
    priced = rule.price(candidates, components, screened)
    flipped = flip_rows(
        candidates.replace(homes=priced.homes), components, priced.reliable, priced.threshold, x.shape[1], moments=False
    )
    gain = jnp.where(admissible, flipped.surprise - priced.penalty, jnp.where(table.observed, jnp.inf, -jnp.inf))
    reliable = flipped.reliable | (admissible & (gain < standard.least_gain))
    rows, log_likelihood = report(x, table, units, params, reliable, by_label, standard.freedom)
    for_flag, for_any = rule.common_charge(table)
    charges = jnp.where(reliable, 0, for_flag) + for_any + jnp.log(units.scale)
    return Judged(rows, log_likelihood - jnp.where(table.observed, charges, 0).sum(1), gain)


judge = compiled(n_static=2)(_judge)


@compiled(n_static=1)
def reliable_cells(screened: bool, x: Cells, standard: Standard) -> Mask:
    """The mask alone, which leaves out the pass that predicts every cell."""
    return _judge(False, screened, x, standard).rows.reliable
