"""TCLUST as a method of its own: it trims whole rows, not cells."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.core.implicit import without_derivative
from cellgmm_jax.core.types import Cells, Data, Fit, Scalar, Status
from cellgmm_jax.engine import options as check
from cellgmm_jax.engine.driver import Job, run
from cellgmm_jax.engine.loop import record
from cellgmm_jax.engine.memory import fit_numbers
from cellgmm_jax.engine.method import Iterate, Method, Problem, Run, Step, fresh
from cellgmm_jax.engine.problem import pose, within_reach
from cellgmm_jax.engine.results import report
from cellgmm_jax.starts import tclust
from cellgmm_jax.starts.scales import median_and_spread, working_units
from cellgmm_jax.starts.subsample import pilot_size, subsample
from cellgmm_jax.starts.ties import least_eigenvalue


class _Options(NamedTuple):
    trim: Scalar
    max_ratio: Scalar
    max_iter: Array
    standardize: Bool[Array, ""]


class _Setup(NamedTuple):
    trimming: tclust.Trimming
    start: tclust.Clusters


_Problem = Problem[_Options, _Setup]


@dataclasses.dataclass(frozen=True)
class _Tclust(Method[_Options, _Setup, tclust.Clusters]):
    n_components: int
    n_init: int

    def numbers_held(self, n: int, p: int) -> int:
        g = self.n_components
        for_search = tclust.numbers_held(min(n, pilot_size(p)), p, g, self.n_init)
        return fit_numbers(n, p, g, for_search, tclust.numbers_held(n, p, g, 1))

    def begin(self, key: PRNGKeyArray, data: Data, options: _Options) -> _Problem:
        x, p = data.x, data.x.shape[1]
        problem = pose(data, working_units(*median_and_spread(x), options.standardize), self.n_components, options)
        # A row with a wild cell is trimmed from the outset, like an incomplete one.
        complete = within_reach(problem.table, problem.units).all(1)
        usable = jnp.where(complete[:, None], problem.table.x, jnp.nan)
        for_pilot, for_search = jax.random.split(key)
        table = problem.table.replace(x=usable, present=complete)
        pilot = subsample(jax.random.uniform(for_pilot, (pilot_size(p),), jnp.float32), table).table.x
        floor = least_eigenvalue(problem.table)

        def trimming(rows: Cells) -> tclust.Trimming:
            return tclust.trimming(rows, ~jnp.isnan(rows).any(1), options.trim, options.max_ratio, floor)

        best = tclust.search(for_search, trimming(pilot), self.n_components, self.n_init, min(self.n_init, 32), 20)
        valid = problem.valid & (complete.sum() >= check.fewest_rows(p, self.n_components))
        return problem._replace(valid=valid, setup=_Setup(trimming=trimming(usable), start=best))

    def blank(self, problem: _Problem) -> Iterate[tclust.Clusters]:
        best = problem.setup.start
        return fresh(best.params, problem.table.observed, best)

    def step(self, problem: _Problem, state: Iterate[tclust.Clusters], stage: Array) -> Step[tclust.Clusters]:
        clusters = tclust.concentrate(problem.setup.trimming, state.carry)
        counts = clusters.params.weights * problem.setup.trimming.n_kept
        still = clusters.objective <= state.recent[1]
        return Step(
            params=clusters.params,
            reliable=state.reliable,
            carry=clusters,
            objective=clusters.objective,
            counts=counts,
            converged=still,
        )

    def finish(self, problem: _Problem, data: Data, run: Run[tclust.Clusters]) -> Fit:
        x, state, units = data.x, run.current, problem.units
        assigned, objective = tclust.assign(problem.setup.trimming, state.carry)
        usable = within_reach(problem.table, units)
        fields = report(x, problem.table, units, state.params, usable, by_label=True)[0]._asdict()
        kept = assigned.any(0)
        reliable = jnp.broadcast_to(kept[:, None], x.shape)
        fields |= {"reliable": reliable, "labels": jnp.where(kept, assigned.argmax(0), -1).astype(jnp.int32)}
        jacobian = problem.setup.trimming.n_kept * jnp.log(units.scale).sum()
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


@with_standard_settings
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
) -> Fit:
    """Cluster the rows of `x` by TCLUST, trimming the least likely share `trim` of them.

    Trimmed rows, and rows with a missing or infinite cell, get label -1 and no reliable cell; their
    `responsibilities` still say where they would belong. `objective` is the sum over kept rows of log weight
    plus log-density. Asking for its derivative raises.
    """
    table, g = check.table_and_components(x, n_components)
    numbers = check.numbers_as(table.dtype, trim=trim, max_ratio=max_ratio, max_iter=max_iter)
    options = _Options(standardize=check.switch("standardize", standardize), **numbers)
    data, options = without_derivative("fit_tclust", (Data(table), options))
    method = _Tclust(n_components=g, n_init=check.whole_number("n_init", n_init))
    return run(Job(method=method, key=check.as_key(key), data=data, options=options))
