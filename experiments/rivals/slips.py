"""The published cellGMM with the slips of its authors' program put back, to see what each explains.

last_cell   a row's last reliable cell is never flagged
means       two or more fully flagged rows are completed from the means in the wrong order, as R recycles a vector
weights     and get the mixture's weights in the wrong order in the likelihood
penalty     with missing values, a column's k-th observed cell takes the penalty of the table's k-th row
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from cellgmm_jax import Fit, Params, fit_cellgmm
from cellgmm_jax.core.column_flagging import budget_rule, flag_columns
from cellgmm_jax.core.components import Components, prepare
from cellgmm_jax.core.convergence import aitken_converged
from cellgmm_jax.core.evidence import mixture_surprise, total_penalty, weighted_surprise
from cellgmm_jax.core.expectation import Moments, expect
from cellgmm_jax.core.kernel import Conditional
from cellgmm_jax.core.tiles import Rows
from cellgmm_jax.core.types import Cells
from cellgmm_jax.core.updates import Regularization, em_update
from cellgmm_jax.engine.driver import run
from cellgmm_jax.engine.method import Iterate, Problem, Step
from cellgmm_jax.methods.cellgmm import plan_cellgmm
from cellgmm_jax.methods.published import Published

SLIPS = "last_cell", "means", "weights", "penalty"


def recycled(values: Array, chosen: Array) -> Array:
    """What each chosen row gets when R fills them, column by column, from a vector along the last axis."""
    place = jnp.arange(values.shape[-1]) * chosen.sum() + jnp.cumsum(chosen)[:, None] - 1
    return values[..., place % values.shape[-1]]


def _with_scrambled_means(moments: Moments, params: Params, empty: Array, location: Array) -> Moments:
    means = params.means + location
    moved = (recycled(means, empty) - means[:, None]) * empty[:, None]
    weighted = moved * params.weights[:, None, None]
    return moments._replace(sums=moments.sums + weighted.sum(1), outer=moments.outer + weighted.mT @ moved)


@dataclasses.dataclass(frozen=True)
class _Slipped(Published):
    slips: tuple[str, ...] = ()

    def step(self, problem: Problem, state: Iterate, stage: Array) -> Step:
        table, costs, params, penalized = (
            problem.table,
            state.carry.costs,
            state.params,
            self._is_penalized(problem, stage),
        )

        def statistic(components: Components, rows: Rows, conditional: Conditional) -> Array:
            found = lax.cond(penalized, weighted_surprise, mixture_surprise, components, rows, conditional)
            return jnp.where(("last_cell" in self.slips) & (conditional.n_reliable == rows.reliable), -1e9, found)

        read = costs
        if "penalty" in self.slips:
            read = costs._replace(penalty=jnp.take_along_axis(costs.penalty, jnp.cumsum(table.observed, 0) - 1, 0))
        components = prepare(params)
        reliable = flag_columns(table, components, state.reliable, statistic, read, budget_rule(table, ~penalized))
        moments, responsibilities = expect(table, components, reliable)
        objective, empty = (
            moments.log_likelihood - total_penalty(table, reliable, costs.penalty),
            table.present & ~reliable.any(1),
        )
        if "means" in self.slips:
            moments = _with_scrambled_means(moments, params, empty, problem.units.location / problem.units.scale)
        if "weights" in self.slips:
            objective += empty @ jnp.log(recycled(params.weights, empty).sum(1))
        updated = em_update(
            params, moments, Regularization(max_ratio=problem.options.max_ratio, floor=problem.setup.floor)
        )
        converged = aitken_converged(
            state.recent, objective, problem.options.tol, moments.counts.sum(), table.x.shape[1]
        )
        carry = state.carry._replace(costs=costs._replace(weights=responsibilities))
        return Step(
            params=updated,
            reliable=reliable,
            carry=carry,
            objective=objective,
            counts=moments.counts,
            converged=converged,
        )


def fit_with_slips(
    key: PRNGKeyArray, x: Cells, n_components: int, slip: str, method: str = "penalized", **options: Any
) -> Fit:
    """`slip` is one of `SLIPS`, `"all"` or `"none"`. The other options are those of `fit_cellgmm`."""
    if slip not in (*SLIPS, "all", "none"):
        raise ValueError(f"slip must be all, none or one of {', '.join(SLIPS)}; got {slip!r}.")
    job = plan_cellgmm(key, x, n_components, method=method, start=None, **(fit_cellgmm.__kwdefaults__ or {}) | options)
    return run(job._replace(method=_Slipped(**vars(job.method), slips=SLIPS if slip == "all" else (slip,))))
