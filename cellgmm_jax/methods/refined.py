"""The default method: cellGMM's penalized likelihood (Zaccaria et al., equation 9), by a better search.

Every stage begins from parameters alone: it chooses each row's mask afresh and sets the penalty by equation
12, then alternates flagging and EM. Each start gets two short stages on a pilot sample. The best gets a third
there and two on the whole table, the last to full tolerance. `docs/methods.md` gives the reasons.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from cellgmm_jax.core.evidence import mixture_surprise, neutral_charge, total_penalty
from cellgmm_jax.core.flagging import Costs, budget_rule, flag
from cellgmm_jax.core.loop import Iterate, Run, Step, aitken_converged, fresh, run_stages, settled
from cellgmm_jax.core.reductions import diagonals
from cellgmm_jax.core.search import reassign
from cellgmm_jax.core.types import Axis, Cells, Fit, Params, Scalar, Table, choose, member, unbudgeted
from cellgmm_jax.core.updates import Regularity, em_update, log_prior, revised_shrinkage
from cellgmm_jax.methods.job import Method, Problem, budgeted, conclude, pose
from cellgmm_jax.starts.kmedians import draw_uniforms, kmedians_starts
from cellgmm_jax.starts.scales import median_and_spread, working_units
from cellgmm_jax.starts.subsample import pilot_size, subsample

_STAGES_PER_START = 2
_FINAL_STAGES = 3
_TRIAL_ITERATIONS, _WARM_UP_ITERATIONS = 6, 20
_LOOSE_TOLERANCE = 0.01
_FLIPS = 3  # of a row in one iteration; with fewer, a long table waits on its few rows that need many
# Up to this length the pilot's rows stay where they are, which saves compiling the loop for a second shape.
_LONGEST_IN_PLACE = 32768

quick_surprise = functools.partial(mixture_surprise, dtype=jnp.float32)


class RefinedOptions(NamedTuple):
    n_components: ArrayLike
    alpha: Scalar
    min_reliable: Scalar
    max_ratio: Scalar
    shrinkage: Scalar | None  # None to estimate it
    standardize: Bool[Array, ""]
    max_iter: Array
    tol: Scalar
    start: Params | None


class _Starts(NamedTuple):
    params: Params  # stacked
    shrinkage: Scalar
    pilot: Bool[Array, "n"]
    pilot_quota: Array
    key: PRNGKeyArray | None = None  # for a subclass that draws as it goes


class _Held(NamedTuple):
    penalty: Cells
    shrinkage: Scalar
    memory: Any = None  # what a subclass carries from stage to stage


@dataclasses.dataclass(frozen=True)
class Refined(Method):
    slots: int  # components, spare ones included, so that one compilation serves any smaller number
    n_starts: int  # 0 when the start is given
    n_final: int = _FINAL_STAGES
    axis: Axis = None

    @property
    def n_stages(self) -> int:
        return self._n_trials + self.n_final

    @property
    def _n_trials(self) -> int:
        return self.n_starts * _STAGES_PER_START

    def for_rows(self, n: int) -> "Method":
        in_place = n <= _LONGEST_IN_PLACE and self.axis is None
        if in_place or not self.n_starts:
            return self
        return _AfterPilot(self.slots, 0, self.n_final - 1, self.axis, self.n_starts)

    def begin(self, key: PRNGKeyArray, x: Cells, options: RefinedOptions) -> Problem:
        return self._pose(key, x, options, self.n_starts)[0]

    def _pose(self, key: Any, x: Cells, options: RefinedOptions, n_starts: int) -> tuple[Problem, Cells]:
        """The problem, and the pilot's rows."""
        units = working_units(*median_and_spread(x, self.axis), options.standardize)
        problem = pose(x, units, options.n_components, options, self.axis)
        table = budgeted(problem.table, units, options.min_reliable)
        for_seeds, for_pilot = draw_uniforms(key, self.slots, n_starts, pilot_size(x.shape[1]))
        frozen, units = lax.stop_gradient((table, units))
        rows, pilot = subsample(for_pilot, frozen)
        if options.start is None:
            scaled = units._replace(location=jnp.zeros_like(units.scale), scale=units.spread)
            used = jnp.arange(self.slots) < options.n_components
            params = jax.vmap(scaled.to_data)(kmedians_starts(for_seeds, rows / units.spread, used, n_starts))
        else:
            params = member(units.to_working(options.start), None)
        quota = budgeted(dataclasses.replace(frozen, present=pilot), units, options.min_reliable).quota
        shrinkage = jnp.zeros((), x.dtype)
        return problem._replace(table=table, starts=_Starts(params, shrinkage, pilot, quota)), rows

    def _table(self, problem: Problem, stage: Array) -> Table:
        table, starts = problem.table, problem.starts
        on_pilot = stage < self._n_trials + (self.n_starts > 0)
        present, quota = choose(on_pilot, (starts.pilot, starts.pilot_quota), (table.present, table.quota))
        return Table(table.x, present, quota, table.axis)

    def _regularity(self, problem: Problem, held: _Held) -> Regularity:
        return Regularity(problem.options.max_ratio, problem.floor, held.shrinkage)

    def blank(self, problem: Problem) -> Iterate:
        held = _Held(jnp.zeros_like(problem.table.x), problem.starts.shrinkage)
        return fresh(member(problem.starts.params, 0), jnp.zeros(held.penalty.shape, bool), held)

    def enter(self, problem: Problem, run: Run, stage: Array) -> Iterate:
        starts, options = problem.starts, problem.options
        table = self._table(problem, stage)
        best, last = ((state.params, state.held.shrinkage) for state in (run.best, run.current))
        new = member(starts.params, stage // _STAGES_PER_START), starts.shrinkage
        is_new = (stage < self._n_trials) & (stage % _STAGES_PER_START == 0)
        params, shrinkage = choose(is_new, new, choose(stage == self._n_trials, best, last))
        if options.shrinkage is None:
            shrinkage = revised_shrinkage(params, table.count(table.present), shrinkage)
        else:
            shrinkage = options.shrinkage
        reliable, penalty = reassign(table, params, options.alpha)
        return fresh(params, reliable, _Held(penalty, shrinkage, run.current.held.memory))

    def max_iter(self, problem: Problem, stage: Array) -> Array:
        most = problem.options.max_iter
        short = jnp.where(stage < self._n_trials, _TRIAL_ITERATIONS, _WARM_UP_ITERATIONS)
        return jnp.where(self._is_last(stage), most, jnp.minimum(most, short))

    def _is_last(self, stage: Array) -> Array:
        return (stage == self.n_stages - 1) & (self.n_final > 1)

    def step(self, problem: Problem, state: Iterate, stage: Array) -> Step:
        table, params, held = self._table(problem, stage), state.params, state.held
        costs = Costs(held.penalty)
        reliable, moments, _ = flag(
            table, params, state.reliable, quick_surprise, costs, budget_rule(table), flips=_FLIPS
        )
        objective = (
            moments.log_likelihood - total_penalty(table, reliable, held.penalty) + log_prior(params, held.shrinkage)
        )
        tol = jnp.where(self._is_last(stage), problem.options.tol, _LOOSE_TOLERANCE)
        updated = em_update(params, moments, self._regularity(problem, held))
        return Step(
            updated,
            reliable,
            held,
            objective,
            moments.counts,
            aitken_converged(state.recent, objective, tol, moments.counts.sum()) & settled(params, updated, tol),
        )

    def remember(self, state: Iterate) -> Iterate:
        """No rows: the next stage begins from parameters alone."""
        return state._replace(reliable=state.reliable[:0], held=_Held(state.held.penalty[:0], state.held.shrinkage))

    def score(self, problem: Problem, state: Iterate, stage: Array) -> Scalar:
        """The objective with one charge for a flag in place of the start's own penalty."""
        # Clusters that have taken in outliers flag few cells, and would win under too high a charge.
        within = jnp.sqrt(diagonals(problem.starts.params.covariances[0]).max(0))
        charge = neutral_charge(within, problem.options.alpha)
        refund = total_penalty(self._table(problem, stage), state.reliable, state.held.penalty - charge)
        competes = (stage < self._n_trials) & (stage % _STAGES_PER_START == _STAGES_PER_START - 1)
        return jnp.where(competes, state.recent[1] + refund, -jnp.inf)

    def finish(self, problem: Problem, x: Cells, run: Run) -> Fit:
        held = run.current.held
        return conclude(problem, x, run.current, held.penalty, self._regularity(problem, held))

    def _pilot_run(self, key: Any, x: Cells, options: RefinedOptions, stages: "Refined") -> tuple[Problem, Run]:
        """The problem, and a run of `stages` on a separate copy of its pilot."""
        problem, rows = self._pose(key, x, options, stages.n_starts)
        pilot = dataclasses.replace(unbudgeted(rows), quota=problem.starts.pilot_quota)
        trial = problem._replace(table=pilot, starts=problem.starts._replace(pilot=pilot.present))
        return problem, run_stages(stages, lax.stop_gradient(trial))

    def best_start(self, key: PRNGKeyArray | None, x: Cells, options: RefinedOptions, n_starts: int) -> Problem:
        """The problem with one start: the best of `n_starts`, after the stages that this method leaves out."""
        n_left_out = _FINAL_STAGES - self.n_final
        problem, run = self._pilot_run(key, x, options, Refined(self.slots, n_starts, n_left_out))
        state = run.current if n_left_out else run.best
        starts = problem.starts._replace(params=member(state.params, None), shrinkage=state.held.shrinkage)
        return problem._replace(starts=starts)


@dataclasses.dataclass(frozen=True)
class _AfterPilot(Refined):
    """The same fit for a long or sharded table, where an iteration must not touch rows outside the pilot."""

    pilot_starts: int = 1

    def begin(self, key: PRNGKeyArray, x: Cells, options: RefinedOptions) -> Problem:
        return self.best_start(key, x, options, self.pilot_starts)


def robust_start(key: PRNGKeyArray, x: Cells, n_components: int, n_starts: int) -> Params:
    """For other methods: this one's fit of the pilot to a loose tolerance, in standardised units."""
    alpha, min_reliable, max_ratio, tol = jnp.array([0.01, 0.75, 1e4, _LOOSE_TOLERANCE], x.dtype)
    options = RefinedOptions(
        jnp.int32(n_components),
        alpha,
        min_reliable,
        max_ratio,
        None,
        jnp.bool_(True),
        jnp.int32(_WARM_UP_ITERATIONS),
        tol,
        None,
    )
    method = Refined(n_components, n_starts)
    return method._pilot_run(key, x, options, method)[1].current.params
