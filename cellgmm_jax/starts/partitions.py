"""Starts from rows that a first fit has cleaned, and which therefore need not be robust."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cellgmm_jax.backend.reductions import add_up
from cellgmm_jax.core.settings import DEFAULT
from cellgmm_jax.core.types import Cells, Columns, Params
from cellgmm_jax.starts.kmedians import Starts, agreement
from cellgmm_jax.starts.merged import merged_partition
from cellgmm_jax.starts.whitened import whitened_partition

_RIDGE = 1e-4  # of the total variances


def partition_starts(
    uniforms: Float[Array, "tries G"],
    x: Cells,
    eligible: Bool[Array, "G n"],
    least_variances: Columns,
    known: Float[Array, "G n"],
) -> Starts:
    """The whitened and the merged start, which may repeat the `known` partition.

    `x` has no missing cell in a row that is `eligible` for a component.
    """
    present, used = eligible.any(0), eligible.any(1)
    n, p = present.sum(dtype=x.dtype), x.shape[1]
    centre = jnp.where(present[:, None], x, 0).sum(0) / n
    rows = jnp.where(present[:, None], x - centre, 0)
    total = rows.T @ rows / n
    ridge = jnp.diag(least_variances + _RIDGE * jnp.diag(total))

    def mixture(assigned: Float[Array, "G n"]) -> Params:
        counts = add_up(assigned, 1)
        means = assigned @ rows / jnp.maximum(counts, 1)[:, None]
        residuals = rows - assigned.T @ means
        scatters = (assigned[:, None] * residuals.T) @ residuals
        weights = jnp.where(used, counts + 1, 0)
        # p made-up rows give a cluster of any size a covariance.
        covariances = (scatters + p * scatters.sum(0) / n) / (counts + p)[:, None, None] + ridge
        return Params(weights / weights.sum(), means + centre, covariances)

    whitened = whitened_partition(uniforms, rows, eligible, total + ridge)
    merged = merged_partition(uniforms, rows, eligible, total + ridge, ridge)
    partitions = jnp.stack([whitened, merged, known * present])
    same = agreement(partitions[:2, None], partitions) > DEFAULT.same_cleaned_partition * n
    return Starts(params=jax.vmap(mixture)(partitions[:2]), repeated=jnp.stack([same[0, 2], same[1, 0] | same[1, 2]]))
