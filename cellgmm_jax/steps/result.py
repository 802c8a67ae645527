"""From a mixture and a mask to the `Fit` that the rest of the library reads."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from cellgmm_jax.core.arguments import as_float, as_mask, fitting
from cellgmm_jax.core.evidence import total_penalty
from cellgmm_jax.core.types import Cells, Fit, Params, Status
from cellgmm_jax.engine.loop import EMPTY_BELOW
from cellgmm_jax.engine.method import HISTORY_LENGTH
from cellgmm_jax.engine.results import report
from cellgmm_jax.steps.calls import compiled_step
from cellgmm_jax.steps.inputs import Given, checked, in_working_units


@compiled_step
def _as_fit(given: Given, penalty: Cells, converged: Bool[Array, ""]) -> Fit:
    params, table, reliable, units = in_working_units(given)
    rows, log_densities = report(given.x, table, units, params, reliable, by_label=False)
    penalty = jnp.broadcast_to(penalty, given.x.shape)
    jacobian = table.count(reliable).astype(penalty.dtype) @ jnp.log(units.scale)
    objective = table.sum(log_densities) - jacobian - total_penalty(table, reliable, penalty)
    finite = jnp.stack([jnp.isfinite(a).all() for a in (objective, *given.params)]).all()
    empty = (table.row_weights @ rows.responsibilities < EMPTY_BELOW).any()
    status = jnp.select(
        [~finite, empty, converged],
        [Status.NON_FINITE, Status.EMPTY_COMPONENT, Status.CONVERGED],
        Status.ITERATION_LIMIT,
    )
    return Fit(
        params=given.params,
        penalty=penalty,
        shrinkage=jnp.zeros_like(objective),
        objective=objective,
        history=jnp.full(HISTORY_LENGTH, jnp.nan, objective.dtype),
        n_iter=jnp.int32(0),
        status=status.astype(jnp.int32),
        **rows._asdict(),
    )


def as_fit(
    params: Params,
    x: Float[ArrayLike, "n p"],
    reliable: Bool[ArrayLike, "n p"],
    penalty: Float[ArrayLike, "#n #p"] = 0.0,
    converged: Bool[ArrayLike, ""] = False,
) -> Fit:
    """The `Fit` of a mixture and a mask, with its labels, imputed table and residuals, as `condition` gives them.

        objective = the log-likelihood of the reliable cells - the flagged cells' penalties          (equation 9)

    Its status is a failure if the mixture is not finite or a component has no rows. Otherwise it is the iteration
    limit, unless you say that your loop has `converged`. It has no history, and `n_iter` is 0.
    """
    given = checked(params, x, reliable)
    costs = as_float(fitting("penalty", penalty, given.x.shape), given.x.dtype)
    return _as_fit(given, costs, as_mask("converged", converged, ()))
