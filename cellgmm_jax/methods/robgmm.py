"""RobGMM: a Gaussian mixture whose cells are flagged at a false discovery rate, with MM updates."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from cellgmm_jax.backend.loops import when
from cellgmm_jax.backend.order import smallest, sort
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.core.acceleration import Trail, first_trail, moved_to
from cellgmm_jax.core.column_flagging import Costs, rule_of
from cellgmm_jax.core.components import prepare
from cellgmm_jax.core.convergence import settled
from cellgmm_jax.core.evidence import calibrated_statistic, chi2_cutoff, mixture_surprise, total_penalty
from cellgmm_jax.core.expectation import expect
from cellgmm_jax.core.search import search_at_level
from cellgmm_jax.core.settings import ROBGMM
from cellgmm_jax.core.types import LOG_2PI, Cells, Data, Fit, Params, Scalar, Table
from cellgmm_jax.core.updates import mm_update, no_ratio, within_bounds
from cellgmm_jax.engine import options as check
from cellgmm_jax.engine.driver import Job, run
from cellgmm_jax.engine.method import Iterate, Method, Problem, Run, Step, fresh
from cellgmm_jax.engine.problem import budgeted, pose, within_reach
from cellgmm_jax.engine.results import conclude, rescale_objective
from cellgmm_jax.methods import iteration
from cellgmm_jax.methods.level import Level, robust_start
from cellgmm_jax.starts.kmeans import kmeans_start
from cellgmm_jax.starts.scales import median_and_spread, working_units
from cellgmm_jax.starts.subsample import pilot_size, subsample

STATISTICS = "calibrated", "paper", "deviance"
INITS = "robust", "kmeans"

_FIRST_ALPHA = 0.01  # for the mask that a robust start begins with
_CERTAIN = 1e3  # a statistic above any threshold; capping keeps the running sum's digits


class _Options(NamedTuple):
    alpha: Scalar
    min_eigenvalue: Scalar
    max_iter: Array
    tol: Scalar
    start: Params | None


class _Setup(NamedTuple):
    start: Params
    thresholds: Float[Array, "p n"]


class _Carry(NamedTuple):
    penalty: Cells
    trail: Trail


_Problem = Problem[_Options, _Setup]


def fdr_thresholds(table: Table, alpha: Scalar) -> Float[Array, "p n"]:
    """Equation 29: what each column's t-th largest statistic must exceed."""
    ranks = jnp.arange(1, len(table.x) + 1, dtype=table.x.dtype)
    return chi2_cutoff(alpha * jnp.minimum(ranks / table.count(table.observed)[:, None], 1))


def keep_by_fdr(statistics: Float[Array, "n"], thresholds: Float[Array, "n"], min_kept: Array) -> Bool[Array, "n"]:
    """Equations 30 and 31: flag the number of largest statistics that gains most over their thresholds."""
    observed = (~jnp.isnan(statistics)).sum(dtype=jnp.int32)
    gains = jnp.cumsum(jnp.minimum(-sort(-statistics), _CERTAIN) - thresholds)
    gains = jnp.where(jnp.arange(len(gains)) < observed - min_kept, gains, -jnp.inf)
    return smallest(statistics, observed - jnp.where(gains.max() > 0, gains.argmax().astype(jnp.int32) + 1, 0))


