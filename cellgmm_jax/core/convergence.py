"""When an iteration has gone far enough."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from cellgmm_jax.core.types import Params, Scalar, Table

FINE_TOLERANCE = 1e-7
_ROWS_PER_TOLERANCE = 1000
_TERM_SIZE = 2.0  # about what a cell adds to or takes from a log-likelihood
_LONG_TABLE, _NOISE_SHARE = 16384, 0.05


def scaled_tolerance(tol: Scalar | float, n_rows: Scalar) -> Scalar:
    """`tol` is for each 1,000 rows or fewer."""
    return tol * jnp.maximum(1, n_rows / _ROWS_PER_TOLERANCE)


def sampling_noise(counts: Float[Array, "G"], p: int) -> Scalar:
    """What fitting gains on the true parameters by chance: about half their number."""
    return (counts > 0).sum(dtype=counts.dtype) * p * (p + 3) / 4


def tolerance_for_long_tables(tol: Scalar, table: Table, counts: Float[Array, "G"]) -> Scalar:
    """In a long table, stop once the gain left is a small share of the sampling noise, unless `tol` is fine."""
    noise = sampling_noise(counts, table.x.shape[1])
    is_long = (table.total(table.present.sum()) > _LONG_TABLE) & (tol >= FINE_TOLERANCE)
    return jnp.where(is_long, jnp.maximum(tol, _NOISE_SHARE * noise * _ROWS_PER_TOLERANCE / counts.sum()), tol)


def rounding_noise(objective: Scalar, n_cells: Scalar) -> Scalar:
    """What rounding alone can change an objective by. Its terms have either sign, so its own size may be no guide."""
    return 2 * jnp.finfo(objective.dtype).eps * jnp.maximum(jnp.abs(objective), _TERM_SIZE * n_cells)


def aitken_converged(recent: Float[Array, "2"], objective: Scalar, tol: Scalar, n_rows: Scalar, p: int) -> Array:
    """Whether the objective's extrapolated limit is within the tolerance of its last value, or rounding hides it."""
    before, now = recent[1] - recent[0], objective - recent[1]
    rate = now / before
    remaining = jnp.where(rate < 1, jnp.abs(now) / (1 - jnp.maximum(rate, 0)), jnp.inf)
    return (remaining < scaled_tolerance(tol, n_rows)) | (jnp.abs(now) <= rounding_noise(objective, n_rows * p))


def settled(before: Params, after: Params, tol: Scalar) -> Array:
    """A tolerance too fine for the objective to resolve also bounds the parameters' last move."""
    pairs = (before.means, after.means), (before.covariances, after.covariances)
    move = jnp.maximum(*((jnp.abs(a - b) / (1 + jnp.abs(a))).max() for a, b in pairs))
    return (tol >= FINE_TOLERANCE) | (move <= jnp.maximum(tol, 1e4 * jnp.finfo(move.dtype).eps))
