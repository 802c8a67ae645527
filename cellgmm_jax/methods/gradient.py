"""The default method's objective and stages, with an optax optimiser in place of EM."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from cellgmm_jax.backend.compiling import compiled
from cellgmm_jax.backend.lapack import cholesky, invert_lower
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.trees import choose, take
from cellgmm_jax.core.constraints import constrain
from cellgmm_jax.core.convergence import scaled_tolerance
from cellgmm_jax.core.implicit import without_derivative
from cellgmm_jax.core.shrinkage import common_covariance, log_prior
from cellgmm_jax.core.smooth import derivative_numbers, smooth_moments
from cellgmm_jax.core.types import Data, Fit, Params, Scalar, Status
from cellgmm_jax.core.updates import widened_for_ties
from cellgmm_jax.engine import driver
from cellgmm_jax.engine import options as check
from cellgmm_jax.engine.driver import Job
from cellgmm_jax.engine.loop import advance, record
from cellgmm_jax.engine.method import RUNNING, Iterate, Method, Problem, Run, is_sound
from cellgmm_jax.engine.update import Flagged, Update, Updated
from cellgmm_jax.methods.cellgmm import plan_cellgmm

# Little momentum, since an overshoot flags borderline cells, and a flag tends to stay.
DEFAULT_OPTIMIZER = optax.adam(optax.exponential_decay(0.02, 100, decay_rate=0.5, end_value=1e-5), b1=0.5)


class _Free(NamedTuple):
    """Unconstrained parameters, measured in the start's own geometry so that one step size suits them all."""

    logits: Float[Array, "G"]
    shifts: Float[Array, "G p"]
    factors: Float[Array, "G p p"]  # lower triangular, with the logarithm on the diagonal


def _decode(free: _Free, anchor: Params) -> Params:
    root, identity = cholesky(anchor.covariances), jnp.eye(anchor.means.shape[1], dtype=anchor.means.dtype)
    factors = root @ (jnp.tril(free.factors, -1) + identity * jnp.exp(identity * free.factors))
    return Params(
        jax.nn.softmax(free.logits), anchor.means + (root @ free.shifts[..., None])[..., 0], factors @ factors.mT
    )


def _encode(params: Params, anchor: Params) -> _Free:
    whiten = invert_lower(cholesky(anchor.covariances))
    factors, diagonal = whiten @ cholesky(params.covariances), jnp.eye(anchor.means.shape[1], dtype=bool)
    logged = jnp.where(diagonal, jnp.log(jnp.where(diagonal, factors, 1)), factors)
    return _Free(
        logits=jnp.log(params.weights),
        shifts=(whiten @ (params.means - anchor.means)[..., None])[..., 0],
        factors=logged,
    )


class _Memory(NamedTuple):
    optimizer: optax.OptState
    steps: Int[Array, ""]  # taken so far, which seeds each minibatch


@dataclasses.dataclass(frozen=True)
class _Descent(Update):
    optimizer: optax.GradientTransformation
    extra_loss: Callable[[Params], Scalar] | None
    batch_size: int | None
    steps_per_flagging: int

    def numbers_held(self, n: int, p: int, g: int) -> int:
        return derivative_numbers(self.batch_size or n, p, g)

    def begin(self, params: Params, memory: _Memory | None) -> _Memory:
        """A stage has a new penalty and mask, so the optimiser begins again; a decayed rate could not follow."""
        return _Memory(
            optimizer=self.optimizer.init(_encode(params, params)),
            steps=jnp.int32(0) if memory is None else memory.steps,
        )

    def _extra(self, params: Params) -> Scalar:
        return jnp.asarray(0 if self.extra_loss is None else self.extra_loss(params), params.means.dtype)

    def __call__(self, problem: Problem, state: Iterate, flagged: Flagged, memory: _Memory) -> Updated:
        table, regularization, counts = flagged.table, flagged.regularization, flagged.moments.counts
        shrinkage = jnp.asarray(0 if regularization.shrinkage is None else regularization.shrinkage)
        anchor, n_rows, to_data = problem.setup.start, counts.sum(), problem.units.to_data
        optimizer, places = optax.with_extra_args_support(self.optimizer), jnp.cumsum(table.present)

        def one_update(_: int, carry: tuple[_Free, _Memory]) -> tuple[_Free, _Memory]:
            free, memory = carry
            rows, reliable = table, flagged.reliable
            if self.batch_size is not None:
                key = jax.random.fold_in(problem.setup.key, memory.steps)
                index = jnp.searchsorted(places, jax.random.randint(key, (self.batch_size,), 0, places[-1]) + 1)
                x, present, weights, labels, reliable = take(
                    (table.x, table.present, table.weights, table.labels, reliable), index
                )
                rows = table.replace(x=x, present=present, weights=weights, labels=labels)

            def loss(free: _Free) -> Scalar:
                params = _decode(free, anchor)
                prior = log_prior(common_covariance(params), shrinkage) - self._extra(to_data(params))
                log_likelihood = smooth_moments(rows, params, reliable, flagged.freedom).log_likelihood
                return -log_likelihood / rows.count(rows.present) - prior / n_rows

            value, grad = jax.value_and_grad(loss)(free)
            updates, inner = optimizer.update(grad, memory.optimizer, free, value=value, grad=grad, value_fn=loss)
            return optax.apply_updates(free, updates), _Memory(optimizer=inner, steps=memory.steps + 1)

        free, memory = lax.fori_loop(0, self.steps_per_flagging, one_update, (_encode(state.params, anchor), memory))
        params = _decode(free, anchor)
        covariances = constrain(params.covariances, counts + shrinkage, regularization.max_ratio, regularization.floor)
        objective = flagged.objective - self._extra(to_data(state.params))
        # An optimiser can overshoot, so only two still iterations in a row count as convergence.
        noise = 4 * jnp.finfo(n_rows.dtype).eps * jnp.abs(objective)
        still = jnp.abs(objective - state.recent) <= jnp.maximum(scaled_tolerance(problem.options.tol, n_rows), noise)
        return Updated(
            params=params._replace(covariances=widened_for_ties(covariances, regularization)),
            memory=memory,
            objective=objective,
            converged=still.all(),
        )

    def conclude(self, fit: Fit) -> Fit:
        objective = fit.objective - self._extra(fit.params)
        return dataclasses.replace(fit, objective=objective, history=record(fit.history, fit.n_iter - 1, objective))


