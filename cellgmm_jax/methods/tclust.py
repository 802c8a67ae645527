"""TCLUST as a method of its own: it trims whole rows, not cells."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from cellgmm_jax.core.loop import Iterate, Run, Step, fresh, record
from cellgmm_jax.core.types import Cells, Fit, Scalar, Status
from cellgmm_jax.methods import options as check
from cellgmm_jax.methods.job import Job, Method, Problem, fit_function, pose, report, tame
from cellgmm_jax.starts import tclust
from cellgmm_jax.starts.scales import median_and_spread, working_units
from cellgmm_jax.starts.subsample import pilot_size, subsample


class _Options(NamedTuple):
    trim: Scalar
    max_ratio: Scalar
    max_iter: Array
    standardize: Bool[Array, ""]


def _trimming(problem: Problem, x: Cells) -> tclust.Trimming:
    options = problem.options
    return tclust.trimming(x, ~jnp.isnan(x).any(1), options.trim, options.max_ratio, problem.floor)


@dataclasses.dataclass(frozen=True)
class _Tclust(Method):
    n_components: int
    n_init: int
    n_stages = 1

    def begin(self, key: PRNGKeyArray, x: Cells, options: _Options) -> Problem:
        x, p = lax.stop_gradient(x), x.shape[1]
        problem = pose(x, working_units(*median_and_spread(x), options.standardize), self.n_components, options)
        # A row with a wild cell is trimmed from the outset, like an incomplete one.
        complete = tame(problem.table, problem.units).all(1)
        usable = jnp.where(complete[:, None], problem.table.x, jnp.nan)
        for_pilot, for_search = jax.random.split(key)
        table = dataclasses.replace(problem.table, x=usable, present=complete)
        pilot = subsample(jax.random.uniform(for_pilot, (pilot_size(p),), jnp.float32), table)[0]
        best = tclust.search(
            for_search, _trimming(problem, pilot), self.n_components, self.n_init, min(self.n_init, 32), 20
        )
        valid = problem.valid & (complete.sum() >= check.fewest_rows(p, self.n_components))
        return problem._replace(valid=valid, starts=(_trimming(problem, usable), best))

    def blank(self, problem: Problem) -> Iterate:
        best = problem.starts[1]
        return fresh(best.params, problem.table.observed, best)

    def enter(self, problem: Problem, run: Run, stage: Array) -> Iterate:
        return run.current

    def step(self, problem: Problem, state: Iterate, stage: Array) -> Step:
        clusters = tclust.concentrate(problem.starts[0], state.held)
        counts = clusters.params.weights * problem.starts[0].n_kept
        settled = clusters.objective <= state.recent[1]
        return Step(clusters.params, state.reliable, clusters, clusters.objective, counts, settled)

    def finish(self, problem: Problem, x: Cells, run: Run) -> Fit:
        x, state, units = lax.stop_gradient(x), run.current, problem.units
        members, objective = tclust.assign(problem.starts[0], state.held)
        fields = report(x, problem.table, units, state.params, tame(problem.table, units), by_label=True)[0]
        kept = members.any(0)
        reliable = jnp.broadcast_to(kept[:, None], x.shape)
        fields |= {"reliable": reliable, "labels": jnp.where(kept, members.argmax(0), -1).astype(jnp.int32)}
        jacobian = problem.starts[0].n_kept * jnp.log(units.scale).sum()
        valid = problem.valid & (state.params.weights > 0).all()
        failure = jnp.where(problem.valid, Status.EMPTY_COMPONENT, Status.INVALID_INPUT)
        return Fit(
            params=units.to_data(state.params),
            penalty=jnp.zeros_like(x),
            shrinkage=jnp.zeros_like(objective),
            objective=objective - jacobian,
            history=record(state.history, state.n_iter - 1, objective) - jacobian,
            n_iter=state.n_iter,
            status=jnp.where(valid, state.status, failure).astype(jnp.int32),
            **fields,
        )


@fit_function
def fit_tclust(
    key: PRNGKeyArray,
    x: Float[ArrayLike, "n p"],
    n_components: int,
    trim: ArrayLike = 0.05,
    *,
    max_ratio: ArrayLike = 12.0,
    standardize: bool = False,
    n_init: int = 500,
    max_iter: ArrayLike = 100,
) -> Job:
    """Cluster the rows of `x` by TCLUST, trimming the least likely share `trim` of them.

    Trimmed rows, and rows with a missing or infinite cell, get label -1 and no reliable cell; their
    `responsibilities` still say where they would belong. `objective` is the sum over kept rows of log weight
    plus log-density. The result has no derivative.
    """
    table, g = check.table_and_components(x, n_components)
    numbers = check.numbers_as(table.dtype, trim=trim, max_ratio=max_ratio, max_iter=max_iter)
    options = _Options(standardize=check.switch("standardize", standardize), **numbers)
    return Job(_Tclust(g, check.whole_number("n_init", n_init)), check.as_key(key), table, options)
