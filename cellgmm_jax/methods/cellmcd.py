"""cellMCD (Raymaekers and Rousseeuw 2024): one Gaussian, with the conventions of the authors' cellWise."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.core.acceleration import Trail, first_trail
from cellgmm_jax.core.column_flagging import Costs, budget_rule
from cellgmm_jax.core.components import prepare
from cellgmm_jax.core.evidence import component_penalties, total_penalty, weighted_surprise
from cellgmm_jax.core.types import Cells, Columns, Data, Fit, Params, Scalar, Table
from cellgmm_jax.core.updates import no_ratio
from cellgmm_jax.engine import options as check
from cellgmm_jax.engine.driver import Job, run
from cellgmm_jax.engine.memory import fit_numbers
from cellgmm_jax.engine.method import Iterate, Method, Problem, Run, Step, fresh
from cellgmm_jax.engine.problem import budgeted, pose
from cellgmm_jax.engine.results import conclude, rescale_objective
from cellgmm_jax.methods import iteration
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


class _Setup(NamedTuple):
    start: Params
    candidates: Table  # without the marginal outliers


class _Carry(NamedTuple):
    costs: Costs
    trail: Trail


_Problem = Problem[_Options, _Setup]


def robust_units(x: Cells) -> Units:
    """cellWise's location and scale. Where most of a column is tied its scale is 0, and the median's serves."""
    rough = working_units(*median_and_spread(x))
    location, scale = wrapped_location_and_scale(rough.convert(x).T)
    tied = scale < 1e-3
    location, scale = jnp.where(tied, 0, location), jnp.where(tied, 1, scale)
    return rough._replace(location=rough.location + rough.scale * location, scale=rough.scale * scale)


def without_marginal_outliers(table: Table) -> Table:
    return table.replace(x=jnp.where(jnp.abs(table.x) <= MARGINAL_LIMIT, table.x, jnp.nan))


@dataclasses.dataclass(frozen=True)
class _CellMcd(Method[_Options, _Setup, _Carry]):
    def numbers_held(self, n: int, p: int) -> int:
        return fit_numbers(n, p, 1, 12 * min(n, 4 * pilot_size(p)) * p)

    def begin(self, key: PRNGKeyArray, data: Data, options: _Options) -> _Problem:
        x = data.x
        rough = options.location is not None and options.scale is not None
        units, p = working_units(*median_and_spread(x)) if rough else robust_units(x), x.shape[1]
        given = {name: getattr(options, name) for name in ("location", "scale")}
        units = units._replace(**{name: value for name, value in given.items() if value is not None})
        problem = pose(data, units._replace(usable=units.usable & (units.scale > 0)), 1, options)
        table, frozen = lax.stop_gradient((problem.table, options))
        if frozen.start is None:
            pilot = subsample(jnp.full(4 * pilot_size(p), 0.5), table).table.x
            pilot = jnp.where(jnp.abs(pilot) < units.reach, pilot, jnp.nan)
            correlation = ddcw(pilot, frozen.min_reliable, frozen.min_eigenvalue)
            start = Params(jnp.ones(1, x.dtype), jnp.zeros((1, p), x.dtype), correlation[None])
        else:
            start = units.to_working(frozen.start)
        candidates = budgeted(without_marginal_outliers(table), units, frozen.min_reliable, of_rows=True)
        return problem._replace(setup=_Setup(start=start, candidates=candidates))

    def blank(self, problem: _Problem) -> Iterate[_Carry]:
        start, table = problem.setup
        penalty = component_penalties(prepare(start), problem.options.alpha)  # equation 21, halved
        costs = Costs(penalty=jnp.broadcast_to(penalty, table.x.shape), weights=jnp.ones_like(table.x[:, :1]))
        return fresh(start, table.observed, _Carry(costs=costs, trail=first_trail(start)))

    def step(self, problem: _Problem, state: Iterate[_Carry], stage: Array) -> Step[_Carry]:
        table, options = problem.setup.candidates, problem.options
        order = jnp.argsort(table.count(state.reliable), stable=True).astype(jnp.int32)
        costs, trail = state.carry
        found = iteration.flag_and_expect(
            table, prepare(state.params), state, trail, weighted_surprise, costs, budget_rule(table), order
        )
        objective = found.trail.objective - total_penalty(problem.table, found.reliable, costs.penalty)
        tol = jnp.maximum(options.tol, 16 * jnp.finfo(objective.dtype).eps)
        # Only a plain C-step can show convergence, so one is taken when it promises to.
        may_leap = (state.n_iter >= iteration.PLAIN_STEPS) & (jnp.abs(found.trail.residual).max() > tol)
        params, trail = iteration.update(
            state, found.trail, no_ratio(options.min_eigenvalue), options.max_iter, may_leap
        )
        is_plain = found.is_accepted & ~trail.has_leapt
        return Step(
            params=params,
            reliable=found.reliable,
            carry=_Carry(costs=costs, trail=trail),
            objective=objective,
            counts=found.counts,
            converged=is_plain & (jnp.abs(params.covariances - state.params.covariances).max() <= tol),
        )

    def finish(self, problem: _Problem, data: Data, run: Run[_Carry]) -> Fit:
        state = run.current
        return rescale_objective(
            conclude(problem, data.x, state, state.carry.costs.penalty, no_ratio(problem.options.min_eigenvalue)), -2
        )


@with_standard_settings
def fit_cellmcd(
    x: Float[ArrayLike, "n p"],
    *,
    alpha: ArrayLike = 0.01,
    min_reliable: ArrayLike = 0.75,
    min_eigenvalue: ArrayLike = 1e-4,
    max_iter: ArrayLike = 500,
    tol: ArrayLike = 1e-4,
    location: Float[ArrayLike, "p"] | None = None,
    scale: Float[ArrayLike, "p"] | None = None,
    start: Any = None,
) -> Fit:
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
    return run(
        plan_cellmcd(
            x,
            alpha=alpha,
            min_reliable=min_reliable,
            min_eigenvalue=min_eigenvalue,
            max_iter=max_iter,
            tol=tol,
            location=location,
            scale=scale,
            start=start,
        )
    )


def plan_cellmcd(x: ArrayLike, *, location: Any = None, scale: Any = None, start: Any = None, **numbers: Any) -> Job:
    """`fit_cellmcd`'s arguments, checked."""
    table = check.table_and_components(x, 1)[0]
    given: dict[str, Any] = {
        name: None if value is None else check.shaped(name, value, table.shape[1:], table.dtype)
        for name, value in (("location", location), ("scale", scale))
    }
    params = check.as_start(start, table.shape, 1, table.dtype)[0]
    return Job(
        method=_CellMcd(),
        key=None,
        data=Data(table),
        options=_Options(start=params, **given, **check.numbers_as(table.dtype, **numbers)),
    )
