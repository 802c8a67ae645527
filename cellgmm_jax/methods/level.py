"""The refined method at a numeric `alpha`: equation 12 of Zaccaria et al. flags about that share of the clean cells.

Every stage begins from parameters alone: it prices the flags and chooses each row's mask afresh, then alternates
flagging and an update. `schedule` lists the stages.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from cellgmm_jax.backend.reductions import diagonals
from cellgmm_jax.backend.sharding import Axis
from cellgmm_jax.backend.trees import choose, take
from cellgmm_jax.core.components import invert, prepare
from cellgmm_jax.core.evidence import neutral_charge, total_penalty
from cellgmm_jax.core.flagging import flip_within_budget
from cellgmm_jax.core.search import search_at_level
from cellgmm_jax.core.settings import LEVEL
from cellgmm_jax.core.shrinkage import common_covariance, log_prior, revised_shrinkage
from cellgmm_jax.core.types import Cells, Columns, Data, Fit, Params, Scalar, Table
from cellgmm_jax.core.updates import Regularization
from cellgmm_jax.engine.loop import after_opening
from cellgmm_jax.engine.memory import fit_numbers
from cellgmm_jax.engine.method import Iterate, Method, Problem, Run, Step, fresh
from cellgmm_jax.engine.results import conclude
from cellgmm_jax.engine.update import EM, Flagged, Update
from cellgmm_jax.methods import refined
from cellgmm_jax.methods.refined import RefinedOptions
from cellgmm_jax.starts import kmedians, ties
from cellgmm_jax.starts.subsample import Pilot, pilot_size

_LAST, _BEST = -1, -2


class Stage(NamedTuple):
    origin: int | Array  # of its parameters: the number of a start, or the _LAST or _BEST stage
    iterations: int | Array  # at most
    on_pilot: bool | Array = True
    competes: bool | Array = False
    final: bool | Array = False  # runs to `tol` and `max_iter`


def schedule(n_starts: int) -> tuple[Stage, ...]:
    """With no starts, for given parameters. Equation 12 depends on the covariances, so a start is judged once reset."""
    trial = Stage(origin=_LAST, iterations=LEVEL.trial_iterations, competes=True)
    return (
        *(
            stage
            for start in range(n_starts)
            for stage in (Stage(origin=start, iterations=LEVEL.trial_iterations), trial)
        ),
        Stage(origin=_BEST, iterations=LEVEL.warm_up_iterations, on_pilot=n_starts > 0),
        Stage(origin=_LAST, iterations=LEVEL.warm_up_iterations, on_pilot=False),
        Stage(origin=_LAST, iterations=LEVEL.warm_up_iterations, on_pilot=False, final=True),
    )


class Tuning(NamedTuple):
    shrinkage: Scalar
    freedom: Scalar | None


class Setup(NamedTuple):
    starts: Params  # stacked
    tuning: Tuning
    spread: Columns  # of each column, for the one charge under which the starts are compared
    floor: Scalar
    pilot: Pilot
    key: PRNGKeyArray

    @property
    def start(self) -> Params:
        return take(self.starts, 0)


class Carry(NamedTuple):
    tuning: Tuning
    memory: PyTree  # the update's own
    penalty: Cells


LevelProblem = Problem[RefinedOptions, Setup]


@dataclasses.dataclass(frozen=True)
class Level(Method[RefinedOptions, Setup, Carry]):
    slots: int  # components, spare ones included, so that one compilation serves any smaller number
    n_starts: int  # 0 when the start is given
    stages: tuple[Stage, ...]
    # Stages to run first, on a copy of the pilot: in a long or spread table they must not touch the other rows.
    apart: tuple[Stage, ...] = ()
    update: Update = EM()
    estimates_freedom: bool = False
    axis: Axis = None

    @property
    def n_stages(self) -> int:
        return len(self.stages)

    def numbers_held(self, n: int, p: int) -> int:
        for_starts = kmedians.numbers_held(min(n, pilot_size(p)), p, self.slots, self.n_starts)
        return fit_numbers(n, p, self.slots, for_starts, self.update.numbers_held(n, p, self.slots))

    def with_update(self, update: Update) -> "Level":
        """EM still tries the starts, and `update` takes over from the best."""
        stages = schedule(0)
        return dataclasses.replace(self, stages=stages, apart=schedule(self.n_starts)[: -len(stages)], update=update)

    def begin(self, key: PRNGKeyArray, data: Data, options: RefinedOptions) -> LevelProblem:
        problem = refined.pose_robustly(data, options, self.axis)
        fixed = jax.lax.stop_gradient(problem)
        pilot, seeds = refined.draw_pilot(key, fixed, self.slots, self.n_starts)
        units, options = fixed.units, fixed.options
        if options.start is None:
            scaled = pilot.table.replace(x=pilot.table.x / units.spread)
            eligible = kmedians.eligibility(scaled, self.slots, options.n_components)
            found = kmedians.best_starts(seeds, scaled, eligible, self.n_starts, diagonal=False)
            starts = jax.vmap(units.from_spreads)(found.params)
        else:
            starts = take(units.to_working(options.start), None)
        tuning = Tuning(
            shrinkage=jnp.zeros_like(options.tol), freedom=refined.first_freedom(options, self.estimates_freedom)
        )
        # Clusters that have taken in outliers flag few cells, and would win under too high a charge.
        spread = jnp.sqrt(diagonals(starts.covariances[0]).max(0))
        setup = Setup(
            starts=starts, tuning=tuning, spread=spread, floor=ties.least_eigenvalue(fixed.table), pilot=pilot, key=key
        )
        return refined.with_budgets(problem._replace(setup=setup))

    @property
    def opening(self) -> "Level | None":
        if not self.apart:
            return None
        return dataclasses.replace(self, stages=self.apart, apart=(), update=EM(), axis=None)

    def for_opening(self, problem: LevelProblem) -> LevelProblem:
        pilot = problem.setup.pilot._replace(places=jnp.arange(len(problem.setup.pilot.places)))
        return problem._replace(table=pilot.table, setup=problem.setup._replace(pilot=pilot))

    def take_over(self, problem: LevelProblem, run: Run[Carry]) -> LevelProblem:
        state = run.best if self.apart[-1].competes else run.current
        return problem._replace(
            setup=problem.setup._replace(starts=take(state.params, None), tuning=state.carry.tuning)
        )

    def _stage(self, number: Array) -> Stage:
        return jax.tree.map(lambda *column: jnp.asarray(np.array(column))[number], *self.stages)

    def _table(self, problem: LevelProblem, stage: Stage) -> Table:
        if not any(each.on_pilot for each in self.stages):
            return problem.table
        return refined.pilot_in_place(problem.table, problem.setup.pilot, jnp.asarray(stage.on_pilot))

    def _regularization(self, problem: LevelProblem, tuning: Tuning) -> Regularization:
        return Regularization(
            max_ratio=problem.options.max_ratio, floor=problem.setup.floor, shrinkage=tuning.shrinkage
        )

    def blank(self, problem: LevelProblem) -> Iterate[Carry]:
        x, setup = problem.table.x, problem.setup
        carry = Carry(tuning=setup.tuning, memory=self.update.begin(setup.start, None), penalty=jnp.zeros_like(x))
        return fresh(setup.start, jnp.zeros(x.shape, bool), carry)

    def enter(self, problem: LevelProblem, run: Run[Carry]) -> Iterate[Carry]:
        setup, options, stage = problem.setup, problem.options, self._stage(run.stage)
        table = self._table(problem, stage)
        best, last = ((state.params, state.carry.tuning) for state in (run.best, run.current))
        new = take(setup.starts, jnp.maximum(stage.origin, 0)), setup.tuning
        params, tuning = choose(stage.origin == _BEST, best, choose(stage.origin == _LAST, last, new))
        estimated = revised_shrinkage(
            common_covariance(params), params.weights * table.count(table.present), tuning.shrinkage
        )
        tuning = tuning._replace(shrinkage=jnp.where(options.estimates_shrinkage, estimated, options.shrinkage))
        reliable, penalty = search_at_level(table, prepare(params, tuning.freedom), jnp.asarray(options.alpha))
        return fresh(
            params,
            reliable,
            Carry(tuning=tuning, memory=self.update.begin(params, run.current.carry.memory), penalty=penalty),
        )

    def max_iter(self, problem: LevelProblem, stage: Array) -> Array:
        planned, most = self._stage(stage), problem.options.max_iter
        return jnp.where(planned.final, most, jnp.minimum(most, planned.iterations))

    def step(self, problem: LevelProblem, state: Iterate[Carry], stage: Array) -> Step[Carry]:
        planned, params, carry, tuning = self._stage(stage), state.params, state.carry, state.carry.tuning
        table, inverted = self._table(problem, planned), invert(params.covariances)
        components, common = prepare(params, tuning.freedom, inverted), common_covariance(params, inverted)
        reliable, _, moments = flip_within_budget(table, components, state.reliable, carry.penalty, state.has_ended)
        penalties = total_penalty(table, reliable, carry.penalty)
        objective = moments.log_likelihood - penalties + log_prior(common, tuning.shrinkage)
        tol = jnp.where(planned.final, problem.options.tol, LEVEL.loose_tolerance)
        regularization = self._regularization(problem, tuning)
        flagged = Flagged(
            table=table,
            reliable=reliable,
            moments=moments,
            objective=objective,
            regularization=regularization,
            freedom=tuning.freedom,
            tol=tol,
            common=common,
        )
        updated = self.update(problem, state, flagged, carry.memory)
        if self.estimates_freedom:
            tuning = tuning._replace(freedom=choose(planned.final, tuning.freedom, refined.likeliest_freedom(moments)))
        return updated.as_step(flagged, carry._replace(tuning=tuning, memory=updated.memory))

    def score(self, problem: LevelProblem, state: Iterate[Carry], stage: Array) -> Scalar:
        planned = self._stage(stage)
        refund = state.carry.penalty - neutral_charge(problem.setup.spread, jnp.asarray(problem.options.alpha))
        score = state.recent[1] + total_penalty(self._table(problem, planned), state.reliable, refund)
        return jnp.where(planned.competes, score, -jnp.inf)

    def remember(self, state: Iterate[Carry]) -> Iterate[Carry]:
        """No rows: the next stage begins from parameters alone."""
        return state._replace(
            reliable=state.reliable[:0],
            carry=Carry(tuning=state.carry.tuning, memory=None, penalty=state.carry.penalty[:0]),
        )

    def finish(self, problem: LevelProblem, data: Data, run: Run[Carry]) -> Fit:
        state, tuning = run.current, run.current.carry.tuning
        regularization = self._regularization(problem, tuning)
        return self.update.conclude(
            conclude(problem, data.x, state, state.carry.penalty, regularization, freedom=tuning.freedom)
        )


def robust_start(key: PRNGKeyArray, x: Cells, n_components: int, n_starts: int) -> Params:
    """For other methods: this one's fit of the pilot at alpha = 0.01 and a loose tolerance, in standardised units."""
    alpha, min_reliable, max_ratio, tol = jnp.array([0.01, 0.75, 1e4, LEVEL.loose_tolerance], x.dtype)
    options = RefinedOptions(
        n_components=jnp.int32(n_components),
        alpha=alpha,
        min_reliable=min_reliable,
        max_ratio=max_ratio,
        standardize=jnp.bool_(True),
        max_iter=jnp.int32(LEVEL.warm_up_iterations),
        tol=tol,
        shrinkage=jnp.zeros_like(tol),
    )
    method = Level(slots=n_components, n_starts=n_starts, stages=(), apart=schedule(n_starts))
    return after_opening(method, method.begin(key, Data(x), options)).setup.start
