"""How much flagging a cell would gain, and what it costs. Equation numbers are those of Zaccaria et al."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from cellgmm_jax.backend.reductions import add_up, count, stored
from cellgmm_jax.core.components import Components
from cellgmm_jax.core.kernel import Conditional, posterior
from cellgmm_jax.core.sweeps import Tile, over_cells
from cellgmm_jax.core.tails import constant, tail
from cellgmm_jax.core.tiles import Rows
from cellgmm_jax.core.types import LOG_2PI, Cells, Columns, Mask, Scalar, Table

# A flip must gain more than rounding can, or a cell on the threshold would flip back and forth.
LEAST_GAIN = 1e-4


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
    return table.sum(add_up(jnp.where(table.observed & ~reliable, penalty, 0), 1))


def flip_changes(components: Components, reliable: Array, conditional: Conditional, dtype: DTypeLike) -> Tile:
    """How each component's log-density of the row's reliable cells would change if one cell were flipped.

    Dropping a cell takes its squared standardised residual from the distance, and its variance from the determinant.
    """
    residual, variance, unit = (a.astype(dtype) for a in (conditional.residual, conditional.variance, components.unit))
    dropping = stored(2 * reliable.astype(dtype) - 1)
    squared = jnp.minimum(residual**2 / variance, 1e36)
    spread = dropping * jnp.log(2 * jnp.pi * variance * unit**2) / 2
    if (tails := components.tails) is None:
        return spread + dropping * squared / 2
    k, freedom = conditional.n_reliable, tails.freedom
    distance = jnp.maximum(conditional.distance, 0)
    now = constant(tails, k) - (freedom + k) / 2 * jnp.log1p(distance / freedom)
    fewer, more = (stored((constant(tails, k + step) - now).astype(dtype))[:, None] for step in (-1, 1))
    distance, freedom = distance.astype(dtype)[:, None], freedom.astype(dtype)[..., None]
    moved = jnp.maximum(distance - dropping * squared, 0)
    fall = (freedom + k.astype(dtype)[..., None, :] - dropping) / 2 * jnp.log(1 + moved / freedom)
    return spread + (fewer + more + dropping * (fewer - more)) / 2 - fall


def mixture_surprise(
    components: Components, rows: Rows, conditional: Conditional, dtype: DTypeLike | None = None
) -> Float[Array, "p rows"]:
    """Minus the mixture's log-density of each cell given the row's other reliable cells (equation 7)."""
    dtype = dtype or rows.x.dtype
    before = (conditional.log_joint - conditional.log_joint.max(0)).astype(dtype)
    after = before[:, None] + flip_changes(components, rows.reliable, conditional, dtype)
    peak = after.max(0)
    change = peak + jnp.log(add_up(jnp.exp(after - peak), 0) / jnp.exp(before).sum(0))
    return jnp.where(rows.reliable, change, -change).astype(rows.x.dtype)


def quick_surprise(components: Components, rows: Rows, conditional: Conditional) -> Float[Array, "p rows"]:
    """In single precision, which is ample for choosing a flip."""
    return mixture_surprise(components, rows, conditional, jnp.float32)


def clearing_gain(
    components: Components, rows: Rows, conditional: Conditional, penalty: Float[Array, "p rows"]
) -> Float[Array, "rows"]:
    """What a row gains by losing all its flags at once; if it has missing cells, a lower bound on that.

    Related cells that lie far out together each look wrong while the others are flagged, so no single flip frees them.
    Restoring their residuals r adds r' P r to the distance.
    """
    flagged = rows.observed & ~rows.reliable
    residual = jnp.where(flagged, conditional.residual, 0)
    distance = conditional.distance + over_cells(residual * (components.precisions @ residual))[:, 0]
    constants = (jnp.log(components.unit[..., 0]) + LOG_2PI / 2) @ rows.observed.astype(distance.dtype)
    log_joint = components.log_weights + rows.log_prior - components.log_dets / 2 - constants
    cleared = conditional._replace(log_joint=log_joint + tail(components.tails, distance, count(rows.observed, 0)))
    return posterior(cleared)[1] - posterior(conditional)[1] + add_up(jnp.where(flagged, penalty, 0), 0)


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
