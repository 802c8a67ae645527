"""The W-step, which chooses the reliable cells, and the two penalties for flagging one."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, Bool, Float

from cellgmm_jax.core import learned_errors, products
from cellgmm_jax.core.arguments import as_float, fitting, with_shape
from cellgmm_jax.core.column_flagging import Costs, budget_rule, costs_and_gains, flag_columns
from cellgmm_jax.core.components import prepare
from cellgmm_jax.core.evidence import component_penalties, mixture_surprise, weighted_surprise
from cellgmm_jax.core.types import Cells, ErrorModel, Mask, Params, Responsibilities, Scalar, unbudgeted
from cellgmm_jax.engine.problem import PUBLISHED_SHARE, budgeted
from cellgmm_jax.starts.scales import median_and_spread, working_units
from cellgmm_jax.starts.ties import find_ties
from cellgmm_jax.steps.calls import compiled_step, once_for_each_type, option, short_step
from cellgmm_jax.steps.conditioning import cell_surprise, responsibilities_of
from cellgmm_jax.steps.inputs import Given, checked, in_working_units, spoilt_unless

_ERROR_ROUNDS = 5


@short_step
def _level_penalty(given: Given, alpha: Scalar) -> Cells:
    params, table, reliable, units = in_working_units(given)
    penalty = responsibilities_of(table, params, reliable) @ component_penalties(prepare(params), alpha)
    return spoilt_unless(penalty + jnp.log(units.scale), alpha=alpha)


def level_penalty(
    params: Params, x: Float[ArrayLike, "n p"], reliable: Bool[ArrayLike, "n p"], alpha: ArrayLike = 0.01
) -> Cells:
    """The cost of each cell's flag that flags about a share `alpha` of the clean cells (equation 12).

        q_ij = (sum_g z_ig log C_gj + chi2 + log 2 pi) / 2

    z holds the responsibilities, C_gj is the variance of column j given all the others under component g, and a squared
    standard normal exceeds chi2 with probability `alpha`. It is differentiable in `params`, `x` and `alpha`.
    """
    given = checked(params, x, reliable)
    return _level_penalty(given, option("alpha", alpha, given.x.dtype))


@compiled_step
def _error_penalty(given: Given) -> Cells:
    given = lax.stop_gradient(given)
    params, table, reliable, units = in_working_units(given)
    robust = working_units(*median_and_spread(given.x))
    surprise = cell_surprise(table, params, reliable) + jnp.log(units.scale / robust.scale)
    scaled = products.in_spreads(unbudgeted(robust.convert(given.x)), robust.spread)
    first = learned_errors.first_model(scaled, find_ties(scaled).steps)
    cells, surprise = learned_errors.training_cells(first, scaled), surprise.T.astype(jnp.float32)

    def one_round(_: int, state: tuple[ErrorModel, learned_errors.ByColumn]) -> tuple:
        model = learned_errors.with_suspects(state[0], cells, state[1])
        odds = learned_errors.odds_by_kind(model, cells.binned)
        probability = jax.nn.sigmoid(surprise - learned_errors.flag_cost(odds))
        return learned_errors.with_rates(model, cells, odds, probability), probability

    model = lax.fori_loop(0, _ERROR_ROUNDS, one_round, (first, (~reliable).T.astype(jnp.float32)))[0]
    return learned_errors.cell_costs(model, scaled.x).astype(given.x.dtype) + jnp.log(robust.scale)


def error_penalty(params: Params, x: Float[ArrayLike, "n p"], reliable: Bool[ArrayLike, "n p"]) -> Cells:
    """The default method's cost of each cell's flag, which takes the place of equation 12.

        q_ij = -log(sum_k e_k h_kj(x_ij) / (1 - sum_k e_k))

    Each of five kinds of error has a rate e_k and a density h_kj: the column's own, a wide Cauchy, and three histograms
    of the suspect cells, so that errors which resemble each other cost little. The first suspects are the cells that
    are not `reliable`. Five rounds of EM then revise the rates and the suspects, from each cell's probability of being
    wrong, sigmoid(surprise - q). `docs/methods.md` describes the densities. Its derivative is 0, as a histogram's is.
    """
    return _error_penalty(checked(params, x, reliable))


@short_step
def _w_step(given: Given, penalty: Cells | None, min_reliable: Scalar, fixed: Responsibilities | None) -> Mask:
    given, penalty, min_reliable, fixed = lax.stop_gradient((given, penalty, min_reliable, fixed))
    params, table, reliable, units = in_working_units(given)
    table, components = budgeted(table, units, min_reliable, of_rows=True), prepare(params)
    if penalty is None:
        costs, rule = Costs(jnp.zeros_like(table.x)), budget_rule(table, keeps_fewest=True)
        return flag_columns(table, components, reliable, mixture_surprise, costs, rule)
    costs, gains = Costs(penalty=jnp.broadcast_to(penalty - jnp.log(units.scale), table.x.shape), weights=fixed), None
    if fixed is None:
        costs, gains = costs_and_gains(table, components, reliable, weighted_surprise, costs.penalty)
    return flag_columns(table, components, reliable, weighted_surprise, costs, budget_rule(table), gains=gains)


@once_for_each_type
def _checked_with_costs(
    params: Any, x: Any, reliable: Any, penalty: Any, fixed: Any
) -> tuple[Given, Cells | None, Responsibilities | None]:
    given = checked(params, x, reliable)
    (n, p), dtype = given.x.shape, given.x.dtype
    if penalty is not None:
        penalty = as_float(fitting("penalty", penalty, (n, p)), dtype)
    if fixed is not None:
        fixed = as_float(with_shape("responsibilities", fixed, (n, len(given.params.means))), dtype)
    return given, penalty, fixed


def w_step(
    params: Params,
    x: Float[ArrayLike, "n p"],
    reliable: Bool[ArrayLike, "n p"],
    penalty: Float[ArrayLike, "#n #p"] | None,
    min_reliable: ArrayLike = PUBLISHED_SHARE,
    *,
    responsibilities: Float[ArrayLike, "n G"] | None = None,
) -> Mask:
    """Choose the reliable cells again, one column at a time, given the other columns' latest choice (equation 11).

        gain_ij = sum_g z_ig (log(2 pi C_igj) + (x_ij - m_igj)^2 / C_igj) / 2 - penalty_ij

    m and C are the cell's mean and variance under component g, given the row's other reliable cells. A cell is flagged
    if its gain is positive. But a column keeps at least ceil(`min_reliable` n) cells, those of least gain, or all that
    it has (constraint 3). A missing cell is never reliable.

    Args:
        penalty: The cost of a flag: a number, or one for each column or cell. None gives the unpenalized step, in
            which each column keeps just its share, the cells that surprise the mixture least (equation 7).
        responsibilities: The z, which stay fixed through the step. By default those at `params` and `reliable`. The
            authors' program takes those of the last E-step.
    """
    given, penalty, fixed = _checked_with_costs(params, x, reliable, penalty, responsibilities)
    return _w_step(given, penalty, option("min_reliable", min_reliable, given.x.dtype), fixed)
