"""The default method's search: from each start, learn a mixture and its errors together, and keep the best.

It runs on the pilot, in units of each column's spread, with the rough kernel of `products`.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cellgmm_jax.backend.loops import when
from cellgmm_jax.backend.reductions import add_up, diagonals, stored
from cellgmm_jax.backend.trees import choose, take
from cellgmm_jax.core import learned_errors, products
from cellgmm_jax.core.components import invert, prepare
from cellgmm_jax.core.convergence import sampling_noise
from cellgmm_jax.core.learned_errors import ByColumn
from cellgmm_jax.core.settings import DEFAULT
from cellgmm_jax.core.shrinkage import common_covariance, log_occam_factor, log_prior, supported_shrinkage
from cellgmm_jax.core.types import Columns, ErrorModel, Scalar
from cellgmm_jax.core.updates import unbounded_update
from cellgmm_jax.engine.method import Iterate, Problem, Run, Stages, Step, fresh, skipped
from cellgmm_jax.methods.refined import RefinedOptions, first_freedom, likeliest_freedom
from cellgmm_jax.starts import kmedians, ties
from cellgmm_jax.starts.kmedians import Starts
from cellgmm_jax.starts.partitions import partition_starts

_RIDGE = 1e-4  # of the largest variance; it keeps the covariances invertible in single precision


class Tuning(NamedTuple):
    """What is learned beside the mixture."""

    errors: ErrorModel
    shrinkage: Scalar
    freedom: Scalar | None
    tie_variances: Columns


class Setup(NamedTuple):
    starts: Starts
    seeds: Float[Array, "tries G"]
    cells: learned_errors.TrainingCells
    ties: ties.Ties
    tuning: Tuning


class Carry(NamedTuple):
    tuning: Tuning
    masks: products.Masks
    responsibilities: Float[Array, "G n"]
    suspicion: ByColumn
    to_beat: Scalar  # the best objective so far
    later_starts: Starts  # those made from the cleaned rows


TrialProblem = Problem[RefinedOptions, Setup]


def _is_sure(suspicion: ByColumn, cells: learned_errors.TrainingCells) -> Array:
    wrong_calls = jnp.minimum(suspicion, 1 - suspicion) - DEFAULT.little_doubt * suspicion
    return add_up(stored(wrong_calls * cells.observed), 0) @ cells.weights < 0


@dataclasses.dataclass(frozen=True)
class Trials(Stages[RefinedOptions, Setup, Carry]):
    slots: int  # components, spare ones included, so that one compilation serves any smaller number
    n_starts: int  # 0 when the start is given
    estimates_freedom: bool
    has_spares: bool

    @property
    def n_stages(self) -> int:
        """The k-medians starts, the one of squared loss, two from the cleaned rows, and a retrial of the best."""
        return self.n_starts + 4 if self.n_starts and self.slots > 1 else 2

    def _n_used(self, options: RefinedOptions) -> Array | None:
        return jnp.asarray(options.n_components) if self.has_spares else None

    def pose(self, problem: Problem[RefinedOptions, Any], seeds: Float[Array, "G tries candidates"]) -> TrialProblem:
        """From a problem whose table is the pilot."""
        units, options = problem.units, problem.options
        table = products.in_spreads(problem.table, units.spread)
        if options.start is None:
            eligible = kmedians.eligibility(table, self.slots, options.n_components)
            starts = kmedians.best_starts(
                seeds, table, eligible, self.n_starts, diagonal=True, n_used=self._n_used(options)
            )
        else:
            starts = take(
                Starts(params=units.to_spreads(units.to_working(options.start)), repeated=jnp.bool_(False)), None
            )
        tied = ties.find_ties(table)
        errors = learned_errors.first_model(table, tied.steps)
        tuning = Tuning(
            errors=errors,
            shrinkage=options.shrinkage,
            freedom=first_freedom(options, self.estimates_freedom),
            tie_variances=jnp.zeros_like(tied.steps),
        )
        starts, tuning = products.in_single_precision((starts, tuning))
        setup = Setup(
            starts=starts,
            seeds=seeds[..., 0].T,
            cells=learned_errors.training_cells(errors, table),
            ties=tied,
            tuning=tuning,
        )
        return Problem(table=table, units=units, valid=problem.valid, options=options, setup=setup)

    def blank(self, problem: TrialProblem) -> Iterate[Carry]:
        setup, zeros = problem.setup, jnp.zeros((self.slots, *problem.table.x.T.shape), jnp.float32)
        masks, later = products.Masks(dropped=zeros, filled=zeros), take(setup.starts, jnp.zeros(2, int))
        carry = Carry(
            tuning=setup.tuning,
            masks=masks,
            responsibilities=zeros[:, 0],
            suspicion=zeros[0],
            to_beat=jnp.float32(0),
            later_starts=later,
        )
        return fresh(take(setup.starts.params, 0), jnp.zeros(0, bool), carry)

    def _later_starts(self, problem: TrialProblem, best: Carry) -> Starts:
        cleaned = products.over_components(best.masks.filled, best.responsibilities).T
        eligible = kmedians.eligibility(problem.table, self.slots, problem.options.n_components)
        return partition_starts(
            problem.setup.seeds, cleaned, eligible, best.tuning.tie_variances, best.responsibilities
        )

    def enter(self, problem: TrialProblem, run: Run[Carry]) -> Iterate[Carry]:
        setup, later, best = problem.setup, run.current.carry.later_starts, run.best
        if self.n_stages > 2:
            later = when(run.stage == self.n_starts + 1, lambda _: self._later_starts(problem, best.carry), later)
        start = jax.tree.map(lambda *starts: jnp.concatenate(starts)[run.stage], setup.starts, later)
        # A column's good tails can be learned as a kind of error. So if much is in doubt, try again with no suspects.
        is_retrial = run.stage == self.n_stages - 1
        params, repeated = choose(
            is_retrial, Starts(params=best.params, repeated=_is_sure(best.carry.suspicion, setup.cells)), start
        )

        masks = products.first_masks(prepare(params), problem.table.x.T)
        is_far = functools.reduce(jnp.minimum, jnp.maximum(masks.dropped, (params.weights == 0)[:, None, None]))
        suspicion = jnp.where(is_retrial, 0, jnp.maximum(is_far, DEFAULT.first_suspicion))
        carry = Carry(
            tuning=setup.tuning,
            masks=masks,
            responsibilities=run.current.carry.responsibilities,
            suspicion=suspicion,
            to_beat=run.best_score,
            later_starts=later,
        )
        state = fresh(params, run.current.reliable, carry)
        return choose(repeated & (run.best_score > -jnp.inf), skipped(state), state)

    def max_iter(self, problem: TrialProblem, stage: Array) -> Array:
        options = problem.options
        return jnp.minimum(
            options.max_iter, jnp.where(options.sketch, DEFAULT.sketch_iterations, DEFAULT.trial_iterations)
        )

    def step(self, problem: TrialProblem, state: Iterate[Carry], stage: Array) -> Step[Carry]:
        table, setup, params, carry = problem.table, problem.setup, state.params, state.carry
        errors, shrinkage, freedom, _ = carry.tuning
        inverted, counts = invert(params.covariances), params.weights * setup.cells.n_rows
        components, common = prepare(params, freedom, inverted), common_covariance(params, inverted)
        revised = supported_shrinkage(common, counts, shrinkage)
        shrinkage = jnp.where(problem.options.estimates_shrinkage, revised, shrinkage)

        errors = learned_errors.with_suspects(errors, setup.cells, carry.suspicion)
        odds = learned_errors.odds_by_kind(errors, setup.cells.binned)
        cost = learned_errors.flag_cost(odds)
        expected = products.flip_and_expect(table, components, cost, carry.masks, self._n_used(problem.options))
        masks, moments, responsibilities, probability, row_values = expected
        objective = learned_errors.log_likelihood(errors, components, setup.cells, row_values, probability)
        objective += log_prior(common, shrinkage) + log_occam_factor(counts, len(common.covariance), shrinkage)

        is_sure = _is_sure(probability, setup.cells)
        # Damped, or doubtful flags and the histograms chase each other.
        suspicion = jnp.where(is_sure, probability, (carry.suspicion + probability) / 2)
        errors = learned_errors.with_rates(errors, setup.cells, odds, probability)
        tie_variances = ties.tie_variances(setup.ties, table.x.T, 1 - probability, setup.cells.weights)
        freedom = likeliest_freedom(moments) if self.estimates_freedom else freedom
        tuning = Tuning(errors=errors, shrinkage=shrinkage, freedom=freedom, tie_variances=tie_variances)
        params = unbounded_update(params, moments, shrinkage, common)
        identity = np.eye(len(tie_variances), dtype=tie_variances.dtype)
        ridge = identity * (tie_variances + _RIDGE * diagonals(params.covariances).max())
        params = params._replace(covariances=(params.covariances + params.covariances.mT) / 2 + ridge)

        left, pace = self.max_iter(problem, stage) - state.n_iter - 1, jnp.abs(objective - state.recent[1])
        tolerance = jnp.where(is_sure, DEFAULT.trial_tolerance, DEFAULT.tolerance_in_doubt)
        is_level = pace < tolerance * sampling_noise(counts, len(common.covariance))
        done = is_level | (objective + jnp.minimum(left, DEFAULT.remaining_gain) * pace < carry.to_beat)
        carry = carry._replace(tuning=tuning, masks=masks, responsibilities=responsibilities, suspicion=suspicion)
        return Step(
            params=params,
            reliable=state.reliable,
            carry=carry,
            objective=objective,
            counts=moments.counts,
            converged=done,
        )

    def score(self, problem: TrialProblem, state: Iterate[Carry], stage: Array) -> Scalar:
        """The objective. A mixture with a tiny component wins only if all have one."""
        counts = state.params.weights * problem.setup.cells.n_rows
        has_tiny = ((counts > 0) & (counts < DEFAULT.fewest_rows)).any()
        return state.recent[1] - jnp.where(has_tiny, 10 * counts.sum(), 0)

    def remember(self, state: Iterate[Carry]) -> Iterate[Carry]:
        unwanted: dict[str, Any] = dict.fromkeys(["to_beat", "later_starts"])
        return state._replace(
            carry=state.carry._replace(**unwanted), history=state.history[:0], recent=state.recent[:0]
        )

    def following(self, problem: TrialProblem, stage: Array) -> Array:
        """One component needs one start, and a sketch only the first k-medians start of each kind."""
        is_cut = problem.options.sketch & (stage + 1 >= DEFAULT.sketch_starts)
        following = jnp.where(is_cut, jnp.maximum(stage, self.n_starts), stage) + 1
        is_single = jnp.equal(problem.options.n_components, 1)
        return jnp.where(is_single, jnp.maximum(stage + 1, self.n_stages - 1), following)
