"""matplotlib plots of a fitted estimator or a study. Each draws on the axes given, or on new ones, and returns them."""

from cellgmm_jax.plots.cellmap import cell_map
from cellgmm_jax.plots.progress import history_plot, selection_plot
from cellgmm_jax.plots.scatter import bivariate_plot, pairs_plot, prediction_plot, residual_plot
from cellgmm_jax.plots.studies import study_plot

__all__ = [
    "bivariate_plot",
    "cell_map",
    "history_plot",
    "pairs_plot",
    "prediction_plot",
    "residual_plot",
    "selection_plot",
    "study_plot",
]
