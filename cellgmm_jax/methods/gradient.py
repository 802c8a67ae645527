"""The default method's objective and stages, with an optax optimiser in place of EM."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from cellgmm_jax.core.constraints import constrain
from cellgmm_jax.core.lapack import in_turn
from cellgmm_jax.core.loop import RUNNING, Iterate, Run, Step, first_run, is_sound, iterate
from cellgmm_jax.core.smooth import smooth_moments
from cellgmm_jax.core.types import Cells, Fit, Params, Scalar, Status, Table, full_precision, member
from cellgmm_jax.core.updates import log_prior
from cellgmm_jax.methods import options as check
from cellgmm_jax.methods.cellgmm import fit_cellgmm
from cellgmm_jax.methods.job import Job, Problem, fit_function
from cellgmm_jax.methods.refined import Refined, RefinedOptions

# Little momentum, since an overshoot flags borderline cells, and a flag tends to stay.
DEFAULT_OPTIMIZER = optax.adam(optax.exponential_decay(0.02, 100, decay_rate=0.5, end_value=1e-5), b1=0.5)


class _Free(NamedTuple):
    """Unconstrained parameters, measured in the start's own geometry so that one step size suits them all."""

    logits: Float[Array, "G"]
    shifts: Float[Array, "G p"]
    factors: Float[Array, "G p p"]  # lower triangular, with the logarithm on the diagonal


def _roots(params: Params) -> Float[Array, "G p p"]:
    return in_turn(jnp.linalg.cholesky, params.means.shape[1], params.covariances)


def _decode(free: _Free, anchor: Params) -> Params:
    root, identity = _roots(anchor), jnp.eye(anchor.means.shape[1], dtype=anchor.means.dtype)
    factors = root @ (jnp.tril(free.factors, -1) + identity * jnp.exp(identity * free.factors))
    return Params(
        jax.nn.softmax(free.logits), anchor.means + (root @ free.shifts[..., None])[..., 0], factors @ factors.mT
    )


def _encode(params: Params, anchor: Params) -> _Free:
    p = anchor.means.shape[1]
    whiten = functools.partial(in_turn, functools.partial(solve_triangular, lower=True), p, _roots(anchor))
    factors, diagonal = whiten(_roots(params)), jnp.eye(p, dtype=bool)
    logged = jnp.where(diagonal, jnp.log(jnp.where(diagonal, factors, 1)), factors)
    return _Free(jnp.log(params.weights), whiten((params.means - anchor.means)[..., None])[..., 0], logged)


@dataclasses.dataclass(frozen=True)
class _Gradient(Refined):
    pilot_starts: int = 0
    optimizer: Any = DEFAULT_OPTIMIZER
    extra_loss: Callable[[Params], Scalar] | None = None
    batch_size: int | None = None
    steps_per_flagging: int = 20

    def begin(self, key: PRNGKeyArray, x: Cells, options: RefinedOptions) -> Problem:
        x, options = lax.stop_gradient((x, options))
        problem = (
            self.best_start(key, x, options, self.pilot_starts) if self.pilot_starts else super().begin(key, x, options)
        )
        return problem._replace(starts=problem.starts._replace(key=key))

    def blank(self, problem: Problem) -> Iterate:
        state = super().blank(problem)
        memory = self.optimizer.init(_encode(state.params, state.params)), jnp.int32(0)
        return state._replace(held=state.held._replace(memory=memory))

    def enter(self, problem: Problem, run: Run, stage: Array) -> Iterate:
        """A stage has a new penalty and mask, so the optimiser begins again; a decayed rate could not follow."""
        state = super().enter(problem, run, stage)
        memory = self.blank(problem).held.memory[0], state.held.memory[1]
        return state._replace(held=state.held._replace(memory=memory))

    def _extra(self, problem: Problem, params: Params) -> Scalar:
        extra = 0 if self.extra_loss is None else self.extra_loss(problem.units.to_data(params))
        return jnp.asarray(extra, params.means.dtype)

    def step(self, problem: Problem, state: Iterate, stage: Array) -> Step:
        step = super().step(problem, state, stage)
        table, anchor, n_rows = problem.table, member(problem.starts.params, 0), step.counts.sum()
        optimizer, places = optax.with_extra_args_support(self.optimizer), jnp.cumsum(table.present)

        def one_update(_: int, carry: tuple[_Free, Any, Array]) -> tuple[_Free, Any, Array]:
            free, memory, count = carry
            rows, reliable = table, step.reliable
            if self.batch_size is not None:
                drawn = jax.random.randint(
                    jax.random.fold_in(problem.starts.key, count), (self.batch_size,), 0, places[-1]
                )
                index = jnp.searchsorted(places, drawn + 1)
                rows, reliable = Table(table.x[index], table.present[index], table.quota), reliable[index]

            def loss(free: _Free) -> Scalar:
                params = _decode(free, anchor)
                prior = log_prior(params, state.held.shrinkage) - self._extra(problem, params)
                return (
                    -smooth_moments(rows, params, reliable).log_likelihood / rows.count(rows.present) - prior / n_rows
                )

            value, grad = jax.value_and_grad(loss)(free)
            updates, memory = optimizer.update(grad, memory, free, value=value, grad=grad, value_fn=loss)
            return optax.apply_updates(free, updates), memory, count + 1

        free, *memory = lax.fori_loop(
            0, self.steps_per_flagging, one_update, (_encode(state.params, anchor), *state.held.memory)
        )
        params, regularity = _decode(free, anchor), self._regularity(problem, state.held)
        covariances = constrain(params.covariances, step.counts + state.held.shrinkage, *regularity[:2])
        objective = step.objective - self._extra(problem, state.params)
        # An optimiser can overshoot, so only two still iterations in a row count as convergence.
        tol = jnp.maximum(
            problem.options.tol * jnp.maximum(1, n_rows / 1000), 4 * jnp.finfo(n_rows.dtype).eps * jnp.abs(objective)
        )
        converged = (jnp.abs(objective - state.recent) <= tol).all()
        held = state.held._replace(memory=tuple(memory))
        return Step(params._replace(covariances=covariances), step.reliable, held, objective, step.counts, converged)

    def finish(self, problem: Problem, x: Cells, run: Run) -> Fit:
        fit = super().finish(problem, lax.stop_gradient(x), run)
        objective = fit.objective - self._extra(problem, run.current.params)
        history = jnp.where(
            jnp.arange(len(fit.history)) == jnp.minimum(fit.n_iter, len(fit.history)) - 1, objective, fit.history
        )
        return dataclasses.replace(fit, objective=objective, history=history)


