"""Scatter plots of cells: the five of Raymaekers and Rousseeuw (2024, section 5), and pairs by cluster."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import chdtri

from cellgmm_jax.engine.options import one_of
from cellgmm_jax.estimators.base import CellwiseEstimator
from cellgmm_jax.estimators.findings import Findings
from cellgmm_jax.plots.style import (
    HIGH,
    INK,
    LOW,
    axes_or_new,
    cluster_style,
    column_index,
    drawable,
    drawn_findings,
    name_extremes,
    plain,
)

_GUIDE: dict[str, Any] = {"color": INK, "linewidth": 0.7, "linestyle": "--"}


def _points(ax: Axes, found: Findings, x: np.ndarray, y: np.ndarray, flagged: np.ndarray, size: float = 14) -> None:
    g = found.n_clusters
    for index in range(g):
        rows, label = ~flagged & (found.labels == index), f"cluster {index}" if g > 1 else "reliable"
        ax.scatter(x[rows], y[rows], s=size, linewidths=0, alpha=0.8, label=label, **cluster_style(index))
    ax.scatter(
        x[flagged], y[flagged], s=1.5 * size, marker="x", linewidths=1, color=HIGH if g == 1 else INK, label="flagged"
    )


def _finish(ax: Axes, found: Findings, x: np.ndarray, y: np.ndarray, columns: list[int], n_labels: int) -> Axes:
    extremity = np.where(found.flagged[:, columns], np.abs(found.residuals[:, columns]), 0).max(1)
    name_extremes(ax, found, x, y, extremity, n_labels)
    if off_scale := int((np.isnan(drawable(found.x[:, columns])) & found.flagged[:, columns]).sum()):
        ax.set_title(f"{off_scale} off the scale", loc="right", fontsize=8)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8, handletextpad=0.2)
    return ax


def residual_plot(
    model: CellwiseEstimator, column: Any, against: str = "index", *, n_labels: int = 5, ax: Axes | None = None
) -> Axes:
    """One column's standardised residuals against the row's `"index"`, the cell's `"value"` or its `"prediction"`.

    Dashed lines are 99% bands: of the residual, and of the column by its robust centre and spread.
    """
    found = drawn_findings(model)
    j, cutoff = column_index(found, column), np.sqrt(chdtri(1, 0.01))
    choices = {"index": np.arange(len(found.x)), "value": found.x[:, j], "prediction": found.predictions[:, j]}
    x = drawable(choices[one_of("against", against, list(choices))])
    y = drawable(found.residuals[:, j])
    name = plain(found.names[j])
    ax = axes_or_new(ax)
    _points(ax, found, x, y, found.flagged[:, j])
    centre, spread = found.scales[:, j]
    for sign in (-1, 1):
        ax.axhline(sign * cutoff, **_GUIDE)
        if against != "index":
            ax.axvline(centre + sign * cutoff * spread, **_GUIDE)
    ax.set(
        xlabel={"index": "row", "value": name, "prediction": f"predicted {name}"}[against],
        ylabel=f"standardised residual of {name}",
    )
    return _finish(ax, found, x, y, [j], n_labels)


def prediction_plot(model: CellwiseEstimator, column: Any, *, n_labels: int = 5, ax: Axes | None = None) -> Axes:
    """One column's values against their predictions from the rest of the row."""
    found = drawn_findings(model)
    j = column_index(found, column)
    x, y, ax = found.predictions[:, j], drawable(found.x[:, j]), axes_or_new(ax)
    _points(ax, found, x, y, found.flagged[:, j])
    ax.axline((x.mean(), x.mean()), slope=1, **_GUIDE)
    ax.set(xlabel=f"predicted {plain(found.names[j])}", ylabel=plain(found.names[j]))
    return _finish(ax, found, x, y, [j], n_labels)


def bivariate_plot(model: CellwiseEstimator, x: Any, y: Any, *, n_labels: int = 5, ax: Axes | None = None) -> Axes:
    """Two columns, with each cluster's 99% ellipse and a line from each flagged point to its imputed place."""
    found = drawn_findings(model)
    pair = [column_index(found, x), column_index(found, y)]
    if pair[0] == pair[1]:
        raise ValueError(f"x and y must be two different columns; both are {found.names[pair[0]]!r}.")
    values, ax = drawable(found.x[:, pair]), axes_or_new(ax)
    flagged = found.flagged[:, pair].any(1) & ~np.isnan(values).any(1)
    _points(ax, found, values[:, 0], values[:, 1], flagged)
    imputed = found.imputed[flagged][:, pair]
    ax.plot(*np.stack([values[flagged], imputed]).transpose(2, 0, 1), color=HIGH, linewidth=0.6, alpha=0.7)
    ax.scatter(imputed[:, 0], imputed[:, 1], s=16, facecolors="white", edgecolors=LOW, label="imputed", zorder=3)
    angle = np.linspace(0, 2 * np.pi, 200)
    circle = np.sqrt(chdtri(2, 0.01)) * np.stack([np.cos(angle), np.sin(angle)])
    components = [] if found.params is None else zip(found.params.means, found.params.covariances, strict=True)
    for index, (mean, covariance) in enumerate(components):
        ellipse = mean[pair, None] + np.linalg.cholesky(covariance[np.ix_(pair, pair)]) @ circle
        ax.plot(*ellipse, color=cluster_style(index)["color"], linewidth=1.2)
    ax.set(xlabel=plain(found.names[pair[0]]), ylabel=plain(found.names[pair[1]]))
    return _finish(ax, found, values[:, 0], values[:, 1], pair, n_labels)


def pairs_plot(
    model: CellwiseEstimator, columns: Sequence[Any] | None = None, *, n_labels: int = 1, axes: Any = None
) -> np.ndarray:
    """Every pair of `columns` (by default the first five) by cluster, on a square array of axes."""
    found = drawn_findings(model)
    chosen = [column_index(found, column) for column in (found.names[:5] if columns is None else columns)]
    size, values = len(chosen), drawable(found.x)
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(
            size, size, figsize=(2 * size + 1, 2 * size), sharex="col", squeeze=False, layout="constrained"
        )[1]
    if np.shape(axes) != (size, size):
        raise ValueError(f"axes must be a {size} by {size} array, one for each pair; got shape {np.shape(axes)}.")
    for (down, across), ax in np.ndenumerate(axes):
        i, j = chosen[down], chosen[across]
        if down == across:
            kept = ~found.flagged[:, j] & ~np.isnan(values[:, j])
            bins = np.histogram_bin_edges(values[kept, j], 24)
            for index in np.unique(found.labels):
                ax.hist(
                    values[kept & (found.labels == index), j],
                    bins,
                    histtype="step",
                    color=cluster_style(index)["color"],
                )
            ax.set_yticks([])
        else:
            _points(ax, found, values[:, j], values[:, i], found.flagged[:, i] | found.flagged[:, j], size=7)
            extremity = np.where(found.flagged[:, [i, j]], np.abs(found.residuals[:, [i, j]]), 0).max(1)
            name_extremes(ax, found, values[:, j], values[:, i], extremity, n_labels * (down > across))
        ax.set(xlabel=plain(found.names[j]) * (down == size - 1), ylabel=plain(found.names[i]) * (across == 0))
        ax.tick_params(labelsize=7)
    if size > 1:
        axes[0][-1].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8, markerscale=2)
    return np.asarray(axes)
