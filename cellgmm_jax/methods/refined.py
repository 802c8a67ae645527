"""The default method: cellGMM's penalized likelihood (Zaccaria et al., equation 9), by a better search.

Every stage begins from parameters alone: it prices the flags by the rule and chooses each row's mask afresh, then
alternates flagging and an update. `schedule` lists the stages, and `docs/methods.md` gives the reasons.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from cellgmm_jax.backend.loops import when
from cellgmm_jax.backend.reductions import diagonals
from cellgmm_jax.backend.sharding import Axis
from cellgmm_jax.backend.trees import choose, member
from cellgmm_jax.core.components import prepare
from cellgmm_jax.core.convergence import FINE_TOLERANCE
from cellgmm_jax.core.errors import Rates, own_profile
from cellgmm_jax.core.evidence import neutral_charge, total_penalty
from cellgmm_jax.core.flagging import flip_within_budget
from cellgmm_jax.core.rules import FIRST_RATES, LENIENCY, ErrorRule, LevelRule, Rule
from cellgmm_jax.core.tails import FREEDOMS
from cellgmm_jax.core.types import FEWEST_ROWS, Cells, Columns, Data, ErrorModel, Fit, Params, Scalar, Table
from cellgmm_jax.core.updates import Regularity, log_prior, revised_shrinkage
from cellgmm_jax.engine.loop import run_stages
from cellgmm_jax.engine.memory import kernel_numbers
from cellgmm_jax.engine.method import Iterate, Method, Problem, Run, Step, fresh
from cellgmm_jax.engine.problem import budgeted, pose
from cellgmm_jax.engine.results import conclude
from cellgmm_jax.engine.update import EM, Flagged, Update
from cellgmm_jax.starts import kmedians, ties
from cellgmm_jax.starts.scales import median_and_spread, working_units
from cellgmm_jax.starts.subsample import Pilot, pilot_size, subsample
from cellgmm_jax.starts.whitened import whitened_start

LOOSE_TOLERANCE = 0.01
_TRIAL_ITERATIONS, WARM_UP_ITERATIONS = 6, 20
_SKETCHED_STARTS = 2
# A start with a component on the outliers would often win, so flags cost less in trials, and far cells' still less.
_TRIAL_DISCOUNT, _FAR_DISCOUNT = 2.75, 0.75
_FAR = 3.0  # robust standard deviations of the column
_WHITENED_LEAD = 1.5  # for each entry of the means
_FLIPS = 3  # of a row in one iteration; with fewer, a long table waits on its few rows that need many
_FIRST_FREEDOM = 8.0
_LONG_TABLE = 16384  # beyond this many rows, stop once the gain left is a small share of the sampling noise
_NOISE_SHARE = 0.05


class Origin(enum.IntEnum):
    """Where a stage takes its parameters from."""

    START = 0
    WHITENED = 1  # a mixture with one covariance, of the rows as the last stage cleaned them
    LAST = 2
    BEST = 3


class Stage(NamedTuple):
    origin: Any
    iterations: Any  # at most
    on_pilot: Any = True
    start: Any = 0  # which one, for the stages of a start
    competes: Any = False
    final: Any = False  # runs to `tol` and `max_iter`
    in_sketch: Any = True  # a sketch is enough to compare numbers of components


def schedule(n_starts: int, by_level: bool) -> tuple[Stage, ...]:
    """The stages of a fit; with no starts, of a fit from given parameters."""
    trials = []
    origins = [Origin.START] * n_starts + [Origin.WHITENED] * (n_starts > 0 and not by_level)
    for start, origin in enumerate(origins):
        if by_level:  # equation 12 depends on the covariances, so a start is judged only after it has been reset
            trials += [
                Stage(origin, _TRIAL_ITERATIONS, start=start),
                Stage(Origin.LAST, _TRIAL_ITERATIONS, competes=True),
            ]
        else:
            in_sketch = start < _SKETCHED_STARTS or origin == Origin.WHITENED
            trials += [Stage(origin, _TRIAL_ITERATIONS, start=start, competes=True, in_sketch=in_sketch)]
    return (
        *trials,
        Stage(Origin.BEST, WARM_UP_ITERATIONS, on_pilot=n_starts > 0, in_sketch=by_level),
        Stage(Origin.LAST, WARM_UP_ITERATIONS, on_pilot=not by_level and n_starts > 0, in_sketch=by_level),
        Stage(Origin.LAST, WARM_UP_ITERATIONS, on_pilot=False, final=True),
    )


class RefinedOptions(NamedTuple):
    n_components: ArrayLike
    alpha: Scalar | None  # None for the likelihood of errors
    min_reliable: Scalar
    max_ratio: Scalar
    standardize: Bool[Array, ""]
    max_iter: Array
    tol: Scalar
    shrinkage: Scalar | None = None  # None to estimate it
    start: Params | None = None
    degrees_of_freedom: Scalar | None = None
    sketch: Bool[Array, ""] | bool = False


class Tuning(NamedTuple):
    """What is estimated between stages."""

    shrinkage: Scalar
    rates: Rates
    freedom: Scalar | None


class Setup(NamedTuple):
    starts: Params  # stacked
    tuning: Tuning
    repeats: Bool[Array, "starts"]  # which starts need no trial
    rule: Rule
    floor: Scalar
    tie_variances: Columns | None
    pilot: Pilot
    seeds: Float[Array, "tries G"]  # for the whitened start
    key: PRNGKeyArray


class Held(NamedTuple):
    tuning: Tuning
    next_rates: Rates
    to_beat: Scalar  # the objective of the best trial so far
    memory: Any  # the update's own
    penalty: Cells
    surprise: Cells
    completed: Cells | None
    homes: Int[Array, "n"] | None


RefinedProblem = Problem[RefinedOptions, Setup]


@dataclasses.dataclass(frozen=True)
class Refined(Method[RefinedOptions, Setup, Held]):
    slots: int  # components, spare ones included, so that one compilation serves any smaller number
    n_starts: int  # 0 when the start is given
    stages: tuple[Stage, ...]
    # Stages to run first, on a copy of the pilot: in a long or spread table they must not touch the other rows.
    apart: tuple[Stage, ...] = ()
    update: Update = EM()
    estimates_freedom: bool = False
    screened: bool = False
    axis: Axis = None

    @property
    def n_stages(self) -> int:
        return len(self.stages)

    def numbers_held(self, n: int, p: int) -> int:
        return kernel_numbers(n, p, self.slots) + kmedians.numbers_held(
            min(n, pilot_size(p)), p, self.slots, self.n_starts
        )

    def _stage(self, number: Array) -> Stage:
        return Stage(*(jnp.asarray(np.array(column))[number] for column in zip(*self.stages, strict=True)))

    def begin(self, key: PRNGKeyArray, data: Data, options: RefinedOptions) -> RefinedProblem:
        units = working_units(*median_and_spread(data.x, self.axis, data.weights), options.standardize)
        problem = pose(data, units, options.n_components, options, self.axis)
        problem = problem._replace(table=budgeted(problem.table, units, options.min_reliable))
        setup = self._set_up(key, jax.lax.stop_gradient(problem))
        if self.apart:
            size = len(setup.pilot.places)
            trial = problem._replace(
                table=setup.pilot.table, setup=setup._replace(pilot=setup.pilot._replace(places=jnp.arange(size)))
            )
            run = run_stages(
                Refined(
                    self.slots,
                    self.n_starts,
                    self.apart,
                    estimates_freedom=self.estimates_freedom,
                    screened=self.screened,
                ),
                trial,
            )
            state = run.best if self.apart[-1].competes else run.current
            tuning = state.held.tuning._replace(rates=state.held.next_rates)
            setup = setup._replace(starts=member(state.params, None), tuning=tuning)
        return problem._replace(setup=setup)

    def _set_up(self, key: PRNGKeyArray, problem: Problem[RefinedOptions, None]) -> Setup:
        table, units, options = problem.table, problem.units, problem.options
        for_seeds, for_pilot = kmedians.draw_uniforms(key, self.slots, self.n_starts, pilot_size(len(units.scale)))
        pilot = subsample(for_pilot, table)
        pilot = pilot._replace(table=budgeted(pilot.table, units, options.min_reliable))
        scaled = pilot.table.replace(x=pilot.table.x / units.spread)
        if options.start is None:
            eligible = kmedians.eligibility(scaled, self.slots, options.n_components)
            starts, repeats = kmedians.kmedians_starts(for_seeds, scaled, eligible, self.n_starts)
            starts = jax.vmap(units._replace(location=jnp.zeros_like(units.scale), scale=units.spread).to_data)(starts)
        else:
            starts, repeats = member(units.to_working(options.start), None), jnp.zeros(1, bool)
        freedom = jnp.asarray(_FIRST_FREEDOM, table.x.dtype) if self.estimates_freedom else options.degrees_of_freedom
        tuning = Tuning(jnp.zeros((), table.x.dtype), jnp.array(FIRST_RATES, table.x.dtype), freedom)
        rule: Rule
        if options.alpha is None:
            rule, tied = (
                ErrorRule(own_profile(scaled.x, scaled.weights), units.spread),
                ties.tie_variances(scaled) * units.spread**2,
            )
            repeats = jnp.append(repeats, options.n_components == 1)
        else:
            # Clusters that have taken in outliers flag few cells, and would win under too high a charge.
            rule, tied = LevelRule(options.alpha, jnp.sqrt(diagonals(starts.covariances[0]).max(0))), None
            repeats = jnp.zeros_like(repeats)
        return Setup(starts, tuning, repeats, rule, ties.least_eigenvalue(table), tied, pilot, for_seeds[..., 0].T, key)

    def _table(self, problem: RefinedProblem, stage: Stage) -> Table:
        table, pilot = problem.table, problem.setup.pilot
        if not any(each.on_pilot for each in self.stages) or len(pilot.places) == len(table.x):
            return table
        in_pilot = jnp.zeros_like(table.present).at[pilot.places].set(True, mode="drop")
        present, quota = choose(stage.on_pilot, (in_pilot, pilot.table.quota), (table.present, table.quota))
        return table.replace(present=present, quota=quota)

    def _regularity(self, problem: RefinedProblem, tuning: Tuning) -> Regularity:
        return Regularity(problem.options.max_ratio, problem.setup.floor, tuning.shrinkage, problem.setup.tie_variances)

    def blank(self, problem: RefinedProblem) -> Iterate[Held]:
        x, setup, params = problem.table.x, problem.setup, member(problem.setup.starts, 0)
        held = Held(
            tuning=setup.tuning,
            next_rates=setup.tuning.rates,
            to_beat=jnp.full((), -jnp.inf, x.dtype),
            memory=self.update.begin(params, None),
            penalty=jnp.zeros_like(x),
            surprise=jnp.zeros_like(x, jnp.float32),
            completed=x if any(stage.origin == Origin.WHITENED for stage in self.stages) else None,
            homes=jnp.zeros(len(x), jnp.int32) if self.screened else None,
        )
        return fresh(params, jnp.zeros(x.shape, bool), held)

    def enter(self, problem: RefinedProblem, run: Run[Held]) -> Iterate[Held]:
        setup, options, stage, held = problem.setup, problem.options, self._stage(run.stage), run.current.held
        table = self._table(problem, stage)
        best, last = ((s.params, s.held.tuning._replace(rates=s.held.next_rates)) for s in (run.best, run.current))
        new = member(setup.starts, stage.start), setup.tuning
        from_best = (stage.origin == Origin.BEST) | (stage.final & options.sketch)
        params, tuning = choose(from_best, best, choose(stage.origin == Origin.LAST, last, new))
        if held.completed is not None:
            cleaned = held.completed.at[setup.pilot.places].get(mode="clip")
            eligible = kmedians.eligibility(setup.pilot.table, self.slots, options.n_components)
            params = when(
                stage.origin == Origin.WHITENED,
                lambda _: whitened_start(setup.seeds, cleaned, eligible, setup.tie_variances),
                params,
            )
        if options.shrinkage is None:
            tuning = tuning._replace(shrinkage=revised_shrinkage(params, table.count(table.present), tuning.shrinkage))
        else:
            tuning = tuning._replace(shrinkage=options.shrinkage)
        on_trial = _TRIAL_DISCOUNT + _FAR_DISCOUNT * jnp.clip(jnp.abs(table.x) / setup.rule.spread - _FAR, 0, 1)
        # Cheap flags shrink a tight direction, so one component goes without, unless it is to be compared with more.
        has_rivals = stage.competes & (jnp.greater(options.n_components, 1) | options.sketch)
        discount = jnp.where(stage.final, LENIENCY, jnp.where(has_rivals, on_trial, 0))
        priced = setup.rule.price(table, prepare(params, tuning.freedom), tuning.rates, self.screened, discount)
        memory = self.update.begin(params, held.memory)
        held = held._replace(tuning=tuning, memory=memory, penalty=priced.penalty, homes=priced.homes)
        if options.alpha is None:
            held = held._replace(to_beat=jnp.where(stage.competes, run.best_score, -jnp.inf))
        return fresh(params, priced.reliable, held)

    def max_iter(self, problem: RefinedProblem, stage: Array) -> Array:
        planned, options = self._stage(stage), problem.options
        short = jnp.where(planned.final, _TRIAL_ITERATIONS, planned.iterations)
        return jnp.where(
            planned.final & ~jnp.asarray(options.sketch), options.max_iter, jnp.minimum(options.max_iter, short)
        )

    def _tolerance(self, problem: RefinedProblem, stage: Stage, counts: Array) -> Scalar:
        options, p, n_rows = problem.options, problem.table.x.shape[1], counts.sum()
        tol = options.tol
        if options.alpha is None:
            # Sampling noise alone moves the objective by about half the number of parameters.
            noise = options.n_components * p * (p + 3) / 4
            is_long = (problem.table.total(problem.table.present.sum()) > _LONG_TABLE) & (tol >= FINE_TOLERANCE)
            tol = jnp.where(is_long, jnp.maximum(tol, _NOISE_SHARE * noise * 1000 / n_rows), tol).astype(tol.dtype)
        return jnp.where(stage.final & ~jnp.asarray(options.sketch), tol, LOOSE_TOLERANCE)

    def step(self, problem: RefinedProblem, state: Iterate[Held], stage: Array) -> Step[Held]:
        planned, params, held, tuning = self._stage(stage), state.params, state.held, state.held.tuning
        table = self._table(problem, planned).replace(homes=held.homes)
        # Lenient flags tighten the covariances, which would earn more flags, so they are chosen once.
        frozen = planned.final & (state.n_iter > 0) & (problem.options.alpha is None)
        reliable, surprise, completed, moments = flip_within_budget(
            table,
            prepare(params, tuning.freedom),
            state.reliable,
            held.penalty,
            _FLIPS,
            frozen,
            held.completed is not None,
        )
        objective = (
            moments.log_likelihood - total_penalty(table, reliable, held.penalty) + log_prior(params, tuning.shrinkage)
        )
        tol = self._tolerance(problem, planned, moments.counts)
        regularity, left = self._regularity(problem, tuning), self.max_iter(problem, stage) - state.n_iter - 1
        flagged = Flagged(table, reliable, moments, objective, regularity, tuning.freedom, tol, frozen & (left > 1))
        updated = self.update(problem, state, flagged, held.memory)
        # A trial gains less with each iteration, so one that could not catch up even at its present pace is over.
        hopeless = (state.n_iter > 0) & (objective + left * jnp.abs(objective - state.recent[1]) < held.to_beat)
        if self.estimates_freedom:
            likeliest = jnp.asarray(FREEDOMS, tol.dtype)[moments.freedom_scores.sum(0).argmax()]
            tuning = tuning._replace(freedom=choose(planned.final, tuning.freedom, likeliest))
        held = held._replace(tuning=tuning, memory=updated.memory, surprise=surprise, completed=completed)
        return Step(updated.params, reliable, held, updated.objective, moments.counts, updated.converged | hopeless)

    def close(self, problem: RefinedProblem, state: Iterate[Held], stage: Array) -> Iterate[Held]:
        held, table = state.held, self._table(problem, self._stage(stage))
        return state._replace(
            held=held._replace(next_rates=problem.setup.rule.revise(table, held.surprise, held.tuning.rates))
        )

    def score(self, problem: RefinedProblem, state: Iterate[Held], stage: Array) -> Scalar:
        planned, held = self._stage(stage), state.held
        table = self._table(problem, planned)
        if isinstance(rule := problem.setup.rule, LevelRule):
            score = state.recent[1] + total_penalty(
                table, state.reliable, held.penalty - neutral_charge(rule.spread, rule.alpha)
            )
        else:  # every trial has the same costs; one with a tiny component wins only if all have one
            # The whitened start is the best of many converged tries, so part of its lead is chance.
            lead = _WHITENED_LEAD * problem.options.n_components * table.x.shape[1]
            score = state.recent[1] - jnp.where(planned.origin == Origin.WHITENED, lead, 0).astype(table.x.dtype)
            counts = state.params.weights * table.count(table.present)
            score -= jnp.where(((counts > 0) & (counts < FEWEST_ROWS)).any(), 10 * counts.sum(), 0).astype(score.dtype)
        return jnp.where(planned.competes, score, -jnp.inf)

    def remember(self, state: Iterate[Held]) -> Iterate[Held]:
        """No rows: the next stage begins from parameters alone."""
        rows: dict[str, Any] = dict.fromkeys(["penalty", "surprise", "completed", "homes", "memory"])
        return state._replace(reliable=state.reliable[:0], held=state.held._replace(**rows))

    def following(self, problem: RefinedProblem, stage: Array) -> Array:
        numbers = jnp.arange(self.n_stages)
        every = self._stage(numbers)
        repeated = every.competes & problem.setup.repeats[every.start]
        wanted = (numbers > stage) & ~repeated & (every.in_sketch | ~jnp.asarray(problem.options.sketch))
        return jnp.where(wanted, numbers, self.n_stages).min()

    def finish(self, problem: RefinedProblem, data: Data, run: Run[Held]) -> Fit:
        state, held = run.current, run.current.held
        fit = conclude(
            problem, data.x, state, held.penalty, self._regularity(problem, held.tuning), freedom=held.tuning.freedom
        )
        fit = self.update.conclude(fit)
        if not isinstance(rule := problem.setup.rule, ErrorRule):
            return fit
        probability = jnp.where(problem.table.observed, jax.nn.sigmoid(held.surprise - held.penalty - LENIENCY), 0)
        errors = ErrorModel(held.tuning.rates, rule.profile)
        return dataclasses.replace(fit, probability=probability, error_rate=held.next_rates.sum(), _errors=errors)


def robust_start(key: PRNGKeyArray, x: Cells, n_components: int, n_starts: int) -> Params:
    """For other methods: this one's fit of the pilot at alpha = 0.01 and a loose tolerance, in standardised units."""
    alpha, min_reliable, max_ratio, tol = jnp.array([0.01, 0.75, 1e4, LOOSE_TOLERANCE], x.dtype)
    options = RefinedOptions(
        jnp.int32(n_components), alpha, min_reliable, max_ratio, jnp.bool_(True), jnp.int32(WARM_UP_ITERATIONS), tol
    )
    method = Refined(n_components, n_starts, (), apart=schedule(n_starts, by_level=True))
    return member(method.begin(key, Data(x), options).setup.starts, 0)
