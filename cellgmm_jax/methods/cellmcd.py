"""cellMCD (Raymaekers and Rousseeuw 2024): one Gaussian, with the conventions of the authors' cellWise."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from cellgmm_jax.core.evidence import component_penalties, total_penalty, weighted_surprise
from cellgmm_jax.core.flagging import Costs, budget_rule, flag
from cellgmm_jax.core.kernel import prepare
from cellgmm_jax.core.loop import Iterate, Run, Step, fresh
from cellgmm_jax.core.types import Cells, Columns, Fit, Params, Scalar, Table
from cellgmm_jax.core.updates import em_update, no_ratio
from cellgmm_jax.methods import options as check
from cellgmm_jax.methods.job import Job, Method, Problem, budgeted, conclude, fit_function, pose, rescale_objective
from cellgmm_jax.starts.ddcw import ddcw
from cellgmm_jax.starts.scales import Units, median_and_spread, working_units
from cellgmm_jax.starts.subsample import pilot_size, subsample
from cellgmm_jax.starts.univariate import wrapped_location_and_scale

MARGINAL_LIMIT = 3.0  # scaled units; cells beyond it stay flagged


class _Options(NamedTuple):
    alpha: Scalar
    min_reliable: Scalar
    min_eigenvalue: Scalar
    max_iter: Array
    tol: Scalar
    location: Columns | None
    scale: Columns | None
    start: Params | None


def robust_units(x: Cells) -> Units:
    """cellWise's location and scale. Where most of a column is tied its scale is 0, and the median's serves."""
    rough = working_units(*median_and_spread(x))
    location, scale = wrapped_location_and_scale(rough.convert(x).T)
    tied = scale < 1e-3
    location, scale = jnp.where(tied, 0, location), jnp.where(tied, 1, scale)
    return rough._replace(location=rough.location + rough.scale * location, scale=rough.scale * scale)


def without_marginal_outliers(table: Table) -> Table:
    return dataclasses.replace(table, x=jnp.where(jnp.abs(table.x) <= MARGINAL_LIMIT, table.x, jnp.nan))


@dataclasses.dataclass(frozen=True)
class _CellMcd(Method):
    n_stages = 1

    def begin(self, key: PRNGKeyArray, x: Cells, options: _Options) -> Problem:
        rough = options.location is not None and options.scale is not None
        units, p = working_units(*median_and_spread(x)) if rough else robust_units(x), x.shape[1]
        given = {name: getattr(options, name) for name in ("location", "scale")}
        units = units._replace(**{name: value for name, value in given.items() if value is not None})
        problem = pose(x, units._replace(usable=units.usable & (units.scale > 0)), 1, options)
        table, frozen = lax.stop_gradient((problem.table, options))
        if frozen.start is None:
            pilot = subsample(jnp.full(4 * pilot_size(p), 0.5), table)[0]
            pilot = jnp.where(jnp.abs(pilot) < units.reach, pilot, jnp.nan)
            correlation = ddcw(pilot, frozen.min_reliable, frozen.min_eigenvalue)
            start = Params(jnp.ones(1, x.dtype), jnp.zeros((1, p), x.dtype), correlation[None])
        else:
            start = units.to_working(frozen.start)
        candidates = budgeted(without_marginal_outliers(table), units, frozen.min_reliable, of_rows=True)
        return problem._replace(starts=(start, candidates))

    def blank(self, problem: Problem) -> Iterate:
        start, table = problem.starts
        penalty = component_penalties(prepare(start), problem.options.alpha)  # equation 21, halved
        return fresh(
            start, table.observed, Costs(jnp.broadcast_to(penalty, table.x.shape), jnp.ones_like(table.x[:, :1]))
        )

    def enter(self, problem: Problem, run: Run, stage: Array) -> Iterate:
        return run.current

    def step(self, problem: Problem, state: Iterate, stage: Array) -> Step:
        table, options = problem.starts[1], problem.options
        order = jnp.argsort(table.count(state.reliable), stable=True).astype(jnp.int32)
        reliable, moments, _ = flag(
            table, state.params, state.reliable, weighted_surprise, state.held, budget_rule(table), order
        )
        objective = moments.log_likelihood - total_penalty(problem.table, reliable, state.held.penalty)
        params = em_update(state.params, moments, no_ratio(options.min_eigenvalue))
        tol = jnp.maximum(options.tol, 16 * jnp.finfo(objective.dtype).eps)
        converged = jnp.abs(params.covariances - state.params.covariances).max() <= tol
        return Step(params, reliable, state.held, objective, moments.counts, converged)

    def finish(self, problem: Problem, x: Cells, run: Run) -> Fit:
        state = run.current
        return rescale_objective(
            conclude(problem, x, state, state.held.penalty, no_ratio(problem.options.min_eigenvalue)), -2
        )


@fit_function
def fit_cellmcd(
    x: Float[ArrayLike, "n p"],
    *,
    alpha: ArrayLike = 0.01,
    min_reliable: ArrayLike = 0.75,
    min_eigenvalue: ArrayLike = 1e-4,
    max_iter: ArrayLike = 100,
    tol: ArrayLike = 1e-4,
    location: Float[ArrayLike, "p"] | None = None,
    scale: Float[ArrayLike, "p"] | None = None,
    start: Any = None,
) -> Job:
    """Estimate one Gaussian by cellMCD, flag the outlying cells of `x`, and impute them and the missing ones.

    `params` has one component, whose covariance is the iteration's own (`CellMCD.raw_covariance_`).
    `objective` is the paper's equation 9, which falls.

    Args:
        x: The table, rows by columns; NaN is missing.
        alpha: About the share of clean cells that get flagged.
        min_reliable: The share of the rows that each column keeps, marginal outliers aside.
        min_eigenvalue: The floor on the eigenvalues of the scaled columns' covariance.
        max_iter: The most C-steps.
        tol: Stop when no entry of that covariance moves by more.
        location, scale: In place of the robust ones that standardise the columns.
        start: `Params` with one component, or an earlier `Fit`, in the data's units, in place of DDCW.
    """
    table = check.table_and_components(x, 1)[0]
    given: dict[str, Any] = {
        name: None if value is None else check.shaped(name, value, table.shape[1:], table.dtype)
        for name, value in (("location", location), ("scale", scale))
    }
    numbers = check.numbers_as(
        table.dtype, alpha=alpha, min_reliable=min_reliable, min_eigenvalue=min_eigenvalue, max_iter=max_iter, tol=tol
    )
    return Job(
        _CellMcd(),
        None,
        table,
        _Options(start=check.as_start(start, table.shape, 1, table.dtype)[0], **given, **numbers),
    )
