"""How close a fit comes to a simulated truth."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.core.components import invert
from cellgmm_jax.core.matching import best_pairing
from cellgmm_jax.core.types import Fit, Matrices, Scalar
from cellgmm_jax.engine.options import MOST_COMPONENTS
from cellgmm_jax.simulate.results import Estimate, estimate_of
from cellgmm_jax.simulate.samples import Sample, as_sample


class Scores(NamedTuple):
    """The measures of Zaccaria et al. The first three are percentages."""

    misclassified: Scalar  # of the rows
    true_positives: Scalar  # of the outlying cells, flagged; NaN if there are none
    false_positives: Scalar  # of the other observed cells, flagged
    mae: Scalar  # of the imputed table against the clean one, over all cells
    rmse: Scalar
    kl: Scalar  # `kl_discrepancy`, averaged over the components


def confusion(truth: Int[Array, "n"], found: Int[Array, "n"], g: int, k: int | None = None) -> Float[Array, "G K"]:
    return jnp.zeros((g, k or g), jnp.int32).at[truth, found].add(1, mode="drop").astype(float)


def match(counts: Float[Array, "G K"]) -> Int[Array, "G"]:
    """For each true cluster, the fitted one that the best pairing gives it."""
    return best_pairing(-counts)


def kl_discrepancy(estimated: Matrices, true: Matrices) -> Float[Array, "G"]:
    """tr(E T^-1) - p - log det(E T^-1): twice the Kullback-Leibler divergence, as both cellwise papers use."""
    precisions, log_dets = invert(true)
    return (estimated * precisions).sum((1, 2)) - true.shape[1] - invert(estimated)[1] + log_dets


def _misclassified(sample: Sample, estimate: Estimate) -> tuple[Scalar, Int[Array, "G"]]:
    """With the pairing. A row with a negative label is in no cluster, and so is misclassified."""
    g, labels = len(sample.params.weights), jnp.asarray(estimate.labels, jnp.int32)
    found = max(g, MOST_COMPONENTS if estimate.params is None else len(estimate.params.weights))
    counts = confusion(sample.labels, jnp.where(labels < 0, found, labels), g, found)
    order = match(counts)
    return 100 * (len(labels) - counts[jnp.arange(g), order].sum()) / len(labels), order


@jax.jit
@with_standard_settings
def _score(sample: Sample, estimate: Estimate) -> Scores:
    found = dict.fromkeys(Scores._fields, jnp.full((), jnp.nan, sample.x.dtype))
    if estimate.labels is not None:
        found["misclassified"], order = _misclassified(sample, estimate)
        if estimate.params is not None and estimate.params.means.shape == sample.params.means.shape:
            found["kl"] = kl_discrepancy(estimate.params.covariances[order], sample.params.covariances).mean()
    if estimate.flagged is not None:
        flagged, observed = estimate.flagged.astype(sample.x.dtype), ~jnp.isnan(sample.x)
        found["true_positives"] = 100 * flagged.mean(where=sample.outlying)
        found["false_positives"] = 100 * flagged.mean(where=~sample.outlying & observed)
    if estimate.imputed is not None:
        error = estimate.imputed - sample.clean
        found |= {"mae": jnp.abs(error).mean(), "rmse": jnp.sqrt((error**2).mean())}
    return Scores(**found)


@with_standard_settings
def score_any(sample: Sample, fit: Any) -> Scores:
    """`score`, for any number of components."""
    sample = as_sample(sample)
    return _score(sample, estimate_of(fit, sample.x))


def score(sample: Sample, fit: Any) -> Scores:
    """Score a fit of `sample.x`. A score that does not apply to the kind of result is NaN.

    Args:
        fit: A `Fit` that has the true number of components; or a pair `(Params, reliable)`, `Params`, a fitted
            estimator of ours or scikit-learn's, or each row's label.
    """
    truth = as_sample(sample).params
    if isinstance(fit, Fit) and fit.params.means.shape != truth.means.shape:
        raise ValueError(f"The fit has means of shape {fit.params.means.shape}, but the truth {truth.means.shape}.")
    return score_any(sample, fit)
