"""Judge rows that a mixture has not seen. Each is judged alone, by an exact search, with no budget."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from cellgmm_jax.backend.compiling import compiled
from cellgmm_jax.core.components import prepare
from cellgmm_jax.core.flagging import flip_rows
from cellgmm_jax.core.rules import Rule
from cellgmm_jax.core.types import Cells, Columns, Mask, Params, Scalar, unbudgeted
from cellgmm_jax.engine.problem import within_reach
from cellgmm_jax.engine.results import RowResults, report
from cellgmm_jax.starts.scales import working_units


class FittedMixture(NamedTuple):
    """All that a fitted mixture needs to judge a row."""

    params: Params
    centre: Columns
    spread: Columns
    rule: Rule  # for columns in units of `spread`
    freedom: Scalar | None = None
    limit: Scalar | float = float("inf")  # a cell beyond this many spreads is flagged
    least_gain: Columns | float = -float("inf")  # and any other only if that gains as much


class ScoredRows(NamedTuple):
    rows: RowResults
    score: Float[Array, "n"]  # the log-density of a row's reliable cells, less a charge for each flagged one
    gain: Cells  # from flagging each cell; under the likelihood of errors, its log-odds of being wrong


def _judge(by_label: bool, screened: bool, x: Cells, mixture: FittedMixture) -> ScoredRows:
    units, rule = working_units(mixture.centre, mixture.spread), mixture.rule
    table, params = unbudgeted(units.convert(x)), units.to_working(mixture.params)
    admissible = within_reach(table, units) & (jnp.abs(table.x) <= mixture.limit)
    candidates, components = table.replace(x=jnp.where(admissible, table.x, jnp.nan)), prepare(params, mixture.freedom)
    priced = rule.price(candidates, components, screened)
    flipped = flip_rows(
        candidates.replace(homes=priced.homes), components, priced.reliable, priced.threshold, x.shape[1], moments=False
    )
    gain = jnp.where(admissible, flipped.surprise - priced.penalty, jnp.where(table.observed, jnp.inf, -jnp.inf))
    reliable = flipped.reliable | (admissible & (gain < mixture.least_gain))
    rows, log_likelihood = report(x, table, units, params, reliable, by_label, mixture.freedom)
    for_flag, for_any = rule.common_charge(table)
    charges = jnp.where(reliable, 0, for_flag) + for_any + jnp.log(units.scale)
    return ScoredRows(rows=rows, score=log_likelihood - jnp.where(table.observed, charges, 0).sum(1), gain=gain)


judge = compiled(n_static=2)(_judge)


@compiled(n_static=1)
def reliable_cells(screened: bool, x: Cells, mixture: FittedMixture) -> Mask:
    """The mask alone, which leaves out the pass that predicts every cell."""
    return _judge(False, screened, x, mixture).rows.reliable
