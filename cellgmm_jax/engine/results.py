"""From the loop's last state to a `Fit` in the data's own units."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from cellgmm_jax.core.evidence import total_penalty
from cellgmm_jax.core.implicit import differentiable_description, with_implicit_derivative
from cellgmm_jax.core.shrinkage import common_covariance, log_prior
from cellgmm_jax.core.types import Cells, Fit, Mask, Params, Responsibilities, Scalar, Status, Table
from cellgmm_jax.core.updates import Regularization
from cellgmm_jax.engine.loop import record
from cellgmm_jax.engine.method import Iterate, Problem, is_sound
from cellgmm_jax.engine.problem import within_reach
from cellgmm_jax.starts.scales import Units


class RowResults(NamedTuple):
    """The fields of a `Fit` that describe rows and cells."""

    reliable: Mask
    responsibilities: Responsibilities
    labels: Int[Array, "n"]
    imputed: Cells
    residuals: Cells
    predictions: Cells
    conditional_sd: Cells


def report(
    x: Cells, table: Table, units: Units, params: Params, reliable: Mask, by_label: bool, freedom: Scalar | None = None
) -> tuple[RowResults, Float[Array, "n"]]:
    """With each row's log-likelihood, in working units."""
    described = differentiable_description(table, params, reliable, freedom, by_label)
    predictions = units.location + units.scale * described.predictions
    sd = units.scale * jnp.sqrt(described.variances)
    # Wild cells bypass the arithmetic that carries derivatives, which they would fill with NaN.
    is_within_reach = within_reach(table, units)
    residuals = (jnp.where(is_within_reach, x, predictions) - predictions) / sd
    return RowResults(
        reliable=reliable,
        responsibilities=described.responsibilities,
        labels=described.responsibilities.argmax(1).astype(jnp.int32),
        imputed=jnp.where(reliable, x, predictions),
        residuals=jnp.where(is_within_reach, residuals, lax.stop_gradient((x - predictions) / sd)),
        predictions=predictions,
        conditional_sd=sd,
    ), described.log_likelihood


def conclude(
    problem: Problem[Any, Any],
    x: Cells,
    state: Iterate,
    penalty: Cells,
    regularization: Regularization,
    by_label: bool = False,
    freedom: Scalar | None = None,
) -> Fit:
    """The last E-step, so that labels match the parameters, and the return to the data's units."""
    table, units = problem.table, problem.units
    params = with_implicit_derivative(state.params, table, state.reliable, regularization, freedom)
    rows, row_log_likelihood = report(x, table, units, params, state.reliable, by_label, freedom)
    objective = table.sum(row_log_likelihood) - total_penalty(table, state.reliable, penalty)
    if regularization.shrinkage is not None:
        objective += log_prior(common_covariance(params), regularization.shrinkage)
    # Kept and flagged cells both gain log(scale), the one in its density and the other in its penalty.
    log_scale = jnp.log(units.scale)
    held_scale = lax.stop_gradient(log_scale)
    jacobian = table.count(table.observed) @ held_scale + table.count(state.reliable) @ (log_scale - held_scale)
    params = units.to_data(params)
    finite = jnp.stack([jnp.isfinite(a).all() for a in (objective, *params)]).all()
    status = jnp.where(is_sound(state.status) & ~finite, Status.NON_FINITE, state.status)
    return Fit(
        params=params,
        penalty=jnp.broadcast_to(penalty + held_scale, x.shape),
        shrinkage=jnp.zeros_like(objective) if regularization.shrinkage is None else regularization.shrinkage,
        objective=objective - jacobian,
        history=lax.stop_gradient(record(state.history, state.n_iter - 1, objective) - jacobian),
        n_iter=state.n_iter,
        status=jnp.where(problem.valid, status, Status.INVALID_INPUT).astype(jnp.int32),
        degrees_of_freedom=freedom,
        **rows._asdict(),
    )


def rescale_objective(fit: Fit, factor: float) -> Fit:
    """For a paper that minimises a multiple of the penalized log-likelihood."""
    return dataclasses.replace(fit, objective=factor * fit.objective, history=factor * fit.history)
