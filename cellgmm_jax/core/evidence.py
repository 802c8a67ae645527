"""How much flagging a cell would gain, and what it costs. Equation numbers are those of Zaccaria et al."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from cellgmm_jax.core.kernel import Components, Conditional
from cellgmm_jax.core.reductions import add_up
from cellgmm_jax.core.tiles import Rows
from cellgmm_jax.core.types import LOG_2PI, Cells, Columns, Mask, Scalar, Table


def chi2_cutoff(alpha: ArrayLike) -> Array:
    """The value that a squared standard normal exceeds with probability `alpha`."""
    return ndtri(jnp.asarray(alpha) / 2) ** 2


def component_penalties(components: Components, alpha: Scalar) -> Float[Array, "G p"]:
    """Equation 12 for a row of each component; a row's penalty is their responsibility-weighted mean."""
    return neutral_charge(components.unit[..., 0], alpha)


def neutral_charge(spread: Columns, alpha: Scalar) -> Columns:
    """Equation 12 for a given spread of each column: a cost for a flag that is the same in all fits compared."""
    return jnp.log(spread) + (chi2_cutoff(alpha) + LOG_2PI) / 2


def total_penalty(table: Table, reliable: Mask, penalty: Cells) -> Scalar:
    return table.total(add_up(jnp.where(table.observed & ~reliable, penalty, 0).sum(1), 0))


def mixture_surprise(
    components: Components, rows: Rows, conditional: Conditional, dtype: DTypeLike | None = None
) -> Float[Array, "p rows"]:
    """Minus the mixture's log-density of each cell given the row's other reliable cells (equation 7)."""
    shifted, residual, variance, unit = (
        a.astype(dtype or a.dtype)
        for a in (conditional.log_joint - conditional.log_joint.max(0), *conditional[1:3], components.unit)
    )
    # A flagged cell multiplies each component's joint density by its own; a kept one divides it out.
    sign = jnp.where(rows.reliable, 1, -1).astype(shifted.dtype)
    squared = jnp.minimum(residual**2 / variance, 1e36)
    exponent = shifted[:, None] + sign * (squared + jnp.log(2 * jnp.pi * variance * unit**2)) / 2
    peak = exponent.max(0)
    surprise = sign * (peak + jnp.log(add_up(jnp.exp(exponent - peak), 0) / jnp.exp(shifted).sum(0)))
    return surprise.astype(rows.x.dtype)


def log_variance(components: Components, conditional: Conditional) -> Float[Array, "G p rows"]:
    """log(2 pi C) for each cell's conditional variance C."""
    return jnp.log(2 * jnp.pi * conditional.variance * components.unit**2)


def weighted_surprise(components: Components, rows: Rows, conditional: Conditional) -> Float[Array, "p rows"]:
    """Minus each component's log-density of a cell, weighted by responsibilities held fixed (equation 11)."""
    surprise = log_variance(components, conditional) + conditional.residual**2 / conditional.variance
    return (rows.extras.weights[:, None] * surprise).sum(0) / 2


def calibrated_statistic(components: Components, rows: Rows, conditional: Conditional) -> Float[Array, "p rows"]:
    """Twice the mixture's surprise less its expected log(2 pi C): for one component, the squared residual.

    The responsibilities count the cell in, flagged or not, so that the statistic does not depend on its flag.
    """
    spread = log_variance(components, conditional)
    own = jnp.where(rows.reliable, 0, spread + conditional.residual**2 / conditional.variance) / 2
    weights = jax.nn.softmax(conditional.log_joint[:, None] - own, 0)
    return 2 * mixture_surprise(components, rows, conditional) - (weights * spread).sum(0)