@fit_function
def fit_gradient(
    key: PRNGKeyArray,
    x: Float[ArrayLike, "n p"],
    n_components: int,
    *,
    optimizer: optax.GradientTransformation = DEFAULT_OPTIMIZER,
    extra_loss: Callable[[Params], Scalar] | None = None,
    batch_size: int | None = None,
    steps_per_flagging: int = 20,
    start: Any = None,
    alpha: ArrayLike = 0.01,
    min_reliable: ArrayLike = 0.75,
    max_ratio: ArrayLike = 1e4,
    shrinkage: ArrayLike | None = None,
    n_init: int = 3,
    max_iter: ArrayLike = 200,
    tol: ArrayLike = 1e-3,
) -> Job:
    """Maximise `fit_cellgmm`'s default objective, less `extra_loss`, with an optax optimiser.

    An iteration flags cells in the whole table, takes `steps_per_flagging` optimiser steps, and projects the
    covariances onto `max_ratio`. The result has no derivative. Other options are those of `fit_cellgmm`.

    Args:
        optimizer: Any optax optimiser. It sees the loss per row. Reuse the object, or each call compiles anew.
        extra_loss: From `Params` in the data's units to a number, on the scale of the whole log-likelihood.
        batch_size: Rows drawn for each optimiser step; by default all.
    """
    shared = {"alpha": alpha, "min_reliable": min_reliable, "max_ratio": max_ratio, "shrinkage": shrinkage}
    job = inspect.unwrap(fit_cellgmm)(
        key, x, n_components, start=start, n_init=n_init, max_iter=max_iter, tol=tol, **shared
    )
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer must be an optax optimiser, such as optax.adam(0.02); got {optimizer!r}.")
    method = _Gradient(
        slots=n_components,
        n_starts=0,
        pilot_starts=n_init if start is None else 0,
        optimizer=optimizer,
        extra_loss=extra_loss,
        batch_size=None if batch_size is None else check.whole_number("batch_size", batch_size),
        steps_per_flagging=check.whole_number("steps_per_flagging", steps_per_flagging),
    )
    return job._replace(method=method)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GradientState:
    """A gradient fit under way. It is a pytree; read it through `params` and `result()`."""

    _x: Cells
    _problem: Problem
    _iterate: Iterate
    _stage: Array
    _method: _Gradient = dataclasses.field(metadata={"static": True})

    @property
    def params(self) -> Params:
        return self._problem.units.to_data(self._iterate.params)

    def _run(self) -> Run:
        return Run(self._iterate, self._iterate, self._iterate.recent[1])

    @jax.jit
    @full_precision
    def result(self) -> Fit:
        """The fit so far. Its status is the iteration limit until the last stage converges."""
        fit = self._method.finish(self._problem, self._x, self._run())
        unfinished = (fit.status == RUNNING) | (is_sound(fit.status) & (self._stage < self._method.n_stages - 1))
        return dataclasses.replace(fit, status=jnp.where(unfinished, jnp.int32(Status.ITERATION_LIMIT), fit.status))


def gradient_init(key: PRNGKeyArray, x: Float[ArrayLike, "n p"], n_components: int, **options: Any) -> GradientState:
    """The first state for a loop of `gradient_step`. The arguments are those of `fit_gradient`."""
    return _init(*inspect.unwrap(fit_gradient)(key, x, n_components, **options)[:4])


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _init(method: _Gradient, key: PRNGKeyArray, x: Cells, options: RefinedOptions) -> GradientState:
    problem, stage = method.begin(key, x, options), jnp.int32(0)
    return GradientState(x, problem, method.enter(problem, first_run(method, problem), stage), stage, method)


@jax.jit
@full_precision
def gradient_step(state: GradientState) -> GradientState:
    """One iteration of `fit_gradient`. It goes on past convergence, but leaves a failed fit as it is."""
    method, problem, current = state._method, state._problem, state._iterate
    moves_on = (current.status != RUNNING) & is_sound(current.status) & (state._stage < method.n_stages - 1)
    stage = state._stage + moves_on
    resumed = current._replace(status=jnp.where(is_sound(current.status), RUNNING, current.status))
    current = lax.cond(moves_on, lambda: method.enter(problem, state._run(), stage), lambda: resumed)
    return dataclasses.replace(
        state, _iterate=iterate(method, problem, current, stage, current.n_iter + 1), _stage=stage
    )
