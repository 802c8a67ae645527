"""How close a fit comes to a simulated truth."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int
from optax.assignment import hungarian_algorithm

from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.core.components import invert
from cellgmm_jax.core.types import Fit, Matrices, Scalar
from cellgmm_jax.simulate.samples import Sample


class Scores(NamedTuple):
    """The measures of Zaccaria et al. The first three are percentages."""

    misclassified: Scalar  # of the rows
    true_positives: Scalar  # of the outlying cells, flagged; NaN if there are none
    false_positives: Scalar  # of the other observed cells, flagged
    mae: Scalar  # of the imputed table against the clean one, over all cells
    rmse: Scalar
    kl: Scalar  # `kl_discrepancy`, averaged over the components


def confusion(truth: Int[Array, "n"], found: Int[Array, "n"], g: int) -> Float[Array, "G G"]:
    return jnp.zeros((g, g), jnp.int32).at[truth, found].add(1).astype(float)


def match(counts: Float[Array, "G G"]) -> Int[Array, "G"]:
    """For each true cluster, the fitted one that the best pairing gives it."""
    truth, found = hungarian_algorithm(-counts)
    return jnp.zeros_like(found).at[truth].set(found)


def kl_discrepancy(estimated: Matrices, true: Matrices) -> Float[Array, "G"]:
    """tr(E T^-1) - p - log det(E T^-1): twice the Kullback-Leibler divergence, as both cellwise papers use."""
    precisions, log_dets = invert(true)
    return (estimated * precisions).sum((1, 2)) - true.shape[1] - invert(estimated)[1] + log_dets


@jax.jit
@with_standard_settings
def score(sample: Sample, fit: Fit) -> Scores:
    """Score a fit of `sample.x` that has the true number of components."""
    g = len(sample.params.weights)
    if fit.params.means.shape != sample.params.means.shape:
        raise ValueError(
            f"The fit has means of shape {fit.params.means.shape}, but the truth {sample.params.means.shape}."
        )
    counts = confusion(sample.labels, fit.responsibilities.argmax(1), g)
    order, flagged, error = (match(counts), (~fit.reliable).astype(fit.imputed.dtype), fit.imputed - sample.clean)
    return Scores(
        100 * (1 - counts[jnp.arange(g), order].sum() / counts.sum()),
        100 * flagged.mean(where=sample.outlying),
        100 * flagged.mean(where=~sample.outlying & ~jnp.isnan(sample.x)),
        jnp.abs(error).mean(),
        jnp.sqrt((error**2).mean()),
        kl_discrepancy(fit.params.covariances[order], sample.params.covariances).mean(),
    )