@dataclasses.dataclass(frozen=True)
class _RobGmm(Method[_Options, _Setup, _Carry]):
    n_components: int
    statistic: str
    init: str
    n_init: int

    def numbers_held(self, n: int, p: int) -> int:
        return Level(slots=self.n_components, n_starts=self.n_init, stages=()).numbers_held(n, p) + 2 * n * p

    def begin(self, key: PRNGKeyArray, data: Data, options: _Options) -> _Problem:
        units = working_units(*median_and_spread(data.x))
        problem = pose(data, units, self.n_components, options)
        problem = problem._replace(table=budgeted(problem.table, units, ROBGMM.min_reliable))
        frozen = lax.stop_gradient(problem)
        return problem._replace(
            setup=_Setup(
                start=self._start(key, lax.stop_gradient(data.x), frozen),
                thresholds=fdr_thresholds(frozen.table, frozen.options.alpha),
            )
        )

    def _start(self, key: PRNGKeyArray, x: Cells, problem: _Problem) -> Params:
        table, units, options = problem.table, problem.units, problem.options
        usable = within_reach(table, units)
        if options.start is not None:
            params = units.to_working(options.start)
        elif self.init == "robust":
            params = robust_start(key, x, self.n_components, self.n_init)
            params = params._replace(covariances=params.covariances * ROBGMM.widening)
        else:
            for_pilot, for_seeds = jax.random.split(key)
            uniforms = jax.random.uniform(for_pilot, (pilot_size(x.shape[1]),), jnp.float32)
            rows = subsample(uniforms, table.replace(x=jnp.where(usable, table.x, jnp.nan))).table.x
            params = kmeans_start(for_seeds, rows, units.scale, self.n_components, self.n_init)
            params = within_bounds(params, params.weights, no_ratio(options.min_eigenvalue))
        return params

    def blank(self, problem: _Problem) -> Iterate[_Carry]:
        table, params = problem.table, problem.setup.start
        reliable = within_reach(table, problem.units)
        if self.init == "robust":
            reliable &= search_at_level(table, prepare(params), jnp.asarray(_FIRST_ALPHA, table.x.dtype))[0]
        return fresh(params, reliable, _Carry(penalty=jnp.zeros_like(table.x), trail=first_trail(params)))

    def step(self, problem: _Problem, state: Iterate[_Carry], stage: Array) -> Step[_Carry]:
        table, params, thresholds = problem.table, state.params, problem.setup.thresholds
        # The statistic that meets the thresholds is (surprise - offset) / weight, in working units.
        weight = 1.0 if self.statistic == "paper" else 0.5
        offset = (0 if self.statistic == "paper" else LOG_2PI / 2) - jnp.log(problem.units.scale)
        calibrated = self.statistic == "calibrated"

        def keep(column: Array, gains: Array) -> Array:
            statistics = gains if calibrated else (gains - offset[column]) / weight
            return keep_by_fdr(statistics, thresholds[column], table.min_kept[column])

        rule = rule_of(keep)
        statistic = calibrated_statistic if calibrated else mixture_surprise
        components = prepare(params)
        costs = Costs(jnp.zeros_like(table.x))
        found = iteration.flag_and_expect(table, components, state, state.carry.trail, statistic, costs, rule)
        reliable, responsibilities = found.reliable, found.responsibilities

        # A column's flags share the sum of its thresholds (equation 11).
        flagged = table.count(table.observed & ~reliable)
        charged = jnp.arange(len(table.x)) < jnp.maximum(flagged, 1)[:, None]
        base = responsibilities @ jnp.log(components.unit[..., 0]) + LOG_2PI / 2 if calibrated else offset
        penalty = jnp.where(found.is_accepted, base + weight * thresholds.mean(1, where=charged), state.carry.penalty)
        objective = found.trail.objective - total_penalty(table, reliable, penalty)

        options = problem.options
        tol = jnp.maximum(options.tol, 2 * jnp.finfo(objective.dtype).eps)
        steady = jnp.abs(objective - state.recent[1]) <= tol * jnp.maximum(jnp.abs(objective), found.counts.sum())
        steady &= found.is_accepted & ~found.has_changed

        def scatter_about(means: Array) -> Array:
            return expect(table, components._replace(means=means[..., None]), reliable, responsibilities)[0].outer

        def by_mm(_: tuple[Params, Trail]) -> tuple[Params, Trail]:
            updated = mm_update(params, found.moments, scatter_about, options.min_eigenvalue)
            return updated, moved_to(found.trail, updated)

        # In a slow fit EM takes over, since it has the same fixed point and costs less.
        takes_em = found.is_settled & (state.n_iter >= iteration.PLAIN_STEPS)
        by_em = iteration.update(state, found.trail, no_ratio(options.min_eigenvalue), options.max_iter, ~steady)
        updated, trail = when(~takes_em, by_mm, by_em)
        return Step(
            params=updated,
            reliable=reliable,
            carry=_Carry(penalty=penalty, trail=trail),
            objective=objective,
            counts=found.counts,
            converged=steady & settled(params, updated, options.tol),
        )

    def finish(self, problem: _Problem, data: Data, run: Run[_Carry]) -> Fit:
        state = run.current
        return rescale_objective(
            conclude(problem, data.x, state, state.carry.penalty, no_ratio(problem.options.min_eigenvalue)), -1
        )


@with_standard_settings
def fit_robgmm(
    key: PRNGKeyArray,
    x: Float[ArrayLike, "n p"],
    n_components: int,
    *,
    alpha: ArrayLike = 0.05,
    statistic: str = "calibrated",
    init: str = "robust",
    start: Any = None,
    n_init: int = 3,
    min_eigenvalue: ArrayLike = 1e-6,
    max_iter: ArrayLike = 500,
    tol: ArrayLike = 1e-6,
) -> Fit:
    """Cluster the rows of `x` by RobGMM, flagging each column's cells at false discovery rate `alpha`.

    `objective` is the paper's equation 11, which falls.

    Args:
        key: A JAX random key, for the start.
        x: The table, rows by columns; NaN is missing.
        n_components: The number of clusters.
        alpha: The false discovery rate.
        statistic: `"calibrated"`, which no change of units alters; `"paper"`, as printed; or `"deviance"`.
        init: `"robust"`, the default cellGMM's start; or the paper's `"kmeans"`, which trusts every cell.
        start: `Params` or an earlier `Fit`, in the data's units, in place of `init`'s parameters.
        n_init: How many starts are compared.
        min_eigenvalue: The floor on the eigenvalues of the scaled columns' covariances.
        max_iter: The most iterations.
        tol: Stop when the mask is still and the objective changes by less than this share.
    """
    return run(
        plan_robgmm(
            key,
            x,
            n_components,
            statistic=statistic,
            init=init,
            start=start,
            n_init=n_init,
            alpha=alpha,
            min_eigenvalue=min_eigenvalue,
            max_iter=max_iter,
            tol=tol,
        )
    )


def plan_robgmm(
    key: Any, x: ArrayLike, n_components: int, *, statistic: str, init: str, start: Any, n_init: int, **numbers: Any
) -> Job:
    """`fit_robgmm`'s arguments, checked."""
    table, g = check.table_and_components(x, n_components)
    method = _RobGmm(
        n_components=g,
        statistic=check.one_of("statistic", statistic, STATISTICS),
        init=check.one_of("init", init, INITS),
        n_init=check.whole_number("n_init", n_init),
    )
    options = _Options(
        start=check.as_start(start, table.shape, g, table.dtype)[0], **check.numbers_as(table.dtype, **numbers)
    )
    return Job(method=method, key=check.as_key(key), data=Data(table), options=options)
