"""What every method shares: working units on the way in, the loop, and a `Fit` on the way out."""

import abc
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from cellgmm_jax.core.evidence import total_penalty
from cellgmm_jax.core.implicit import differentiable_description, with_implicit_derivative
from cellgmm_jax.core.loop import Iterate, Run, Stages, is_sound, record, run_stages
from cellgmm_jax.core.sharding import over_rows, place
from cellgmm_jax.core.types import Arguments, Axis, Cells, Fit, Mask, Params, Scalar, Status, Table, unbudgeted
from cellgmm_jax.core.updates import Regularity, log_prior
from cellgmm_jax.methods.compiling import compiled
from cellgmm_jax.methods.options import fewest_rows, in_range, is_tracing
from cellgmm_jax.methods.pieces import solve_in_pieces
from cellgmm_jax.starts.scales import Units

_LONG_JOB = 4e6
_FEWEST_TIES = 8  # at or next to its median, for a column to count as rounded


class Problem(NamedTuple):
    """All that a method's stages read."""

    table: Table
    units: Units
    valid: Bool[Array, ""]
    floor: Scalar
    options: Any
    starts: Any = None


class Method(Stages):
    """A start, a flagging rule and an update."""

    def cost(self, n: int, p: int) -> int:
        """Roughly the microseconds that a fit takes on a CPU."""
        return n * p * p

    @abc.abstractmethod
    def begin(self, key: PRNGKeyArray, x: Cells, options: Any) -> Problem: ...

    @abc.abstractmethod
    def finish(self, problem: Problem, x: Cells, run: Run) -> Fit: ...


class Job(NamedTuple):
    """A fit whose arguments have been checked."""

    method: Method
    key: PRNGKeyArray | None
    x: Cells
    options: Any
    mesh: Mesh | None = None  # to spread the rows over


@compiled(static_argnums=(0, 4))
def solve(method: Method, key: PRNGKeyArray | None, x: Cells, options: Any, mesh: Mesh | None = None) -> Fit:
    def fit_rows(key: Any, x: Cells, options: Any) -> Fit:
        problem = method.begin(key, x, options)
        return method.finish(problem, x, run_stages(method, lax.stop_gradient(problem)))

    return fit_rows(key, x, options) if mesh is None else over_rows(fit_rows, mesh, key, x, options)


def run(job: Job, progress: bool = False) -> Fit:
    """A long job goes to the device in short pieces, unless it is being traced, so that it can be stopped."""
    n, p = job.x.shape
    if job.mesh is not None:
        return solve(job.method, job.key, place(job.x, job.mesh, spread=n % job.mesh.size == 0), job.options, job.mesh)
    if progress or (job.method.cost(n, p) > _LONG_JOB and not is_tracing(job[1:])):
        return solve_in_pieces(*job[:4], progress=progress)
    return solve(*job)


