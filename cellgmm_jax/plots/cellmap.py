"""The cell map."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from cellgmm_jax.estimators.base import CellwiseEstimator
from cellgmm_jax.estimators.findings import Findings
from cellgmm_jax.plots.style import HIGH, INK, KEPT, LOW, MISSING, axes_or_new, drawn_findings, plain

_MOST_NAMED = 60
_MOST_BANDS = 400  # about the pixels that a figure has for them
_DOUBTFUL = "#f0e442"
_FULL_COLOUR = 8.0  # the residual at which a cell's colour is strongest


def choose_rows(found: Findings, rows: Sequence[Any] | None, max_rows: int | None) -> np.ndarray:
    worst = np.where(found.flagged, np.abs(np.nan_to_num(found.residuals, nan=_FULL_COLOUR)), 0).max(1)
    if found.doubtful is not None:
        worst = np.where(found.flagged.any(1), worst + 1, found.doubtful.any(1))
    if rows is None:
        chosen = np.argsort(-worst, kind="stable")[:max_rows]
    else:
        if unknown := [row for row in rows if row not in found.rows] or not len(rows):
            raise ValueError(f"rows must name one or more rows of the table; not found: {unknown}.")
        chosen = np.array([found.rows.index(row) for row in rows])
    return chosen[np.argsort(found.labels[chosen], kind="stable")]


def _colours(found: Findings, chosen: np.ndarray) -> np.ndarray:
    residuals = np.where(found.flagged[chosen], np.nan_to_num(found.residuals[chosen], nan=_FULL_COLOUR), 0)[..., None]
    strength = np.where(found.flagged[chosen][..., None], np.clip(np.abs(residuals) / _FULL_COLOUR, 0.4, 1), 0)
    colours = strength * np.where(residuals > 0, to_rgb(HIGH), to_rgb(LOW)) + (1 - strength) * np.array(to_rgb(KEPT))
    colours[np.isnan(found.x[chosen])] = to_rgb(MISSING)
    if found.doubtful is not None:
        colours[found.doubtful[chosen]] = to_rgb(_DOUBTFUL)
    return np.stack([band.mean(0) for band in np.array_split(colours, min(len(chosen), _MOST_BANDS))])


def draw_cell_map(found: Findings, ax: Axes, chosen: np.ndarray) -> Axes:
    (n, p), shown = found.x.shape, len(chosen)
    ax.imshow(
        _colours(found, chosen), aspect="auto", interpolation="nearest", extent=(-0.5, p - 0.5, shown - 0.5, -0.5)
    )
    ax.set_xticks(
        range(p), [plain(name, 24) for name in found.names], rotation=45 if p < 25 else 90, ha="left", fontsize=8
    )
    ax.xaxis.tick_top()
    ax.vlines(np.arange(p) + 0.5, -0.5, shown - 0.5, color="white", linewidth=1)
    ax.set_yticks([])
    if shown <= _MOST_NAMED:
        ax.set_yticks(range(shown), [plain(name) for name in found.distinct_names(chosen.tolist())], fontsize=8)
        ax.hlines(np.arange(shown) + 0.5, -0.5, p - 0.5, color="white", linewidth=1)
        for sign, marker in ((1, "^"), (-1, "v")):
            down, across = np.nonzero(found.flagged[chosen] & (sign * found.residuals[chosen] > 0))
            ax.scatter(across, down, marker=marker, s=12, color="white", linewidths=0)
        if found.doubtful is not None:
            down, across = np.nonzero(found.doubtful[chosen])
            ax.scatter(across, down, marker="$?$", s=24, color=INK, linewidths=0)
    if found.n_clusters > 1:
        clusters, firsts, sizes = np.unique(found.labels[chosen], return_index=True, return_counts=True)
        ax.hlines(firsts[1:] - 0.5, -0.5, p - 0.5, color=INK, linewidth=1.2)
        side = ax.secondary_yaxis("right")
        side.set_yticks(firsts + (sizes - 1) / 2, [f"cluster {index}" for index in clusters], fontsize=8)
        side.tick_params(length=0)
    ax.tick_params(length=0)
    keys = [
        Patch(color=HIGH, label="▲ too high"),
        Patch(color=LOW, label="▼ too low"),
        Patch(color=MISSING, label="missing"),
    ]
    keys += [Patch(color=_DOUBTFUL, label="? doubtful")] * (found.doubtful is not None)
    title = None if shown == n else f"{shown} of {n} rows"
    ax.legend(
        handles=keys,
        title=title,
        title_fontsize=8,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=len(keys),
        frameon=False,
        fontsize=8,
    )
    return ax


def map_size(n_rows: int, p: int) -> tuple[float, float]:
    return min(3.5 + 0.36 * p, 20), 2 + 0.16 * min(n_rows, _MOST_NAMED)


def cell_map(
    model: CellwiseEstimator,
    X: Any = None,
    *,
    rows: Sequence[Any] | None = None,
    max_rows: int | None = 40,
    ax: Axes | None = None,
) -> Axes:
    """Which cells of the training table, or of `X`, are too high, too low, doubtful or missing, by cluster.

    It shows the named `rows`, or else the `max_rows` with the worst cells. None shows all: past 60 rows without
    names, and past 400 averaged in bands.
    """
    found = drawn_findings(model, X)
    chosen = choose_rows(found, rows, max_rows)
    return draw_cell_map(found, axes_or_new(ax, map_size(len(chosen), found.x.shape[1])), chosen)
