"""Simulated tables with known wrong cells, scores for a fit of one, and Monte Carlo studies."""

from cellgmm_jax.simulate.correlations import correlation
from cellgmm_jax.simulate.mixtures import mixture
from cellgmm_jax.simulate.outliers import contaminate
from cellgmm_jax.simulate.samples import Sample, draw, remove
from cellgmm_jax.simulate.scenarios import scenario
from cellgmm_jax.simulate.scores import Scores, score
from cellgmm_jax.simulate.studies import study
from cellgmm_jax.simulate.summaries import summarise

__all__ = [
    "Sample",
    "Scores",
    "contaminate",
    "correlation",
    "draw",
    "mixture",
    "remove",
    "scenario",
    "score",
    "study",
    "summarise",
]