def fit_function(plan: Callable[Arguments, Job]) -> Callable[Arguments, Fit]:
    """Turn a function that checks arguments into one that fits. `inspect.unwrap` gives the first back."""

    @functools.wraps(plan)
    def fit(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Fit:
        return run(plan(*args, **kwargs))

    fit.__signature__ = inspect.signature(plan).replace(return_annotation=Fit)  # type: ignore[attr-defined]
    return fit


def at_least(share: ArrayLike, total: Array) -> Array:
    """`ceil(share * total)`, unmoved by the rounding of a product that is whole."""
    product = jnp.asarray(share) * total
    return jnp.ceil(product * (1 - 2 * jnp.finfo(product.dtype).eps)).astype(jnp.int32)


def budgeted(table: Table, units: Units, share: ArrayLike, of_rows: bool = False) -> Table:
    """Require each column to keep a share of its observed cells or of the rows, but never a wild cell."""
    base = table.count(table.present if of_rows else table.observed)
    quota = jnp.minimum(at_least(share, base), table.count(tame(table, units)))
    return Table(table.x, table.present, quota, table.axis)


def tame(table: Table, units: Units) -> Mask:
    return table.present[:, None] & (jnp.abs(table.x) < units.reach)


def pose(x: Cells, units: Units, n_components: ArrayLike, options: Any, axis: Axis = None) -> Problem:
    """The problem in working units, so far without a budget or a start."""
    table = unbudgeted(units.convert(x), axis)
    enough_rows = table.count(table.present) >= fewest_rows(x.shape[1], n_components)
    return Problem(table, units, units.usable.all() & enough_rows & in_range(options), _least_variance(table), options)


def _least_variance(table: Table) -> Scalar:
    """A floor for eigenvalues, or a component could close in on tied values. If every column is rounded, it is
    the variance that the finest rounding adds.
    """
    distance, tiny = jnp.abs(lax.stop_gradient(table.x)), jnp.finfo(table.x.dtype).eps ** 0.75
    step = jnp.where(distance > 0, distance, jnp.inf).min(0)
    step = step if table.axis is None else lax.pmin(step, table.axis)
    rounded = (table.count(distance <= step) >= _FEWEST_TIES).all()
    return jnp.where(rounded, jnp.clip(step.min() ** 2 / 12, tiny, 1), tiny)


def report(
    x: Cells, table: Table, units: Units, params: Params, reliable: Mask, by_label: bool
) -> tuple[dict[str, Any], Array]:
    """The fields of a `Fit` that describe rows and cells, and each row's log-likelihood in working units."""
    described = differentiable_description(table, params, reliable, by_label)
    predictions = units.location + units.scale * described.predictions
    sd = units.scale * jnp.sqrt(described.variances)
    # Wild cells bypass the arithmetic that carries derivatives, which they would fill with NaN.
    is_tame = tame(table, units)
    residuals = (jnp.where(is_tame, x, predictions) - predictions) / sd
    return {
        "reliable": reliable,
        "responsibilities": described.responsibilities,
        "labels": described.responsibilities.argmax(1).astype(jnp.int32),
        "imputed": jnp.where(reliable, x, predictions),
        "residuals": jnp.where(is_tame, residuals, lax.stop_gradient((x - predictions) / sd)),
        "predictions": predictions,
        "conditional_sd": sd,
    }, described.log_likelihood


def conclude(
    problem: Problem, x: Cells, state: Iterate, penalty: Cells, regularity: Regularity, by_label: bool = False
) -> Fit:
    """The last E-step, so that labels match the parameters, and the return to the data's units."""
    table, units = problem.table, problem.units
    params = with_implicit_derivative(state.params, table, state.reliable, regularity)
    fields, row_log_likelihood = report(x, table, units, params, state.reliable, by_label)
    objective = table.total(row_log_likelihood.sum()) - total_penalty(table, state.reliable, penalty)
    if regularity.shrinkage is not None:
        objective += log_prior(params, regularity.shrinkage)
    # Kept and flagged cells both gain log(scale), the one in its density and the other in its penalty.
    log_scale = lax.stop_gradient(jnp.log(units.scale))
    jacobian = table.count(table.observed) @ log_scale + table.count(state.reliable) @ (
        jnp.log(units.scale) - log_scale
    )
    params = units.to_data(params)
    finite = jnp.stack([jnp.isfinite(a).all() for a in (objective, *params)]).all()
    status = jnp.where(is_sound(state.status) & ~finite, Status.NON_FINITE, state.status)
    return Fit(
        params=params,
        penalty=jnp.broadcast_to(penalty + log_scale, x.shape),
        shrinkage=jnp.zeros_like(objective) if regularity.shrinkage is None else regularity.shrinkage,
        objective=objective - jacobian,
        history=lax.stop_gradient(record(state.history, state.n_iter - 1, objective) - jacobian),
        n_iter=state.n_iter,
        status=jnp.where(problem.valid, status, Status.INVALID_INPUT).astype(jnp.int32),
        **fields,
    )


def rescale_objective(fit: Fit, factor: float) -> Fit:
    """For a paper that minimises a multiple of the penalized log-likelihood."""
    return dataclasses.replace(fit, objective=factor * fit.objective, history=factor * fit.history)
