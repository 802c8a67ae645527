"""How a fit got to its result."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from sklearn.utils.validation import check_is_fitted

from cellgmm_jax.estimators.base import CellwiseEstimator
from cellgmm_jax.plots.style import HIGH, LOW, axes_or_new


def _line(ax: Axes | None, x: np.ndarray, y: np.ndarray, xlabel: str, ylabel: str) -> Axes:
    ax = axes_or_new(ax, (5.6, 3.6))
    ax.plot(x, y, marker="o", markersize=4, color=LOW)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def history_plot(model: CellwiseEstimator, *, ax: Axes | None = None) -> Axes:
    """The objective at each iteration of the last stage."""
    check_is_fitted(model)
    if not hasattr(model, "history_"):
        raise ValueError("A CellCleaner has no one objective, and so no history. Plot a CellGMM, RobGMM or CellMCD.")
    return _line(ax, np.arange(1, len(model.history_) + 1), model.history_, "iteration", "objective")


def selection_plot(model: CellwiseEstimator, *, ax: Axes | None = None) -> Axes:
    """BIC against the number of components, for a `CellGMM` fitted with `n_components="auto"`."""
    check_is_fitted(model)
    if (table := getattr(model, "selection_", None)) is None:
        raise ValueError('This model did not choose its number of components; fit CellGMM(n_components="auto").')
    sizes, criteria = np.array(table["n_components"]), np.array(table["bic"])
    ax = _line(ax, sizes, criteria, "number of components", "BIC (lower is better)")
    ax.scatter(
        sizes[criteria.argmin()],
        criteria.min(),
        s=160,
        facecolors="none",
        edgecolors=HIGH,
        linewidths=2,
        label="chosen",
    )
    ax.legend(frameon=False)
    return ax