@with_standard_settings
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
    alpha: ArrayLike | None = None,
    min_reliable: ArrayLike | None = None,
    max_ratio: ArrayLike = 1e4,
    shrinkage: ArrayLike | None = None,
    n_init: int = 3,
    max_iter: ArrayLike = 200,
    tol: ArrayLike = 1e-3,
    degrees_of_freedom: ArrayLike | str | None = None,
    sample_weight: Float[ArrayLike, "n"] | None = None,
    labels: Int[ArrayLike, "n"] | None = None,
) -> Fit:
    """Maximise `fit_cellgmm`'s default objective, less `extra_loss`, with an optax optimiser.

    An iteration flags cells in the whole table, takes `steps_per_flagging` optimiser steps, and projects the
    covariances onto `max_ratio`. Asking for its derivative raises. Other options are those of `fit_cellgmm`.

    Args:
        optimizer: Any optax optimiser. It sees the loss per row. Reuse the object, or each call compiles anew.
        extra_loss: From `Params` in the data's units to a number, on the scale of the whole log-likelihood.
        batch_size: Rows drawn for each optimiser step; by default all.
    """
    job = _plan(
        key,
        x,
        n_components,
        optimizer=optimizer,
        extra_loss=extra_loss,
        batch_size=batch_size,
        steps_per_flagging=steps_per_flagging,
        start=start,
        alpha=alpha,
        min_reliable=min_reliable,
        max_ratio=max_ratio,
        shrinkage=shrinkage,
        n_init=n_init,
        max_iter=max_iter,
        tol=tol,
        degrees_of_freedom=degrees_of_freedom,
        sample_weight=sample_weight,
        labels=labels,
    )
    return driver.run(job)


def _plan(
    key: Any,
    x: ArrayLike,
    n_components: int,
    *,
    optimizer: Any,
    extra_loss: Any,
    batch_size: int | None,
    steps_per_flagging: int,
    **shared: Any,
) -> Job:
    job = plan_cellgmm(key, x, n_components, method="refined", **shared)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer must be an optax optimiser, such as optax.adam(0.02); got {optimizer!r}.")
    batch_size = None if batch_size is None else check.whole_number("batch_size", batch_size)
    update = _Descent(
        optimizer=optimizer,
        extra_loss=extra_loss,
        batch_size=batch_size,
        steps_per_flagging=check.whole_number("steps_per_flagging", steps_per_flagging),
    )
    by_em: Any = job.method
    data, options = without_derivative("fit_gradient", (job.data, job.options))
    return Job(method=by_em.with_update(update), key=job.key, data=data, options=options)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GradientState:
    """A gradient fit under way. It is a pytree; read it through `params` and `result()`."""

    _data: Data
    _problem: Problem
    _run: Run
    _method: Method = dataclasses.field(metadata={"static": True})

    @property
    @with_standard_settings
    def params(self) -> Params:
        return self._problem.units.to_data(self._run.current.params)

    @with_standard_settings
    def result(self) -> Fit:
        """The fit so far. Its status is the iteration limit until the last stage converges."""
        fit = driver.finish(self._method, self._problem, self._data, self._run)
        unfinished = is_sound(fit.status) & (self._run.stage < self._method.n_stages)
        return dataclasses.replace(fit, status=jnp.where(unfinished, jnp.int32(Status.ITERATION_LIMIT), fit.status))


@with_standard_settings
def gradient_init(key: PRNGKeyArray, x: Float[ArrayLike, "n p"], n_components: int, **options: Any) -> GradientState:
    """The first state for a loop of `gradient_step`. The arguments are those of `fit_gradient`."""
    job = _plan(key, x, n_components, **(fit_gradient.__kwdefaults__ or {}) | options)
    problem, run = driver.begin(job.method, job.key, job.data, job.options)
    return GradientState(_data=job.data, _problem=problem, _run=run, _method=job.method)


@compiled(n_static=1)
def _step(method: Method, problem: Problem, run: Run) -> Run:
    sound, last = is_sound(run.current.status), jnp.int32(method.n_stages - 1)
    reopened = run._replace(stage=last, current=run.current._replace(status=jnp.int32(RUNNING)))
    return advance(method, problem, choose(sound & (run.stage > last), reopened, run), sound, method.n_stages)


@with_standard_settings
def gradient_step(state: GradientState) -> GradientState:
    """One iteration of `fit_gradient`. It goes on past convergence, but leaves a failed fit as it is."""
    return dataclasses.replace(state, _run=_step(state._method, state._problem, state._run))
