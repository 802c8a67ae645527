"""The one loop. A method is a sequence of stages; each stage iterates a flagging step and an update."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.core.types import Mask, Params, Scalar, Status, choose

HISTORY_LENGTH = 500
RUNNING = -1

_FEWEST_ROWS = 0.5  # a component with less summed responsibility is empty
_ROWS_PER_TOLERANCE = 1000
_FINE_TOLERANCE = 1e-7


class Iterate(NamedTuple):
    """The state of one stage."""

    params: Params
    reliable: Mask
    held: Any  # whatever else the method carries, such as the stage's penalty
    recent: Float[Array, "2"]  # the last two objectives
    history: Float[Array, "history"]
    n_iter: Int[Array, ""]
    status: Int[Array, ""]


class Step(NamedTuple):
    """What one iteration produced."""

    params: Params
    reliable: Mask
    held: Any
    objective: Scalar  # of the new mask, at the parameters before the update
    counts: Float[Array, "G"]
    converged: Bool[Array, ""]


class Run(NamedTuple):
    """The stage under way, and the best finished one."""

    current: Iterate
    best: Iterate
    best_score: Scalar


class Stages(abc.ABC):
    """A method, as the loop sees it. Subclasses are frozen dataclasses of whatever fixes the compiled code."""

    @property
    @abc.abstractmethod
    def n_stages(self) -> int: ...

    @abc.abstractmethod
    def blank(self, problem: Any) -> Iterate:
        """The state before the first stage."""

    @abc.abstractmethod
    def enter(self, problem: Any, run: Run, stage: Array) -> Iterate: ...

    @abc.abstractmethod
    def step(self, problem: Any, state: Iterate, stage: Array) -> Step: ...

    def max_iter(self, problem: Any, stage: Array) -> Array:
        return problem.options.max_iter

    def remember(self, state: Iterate) -> Iterate:
        """What is worth keeping of the best stage."""
        return state

    def score(self, problem: Any, state: Iterate, stage: Array) -> Scalar:
        """How a finished stage competes to be the result: the highest wins, and -inf does not compete."""
        return state.recent[1]


def fresh(params: Params, reliable: Mask, held: Any) -> Iterate:
    unknown = jnp.full(HISTORY_LENGTH, jnp.nan, params.means.dtype)
    return Iterate(params, reliable, held, unknown[:2], unknown, jnp.int32(0), jnp.int32(RUNNING))


def is_sound(status: Array) -> Array:
    return status <= Status.ITERATION_LIMIT


def aitken_converged(recent: Float[Array, "2"], objective: Scalar, tol: Scalar, n_rows: Scalar) -> Array:
    """Whether the objective's extrapolated limit is within `tol` (for each 1,000 rows) of its last value."""
    before, now = recent[1] - recent[0], objective - recent[1]
    rate = now / before
    remaining = jnp.where(rate < 1, jnp.abs(now) / (1 - jnp.maximum(rate, 0)), jnp.inf)
    noise = 2 * jnp.finfo(objective.dtype).eps * jnp.abs(objective)
    return (remaining < tol * jnp.maximum(1, n_rows / _ROWS_PER_TOLERANCE)) | (jnp.abs(now) <= noise)


def settled(before: Params, after: Params, tol: Scalar) -> Array:
    """A tolerance too fine for the objective to resolve also bounds the parameters' last move."""
    moves = [(jnp.abs(a - b) / (1 + jnp.abs(a))).max() for a, b in zip(before[1:], after[1:], strict=True)]
    return (tol >= _FINE_TOLERANCE) | (jnp.maximum(*moves) <= jnp.maximum(tol, 1e4 * jnp.finfo(moves[0].dtype).eps))


def iterate(stages: Stages, problem: Any, state: Iterate, stage: Array, until: Array | None = None) -> Iterate:
    """Iterate a stage to its end, or pause it when it has done `until` iterations."""

    def one_iteration(state: Iterate) -> Iterate:
        step = stages.step(problem, state, stage)
        finite = jnp.stack([jnp.isfinite(a).all() for a in (*step.params, step.objective)]).all()
        empty = ((state.params.weights > 0) & (step.counts < _FEWEST_ROWS)).any()
        status = jnp.select(
            [empty, ~finite, step.converged, state.n_iter + 1 >= stages.max_iter(problem, stage)],
            [Status.EMPTY_COMPONENT, Status.NON_FINITE, Status.CONVERGED, Status.ITERATION_LIMIT],
            RUNNING,
        ).astype(jnp.int32)
        return Iterate(
            choose(is_sound(status), step.params, state.params),
            step.reliable,
            step.held,
            jnp.stack([state.recent[1], step.objective]),
            record(state.history, state.n_iter, step.objective),
            state.n_iter + 1,
            status,
        )

    def unfinished(state: Iterate) -> Array:
        return (state.status == RUNNING) & (True if until is None else state.n_iter < until)

    return lax.while_loop(unfinished, one_iteration, state)


def record(history: Float[Array, "history"], index: Array, objective: Scalar) -> Float[Array, "history"]:
    return history.at[jnp.minimum(index, HISTORY_LENGTH - 1)].set(objective)


def first_run(stages: Stages, problem: Any) -> Run:
    blank = stages.blank(problem)
    return Run(blank, stages.remember(blank), jnp.full_like(blank.recent[0], -jnp.inf))


def leave(stages: Stages, problem: Any, run: Run, stage: Array) -> Run:
    """Close a stage. A failed one never displaces a sound one that competed."""
    score = jnp.where(is_sound(run.current.status), stages.score(problem, run.current, stage), -jnp.inf)
    wins = (score > run.best_score) | (run.best_score == -jnp.inf)
    return Run(
        run.current, choose(wins, stages.remember(run.current), run.best), jnp.where(wins, score, run.best_score)
    )


def run_stages(stages: Stages, problem: Any) -> Run:
    """Run every stage in one compiled loop."""

    def one_stage(stage: Array, run: Run) -> Run:
        state = iterate(stages, problem, stages.enter(problem, run, stage), stage)
        return leave(stages, problem, run._replace(current=state), stage)

    stage_numbers = jnp.int32(0), jnp.int32(stages.n_stages)
    return lax.fori_loop(*stage_numbers, one_stage, first_run(stages, problem))
