"""cellGMM as Zaccaria et al. publish it, unpenalized and penalized."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.trees import choose, take
from cellgmm_jax.core.acceleration import Trail, first_trail
from cellgmm_jax.core.column_flagging import Costs, budget_rule
from cellgmm_jax.core.components import Components, prepare
from cellgmm_jax.core.convergence import aitken_converged, settled
from cellgmm_jax.core.evidence import component_penalties, mixture_surprise, total_penalty, weighted_surprise
from cellgmm_jax.core.expectation import expect
from cellgmm_jax.core.kernel import Conditional
from cellgmm_jax.core.search import search_at_level
from cellgmm_jax.core.tiles import Rows
from cellgmm_jax.core.types import Cells, Data, Fit, Mask, Params, Scalar
from cellgmm_jax.core.updates import Regularization
from cellgmm_jax.engine.memory import fit_numbers
from cellgmm_jax.engine.method import Iterate, Method, Problem, Run, Step, fresh, is_sound
from cellgmm_jax.engine.options import in_range
from cellgmm_jax.engine.problem import budgeted, pose, within_reach
from cellgmm_jax.engine.results import conclude
from cellgmm_jax.methods import iteration
from cellgmm_jax.starts import tclust
from cellgmm_jax.starts.scales import median_and_spread, working_units
from cellgmm_jax.starts.subsample import pilot_size, subsample
from cellgmm_jax.starts.tclust_start import Effort, Trims, fits_at_once, initial_mask, initial_params
from cellgmm_jax.starts.ties import least_eigenvalue

_MOST_CELLS_AT_ONCE = 2**22  # of the starts that run side by side, counted under every component
_NOT_SOUGHT: Any = None  # when the user gives the start


class PublishedOptions(NamedTuple):
    alpha: Scalar
    min_reliable: Scalar
    max_ratio: Scalar
    standardize: Bool[Array, ""]
    max_iter: Array
    tol: Scalar
    trims: Trims
    derives_penalty: Bool[Array, ""]  # by equation 12; traced, so that the two methods share their code
    penalty: Cells | None  # the user's, in place of equation 12
    start: Params | None
    start_mask: Mask | None


class _Setup(NamedTuple):
    mask: Mask  # that the starts share
    floor: Scalar
    pilot: Cells = _NOT_SOUGHT  # the rows in which starts are sought, NaN where the mask flags them
    keys: PRNGKeyArray = _NOT_SOUGHT  # one for each start


_Problem = Problem[PublishedOptions, _Setup]


class _Carry(NamedTuple):
    costs: Costs
    start: Array  # which one the stage began at
    trail: Trail


def _regularization(problem: _Problem) -> Regularization:
    return Regularization(max_ratio=problem.options.max_ratio, floor=problem.setup.floor)


@dataclasses.dataclass(frozen=True)
class Published(Method[PublishedOptions, _Setup, _Carry]):
    """One stage for each start. Equation 12 needs an unpenalized fit, so it adds a stage from the best start."""

    n_components: int
    n_starts: int
    effort: Effort

    @property
    def n_stages(self) -> int:
        return self.n_starts + 1

    @property
    def n_starts_to_find(self) -> int:
        return self.n_starts

    def stages_at_once(self, n: int, p: int) -> int:
        is_small = self.n_starts * self.n_components * n * p <= _MOST_CELLS_AT_ONCE
        return self.n_starts if is_small else 1

    def cost(self, n: int, p: int) -> int:
        return 100 * n * p * p

    def numbers_held(self, n: int, p: int) -> int:
        rows, g, effort = min(n, pilot_size(p)), self.n_components, self.effort
        one_tclust = tclust.numbers_held(rows, max(effort.subset_size, 2), g, effort.n_tclust_starts)
        for_centres = 2 * effort.n_subsets * g * p * (p + effort.n_centre_starts)
        at_once = self.stages_at_once(n, p) if paths.on_accelerator() else 1  # a CPU's batch takes them in turn
        for_stages = at_once * fit_numbers(n, p, g)
        return max(for_stages, fit_numbers(n, p, g, fits_at_once(rows, g, effort) * one_tclust, for_centres))

    def begin(self, key: PRNGKeyArray, data: Data, options: PublishedOptions) -> _Problem:
        units = working_units(*median_and_spread(data.x), options.standardize)
        problem = pose(data, units, self.n_components, options)
        table = budgeted(problem.table, units, options.min_reliable, of_rows=True)
        problem = problem._replace(table=table, valid=problem.valid & in_range(options.trims))
        floor = least_eigenvalue(table)
        return problem._replace(setup=self._first_flags(key, lax.stop_gradient(problem), floor))

    def _start_settings(self, options: PublishedOptions, floor: Scalar) -> tuple[int, Trims, Regularization, Effort]:
        return self.n_components, options.trims, Regularization(max_ratio=options.max_ratio, floor=floor), self.effort

    def _first_flags(self, key: PRNGKeyArray, problem: _Problem, floor: Scalar) -> _Setup:
        table, options, usable = problem.table, problem.options, within_reach(problem.table, problem.units)
        if options.start is not None:
            params = problem.units.to_working(options.start)
            mask = (
                search_at_level(table, prepare(params), options.alpha)[0]
                if options.start_mask is None
                else options.start_mask
            )
            return _Setup(mask=mask & usable, floor=floor)
        keys = jax.random.split(key, 2 + self.n_starts)
        uniforms = jax.random.uniform(keys[0], (pilot_size(table.x.shape[1]),), jnp.float32)

        def pilot(mask: Mask) -> Cells:
            return subsample(uniforms, table.replace(x=jnp.where(mask, table.x, jnp.nan))).table.x

        settings = self._start_settings(options, floor)
        mask = initial_mask(keys[1], jnp.where(usable, table.x, jnp.nan), pilot(usable), *settings)
        return _Setup(mask=mask, floor=floor, pilot=pilot(mask), keys=keys[2:])

    def find_start(self, problem: _Problem, index: Array) -> Params:
        options, setup = problem.options, problem.setup
        if options.start is not None:
            return problem.units.to_working(options.start)
        return initial_params(take(setup.keys, index), setup.pilot, *self._start_settings(options, setup.floor))

    def _is_penalized(self, problem: _Problem, stage: Array) -> Array:
        return (stage == self.n_starts) | (problem.options.penalty is not None)

    def blank(self, problem: _Problem) -> Iterate[_Carry]:
        params, x = take(problem.starts, 0), problem.table.x
        costs = Costs(penalty=jnp.zeros_like(x), weights=jnp.tile(params.weights, (len(x), 1)))
        return fresh(params, problem.setup.mask, _Carry(costs=costs, start=jnp.int32(0), trail=first_trail(params)))

    def enter(self, problem: _Problem, run: Run[_Carry]) -> Iterate[_Carry]:
        stage = run.stage
        options, best, derives = problem.options, run.best, stage == self.n_starts
        start = jnp.where(derives, best.carry.start, stage)
        params, mask = take(problem.starts, start), problem.setup.mask
        given = (0 if options.penalty is None else options.penalty) - jnp.log(problem.units.scale)
        derived = jnp.asarray(best.carry.costs.weights) @ component_penalties(prepare(best.params), options.alpha)
        costs = Costs(
            penalty=jnp.where(derives, derived, given), weights=expect(problem.table, prepare(params), mask)[1]
        )
        return fresh(params, mask, _Carry(costs=costs, start=start, trail=first_trail(params)))

    def step(self, problem: _Problem, state: Iterate[_Carry], stage: Array) -> Step[_Carry]:
        table, costs, penalized = problem.table, state.carry.costs, self._is_penalized(problem, stage)

        def statistic(*tile: Components | Rows | Conditional) -> Array:
            return lax.cond(penalized, weighted_surprise, mixture_surprise, *tile)

        rule = budget_rule(table, keeps_fewest=~penalized)
        found = iteration.flag_and_expect(
            table, prepare(state.params), state, state.carry.trail, statistic, costs, rule
        )
        objective = found.trail.objective - total_penalty(table, found.reliable, costs.penalty)
        tol, max_iter = problem.options.tol, problem.options.max_iter
        level = found.is_accepted & aitken_converged(state.recent, objective, tol, found.counts.sum(), table.x.shape[1])
        may_leap = found.is_settled & ~level
        params, trail = iteration.update(state, found.trail, _regularization(problem), max_iter, may_leap)
        costs = costs._replace(weights=choose(found.is_accepted, found.responsibilities, costs.weights))
        return Step(
            params=params,
            reliable=found.reliable,
            carry=state.carry._replace(costs=costs, trail=trail),
            objective=objective,
            counts=found.counts,
            converged=level & settled(state.params, params, tol),
        )

    def score(self, problem: _Problem, state: Iterate[_Carry], stage: Array) -> Scalar:
        return jnp.where(stage == self.n_starts, -jnp.inf, state.recent[1])

    def following(self, problem: _Problem, stage: Array) -> Array:
        return jnp.where((stage + 1 == self.n_starts) & ~problem.options.derives_penalty, self.n_stages, stage + 1)

    def finish(self, problem: _Problem, data: Data, run: Run[_Carry]) -> Fit:
        # A penalty derived from a failed fit means nothing, so that failure is the result.
        state = choose(problem.options.derives_penalty & is_sound(run.best.status), run.current, run.best)
        return conclude(problem, data.x, state, state.carry.costs.penalty, _regularization(problem), by_label=True)
