"""Simulated tables with known wrong cells, and scores for a fit of one."""

from cellgmm_jax.simulate.samples import Sample
from cellgmm_jax.simulate.scenarios import scenario
from cellgmm_jax.simulate.scores import Scores, score

__all__ = ["Sample", "Scores", "scenario", "score"]
