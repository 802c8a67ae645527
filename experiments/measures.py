"""The scores of the three papers, for one sample and its fit."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cellgmm_jax import Fit
from cellgmm_jax.simulate import Sample, score
from cellgmm_jax.simulate.scores import confusion, kl_discrepancy, match


def _with_outlier_class(sample: Sample, fit: Fit) -> dict[str, Array]:
    """RobGMM's equations 60 and 61: a row with any outlying, or any flagged, cell is in a class of its own."""
    g, flagged = len(sample.params.weights), (~fit.reliable & ~jnp.isnan(sample.x)).any(1)
    counts = confusion(jnp.where(sample.outlying.any(1), g, sample.labels), jnp.where(flagged, g, fit.labels), g + 1)
    counts = counts[:, jnp.append(match(counts[:g, :g]), g)]
    hits = jnp.diag(counts)
    empc = (hits / jnp.maximum(counts.sum(0), 1) + hits / jnp.maximum(counts.sum(1), 1)).mean() - 1
    return {"accuracy": hits.sum() / counts.sum(), "empc": empc}


@jax.jit
def measure(sample: Sample, fit: Fit) -> dict[str, Array]:
    """Every score. Those of the parameters are means over the matched components."""
    truth, (g, p) = sample.params, sample.params.means.shape
    if len(fit.params.weights) != g:
        # One Gaussian for several clusters: only the scores of cells apply.
        single = sample._replace(labels=jnp.zeros_like(sample.labels), params=fit.params)
        scores = score(single, fit)._asdict() | {"flagged": (~fit.reliable).sum()}
        return {name: value for name, value in scores.items() if name not in ("misclassified", "kl")}
    order = match(confusion(sample.labels, fit.responsibilities.argmax(1), g))
    error, covariances = fit.params.means[order] - truth.means, fit.params.covariances[order]
    distance = (jnp.linalg.solve(covariances, error[..., None])[..., 0] * error).sum(1)
    sd = jnp.sqrt(jnp.diagonal(truth.covariances, axis1=1, axis2=2))
    variance = truth.covariances**2 + (sd[:, None] * sd[..., None]) ** 2  # of one row's product of two columns
    rows, columns = jnp.triu_indices(p)
    return (
        score(sample, fit)._asdict()
        | _with_outlier_class(sample, fit)
        | {
            "flagged": (~fit.reliable).sum(),
            "mse_means": (error**2).mean(),
            "nrmse_means": (jnp.linalg.norm(error, axis=1) / jnp.linalg.norm(truth.means, axis=1)).mean(),
            "nrmse_covariances": (
                jnp.linalg.matrix_norm(covariances - truth.covariances) / jnp.linalg.matrix_norm(truth.covariances)
            ).mean(),
            "kl_gaussian": (kl_discrepancy(truth.covariances, covariances) + distance).mean()
            / 2,  # RobGMM's equation 64
            "scaled_mse": len(sample.x) * ((covariances - truth.covariances) ** 2 / variance)[:, rows, columns].mean(),
        }
    )


MEASURES = (
    *("misclassified", "true_positives", "false_positives", "mae", "rmse", "kl", "accuracy", "empc", "flagged"),
    *("mse_means", "nrmse_means", "nrmse_covariances", "kl_gaussian", "scaled_mse"),
)
