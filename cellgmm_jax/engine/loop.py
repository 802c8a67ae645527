"""The loop over a method's stages and their iterations: all at once, or a few iterations at a time."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.loops import until_done, when
from cellgmm_jax.backend.trees import choose
from cellgmm_jax.core.types import Scalar, Status
from cellgmm_jax.engine.method import HISTORY_LENGTH, RUNNING, Iterate, Method, Problem, Run, Stages, is_sound

EMPTY_BELOW = 0.5  # a component with less summed responsibility is empty


def record(history: Float[Array, "history"], index: Array, objective: Scalar) -> Float[Array, "history"]:
    return history.at[jnp.minimum(index, HISTORY_LENGTH - 1)].set(objective)


def first_run(method: Stages, problem: Problem) -> Run:
    blank = method.blank(problem)._replace(status=jnp.int32(Status.ITERATION_LIMIT))
    return Run(
        stage=jnp.int32(0),
        current=blank,
        best=method.remember(blank),
        best_score=jnp.full_like(blank.recent[0], -jnp.inf),
    )


def _iterate(method: Stages, problem: Problem, state: Iterate, stage: Array) -> Iterate:
    step = method.step(problem, state, stage)
    finite = jnp.stack([jnp.isfinite(a).all() for a in (*step.params, step.objective)]).all()
    empty = ((state.params.weights > 0) & (step.counts < EMPTY_BELOW)).any()
    status = jnp.select(
        [~problem.valid, empty, ~finite, step.converged, state.n_iter + 1 >= method.max_iter(problem, stage)],
        [Status.INVALID_INPUT, Status.EMPTY_COMPONENT, Status.NON_FINITE, Status.CONVERGED, Status.ITERATION_LIMIT],
        RUNNING,
    ).astype(jnp.int32)
    return Iterate(
        params=choose(is_sound(status), step.params, state.params),
        reliable=step.reliable,
        carry=step.carry,
        recent=jnp.stack([state.recent[1], step.objective]),
        history=record(state.history, state.n_iter, step.objective),
        n_iter=state.n_iter + 1,
        status=status,
    )


def _leave(method: Stages, problem: Problem, run: Run) -> Run:
    """Close a stage. A failed one never displaces a sound one that competed."""
    state = run.current
    score = jnp.where(is_sound(state.status), method.score(problem, state, run.stage), -jnp.inf)
    wins = (score > run.best_score) | (run.best_score == -jnp.inf)
    best, best_score = choose(wins, (method.remember(state), score), (run.best, run.best_score))
    return Run(
        stage=method.following(problem, run.stage).astype(jnp.int32), current=state, best=best, best_score=best_score
    )


def compete(method: Stages, problem: Problem, run: Run, ended: Iterate) -> Run:
    """Close the next stages in their usual order, from their last states, stacked."""
    return lax.scan(lambda run, state: (_leave(method, problem, run._replace(current=state)), None), run, ended)[0]


def _end_stage(method: Stages, problem: Problem, state: Iterate, stage: Array) -> Iterate:
    def one_iteration(state: Iterate) -> Iterate:
        return _iterate(method, problem, state, stage)

    loop = until_done if paths.on_accelerator() else lax.while_loop
    return loop(lambda state: ~state.has_ended, one_iteration, state)


def advance(method: Stages, problem: Problem, run: Run, allowance: ArrayLike, until: ArrayLike) -> Run:
    """Go on for `allowance` iterations, or until the stage before `until` ends."""

    def one_stage(counted: tuple[Run, Array]) -> tuple[Run, Array]:
        run, left = counted

        def enter(state: Iterate) -> Iterate:
            return method.enter(problem, run._replace(current=state))

        def one_iteration(counted: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
            return _iterate(method, problem, counted[0], run.stage), counted[1] - 1

        state = when(run.current.has_ended, enter, run.current)
        state, left = lax.while_loop(lambda c: (c[0].status == RUNNING) & (c[1] > 0), one_iteration, (state, left))
        return when(state.has_ended, lambda run: _leave(method, problem, run), run._replace(current=state)), left

    start = run, jnp.int32(allowance)
    return lax.while_loop(lambda c: (c[0].stage < until) & (c[1] > 0), one_stage, start)[0]


@paths.by_device
def _all_stages(method: Stages, problem: Problem) -> Run:
    """With no pause, which spares `advance`'s test for one, and the copy of the rows that the test costs."""

    def ended(run: Run) -> Iterate:
        return _end_stage(method, problem, method.enter(problem, run), run.stage)

    def one_stage(run: Run) -> Run:
        return _leave(method, problem, run._replace(current=ended(run)))

    run = first_run(method, problem)
    if paths.on_accelerator() and (at_once := method.stages_at_once(*problem.table.x.shape)) > 1:
        # As one batch they share their launches.
        states = jax.vmap(lambda stage: ended(run._replace(stage=stage)))(jnp.arange(at_once, dtype=jnp.int32))
        run = compete(method, problem, run, states)
    return lax.while_loop(lambda run: run.stage < method.n_stages, one_stage, run)


def run_stages(method: Stages, problem: Problem) -> Run:
    """Every stage. The search passes no derivative; `finish` supplies that of the fixed point."""
    return _all_stages(method, lax.stop_gradient(problem))


def with_starts(method: Method, problem: Problem) -> Problem:
    if not method.n_starts_to_find:
        return problem
    fixed, indices = lax.stop_gradient(problem), jnp.arange(method.n_starts_to_find, dtype=jnp.int32)
    return problem._replace(starts=lax.map(lambda index: method.find_start(fixed, index), indices))


def after_opening(method: Method, problem: Problem) -> Problem:
    """From what `begin` returns to what the stages read."""
    problem = with_starts(method, problem)
    if method.opening is None:
        return problem
    return method.take_over(problem, run_stages(method.opening, method.for_opening(lax.stop_gradient(problem))))
