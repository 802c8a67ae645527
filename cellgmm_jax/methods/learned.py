"""The default method: a mixture that learns what its errors look like. `docs/methods.md` gives the reasons.

1. Scale the columns robustly, and draw a pilot from a long table.
2. From several starts, learn a mixture and a density of errors with a rough kernel, and keep the best (`trials`).
3. With that density fixed, alternate flagging and an update a few times under the exact kernel.
4. Flag once more, a little more readily. Then fix the mask, and update until the objective stops rising.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from cellgmm_jax.backend.sharding import Axis
from cellgmm_jax.backend.trees import choose
from cellgmm_jax.core import learned_errors, products
from cellgmm_jax.core.components import invert, prepare
from cellgmm_jax.core.convergence import tolerance_for_long_tables
from cellgmm_jax.core.evidence import total_penalty
from cellgmm_jax.core.flagging import flip_and_trim
from cellgmm_jax.core.search import search_rows
from cellgmm_jax.core.settings import DEFAULT
from cellgmm_jax.core.shrinkage import common_covariance, log_prior, supported_shrinkage
from cellgmm_jax.core.types import Cells, Data, Fit, Mask, Params, Scalar
from cellgmm_jax.core.updates import Regularization
from cellgmm_jax.engine.memory import fit_numbers
from cellgmm_jax.engine.method import Iterate, Method, Problem, Run, Step, fresh
from cellgmm_jax.engine.results import conclude
from cellgmm_jax.engine.update import AcceleratedEM, Flagged, Update
from cellgmm_jax.methods import refined, trials
from cellgmm_jax.methods.refined import RefinedOptions
from cellgmm_jax.methods.trials import Trials, Tuning
from cellgmm_jax.starts import kmedians, ties
from cellgmm_jax.starts.subsample import Pilot, pilot_size

_FINAL = 1  # the stage of step 4


class BestTrial(NamedTuple):
    """By the best trial, in working units."""

    params: Params
    tuning: Tuning
    reliable: Mask
    homes: Int[Array, "n"] | None
    penalty: Cells  # the cost of each cell's flag

    @property
    def error_rate(self) -> Scalar:
        return self.tuning.errors.rates.sum().astype(self.penalty.dtype)


class Setup(NamedTuple):
    pilot: Pilot
    seeds: Float[Array, "G tries candidates"]
    floor: Scalar
    key: PRNGKeyArray
    outcome: BestTrial | None = None  # of the trials, once they have run

    @property
    def trial(self) -> BestTrial:
        assert self.outcome is not None
        return self.outcome

    @property
    def start(self) -> Params:
        return self.trial.params


class Carry(NamedTuple):
    shrinkage: Scalar
    freedom: Scalar | None
    memory: PyTree  # the update's own
    surprise: Cells  # minus each cell's log-density given the rest of its row


LearnedProblem = Problem[RefinedOptions, Setup]


@dataclasses.dataclass(frozen=True)
class Learned(Method[RefinedOptions, Setup, Carry]):
    slots: int  # components, spare ones included, so that one compilation serves any smaller number
    n_starts: int  # 0 when the start is given
    estimates_freedom: bool = False
    screened: bool = False  # whether a row that plainly belongs to one component is tried under that one alone
    axis: Axis = None
    update: Update = AcceleratedEM()
    has_spares: bool = False

    n_stages = 2

    def numbers_held(self, n: int, p: int) -> int:
        pilot = min(n, pilot_size(p)), p, self.slots
        for_starts, for_trials = kmedians.numbers_held(*pilot, self.n_starts), products.numbers_held(*pilot)
        return fit_numbers(n, p, self.slots, for_starts, for_trials, self.update.numbers_held(n, p, self.slots))

    def with_update(self, update: Update) -> "Learned":
        return dataclasses.replace(self, update=update, screened=False)

    def begin(self, key: PRNGKeyArray, data: Data, options: RefinedOptions) -> LearnedProblem:
        problem = refined.pose_robustly(data, options, self.axis)
        pilot, seeds = refined.draw_pilot(key, lax.stop_gradient(problem), self.slots, self.n_starts)
        return problem._replace(
            setup=Setup(pilot=pilot, seeds=seeds, floor=ties.least_eigenvalue(problem.table), key=key)
        )

    @property
    def opening(self) -> Trials:
        return Trials(
            slots=self.slots,
            n_starts=self.n_starts,
            estimates_freedom=self.estimates_freedom,
            has_spares=self.has_spares,
        )

    def for_opening(self, problem: LearnedProblem) -> trials.TrialProblem:
        return self.opening.pose(problem._replace(table=problem.setup.pilot.table), problem.setup.seeds)

    def take_over(self, problem: LearnedProblem, run: Run[trials.Carry]) -> LearnedProblem:
        table, units = lax.stop_gradient((problem.table, problem.units))
        best = run.best.carry
        params, tuning = jax.tree.map(lambda a: a.astype(table.x.dtype), (run.best.params, best.tuning))
        tuning = tuning._replace(errors=best.tuning.errors, tie_variances=tuning.tie_variances * units.spread**2)
        params = units.from_spreads(params)
        penalty = learned_errors.cell_costs(tuning.errors, table.x / units.spread) + jnp.log(units.spread)
        reliable, homes = products.best_masks(best.masks, best.responsibilities)
        if not problem.setup.pilot.is_whole(table):
            components, pilot = prepare(params, tuning.freedom), problem.setup.pilot
            others = table.replace(present=table.present.at[pilot.places].set(False, mode="drop"))
            searched = search_rows(others, components, penalty, self.screened)
            reliable, homes = jax.tree.map(
                lambda a, b: a.at[pilot.places].set(b, mode="drop"), searched, (reliable, homes)
            )
        trial = BestTrial(
            params=params, tuning=tuning, reliable=reliable, homes=homes if self.screened else None, penalty=penalty
        )
        return refined.with_budgets(problem._replace(setup=problem.setup._replace(outcome=trial)), trial.error_rate)

    def blank(self, problem: LearnedProblem) -> Iterate[Carry]:
        trial, options = problem.setup.trial, problem.options
        freedom = trial.tuning.freedom if self.estimates_freedom else options.degrees_of_freedom
        memory, surprise = self.update.begin(trial.params, None), jnp.zeros_like(trial.penalty, jnp.float32)
        shrinkage = jnp.where(options.estimates_shrinkage, trial.tuning.shrinkage, options.shrinkage)
        return fresh(
            trial.params, trial.reliable, Carry(shrinkage=shrinkage, freedom=freedom, memory=memory, surprise=surprise)
        )

    def enter(self, problem: LearnedProblem, run: Run[Carry]) -> Iterate[Carry]:
        params, reliable, carry, *_ = run.current
        return fresh(params, reliable, carry._replace(memory=self.update.begin(params, carry.memory)))

    def max_iter(self, problem: LearnedProblem, stage: Array) -> Array:
        options = problem.options
        settling = jnp.minimum(
            options.max_iter, jnp.where(options.sketch, DEFAULT.sketch_settling, DEFAULT.settling_iterations)
        )
        return jnp.where(stage == _FINAL, options.max_iter, settling)

    def _regularization(self, problem: LearnedProblem, carry: Carry) -> Regularization:
        setup = problem.setup
        return Regularization(
            max_ratio=problem.options.max_ratio,
            floor=setup.floor,
            shrinkage=carry.shrinkage,
            tie_variances=setup.trial.tuning.tie_variances,
        )

    def step(self, problem: LearnedProblem, state: Iterate[Carry], stage: Array) -> Step[Carry]:
        trial, options, carry, final = problem.setup.trial, problem.options, state.carry, stage == _FINAL
        # Lenient flags tighten the covariances, which would earn more flags, so they are chosen once.
        frozen, params, whole = final & (state.n_iter > 0), state.params, problem.table.replace(homes=trial.homes)
        table = refined.pilot_in_place(whole, problem.setup.pilot, ~final & jnp.logical_not(options.sketch))
        inverted = invert(params.covariances)
        components, common = prepare(params, carry.freedom, inverted), common_covariance(params, inverted)
        revised = supported_shrinkage(common, params.weights * table.count(table.present), carry.shrinkage)
        carry = carry._replace(shrinkage=jnp.where(~frozen & options.estimates_shrinkage, revised, carry.shrinkage))

        threshold = trial.penalty - final * learned_errors.leniency(components, trial.penalty)
        reliable, surprise, moments = flip_and_trim(
            table, components, state.reliable, threshold, frozen, state.has_ended
        )
        penalties = total_penalty(table, reliable, trial.penalty)
        objective = moments.log_likelihood - penalties + log_prior(common, carry.shrinkage)

        n_cells = moments.counts.sum() * table.x.shape[1]
        settled = ~final & (objective - state.recent[1] < DEFAULT.settling_tolerance * n_cells)
        tol = tolerance_for_long_tables(options.tol, table, moments.counts)
        may_leap, regularization = frozen & (state.n_iter + 2 < options.max_iter), self._regularization(problem, carry)
        flagged = Flagged(
            table=table,
            reliable=reliable,
            moments=moments,
            objective=objective,
            regularization=regularization,
            freedom=carry.freedom,
            tol=tol,
            common=common,
            may_leap=may_leap,
        )
        updated = self.update(problem, state, flagged, carry.memory)
        if self.estimates_freedom:
            carry = carry._replace(freedom=choose(final, carry.freedom, refined.likeliest_freedom(moments)))
        carry = carry._replace(memory=updated.memory, surprise=surprise)
        return updated._replace(converged=updated.converged | settled).as_step(flagged, carry)

    def remember(self, state: Iterate[Carry]) -> Any:
        """Nothing: these stages do not compete."""
        return None

    def following(self, problem: LearnedProblem, stage: Array) -> Array:
        return jnp.where(problem.options.sketch, self.n_stages, stage + 1)

    def finish(self, problem: LearnedProblem, data: Data, run: Run[Carry]) -> Fit:
        state, carry, trial = run.current, run.current.carry, problem.setup.trial
        fit = conclude(
            problem, data.x, state, trial.penalty, self._regularization(problem, carry), freedom=carry.freedom
        )
        probability = jnp.where(problem.table.observed, jax.nn.sigmoid(carry.surprise - trial.penalty), 0)
        rate, errors = trial.error_rate, trial.tuning.errors
        return dataclasses.replace(
            self.update.conclude(fit), probability=probability, error_rate=rate, error_model=errors
        )
