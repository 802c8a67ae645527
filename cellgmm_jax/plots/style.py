"""Colours and labels shared by the plots. The palette is Okabe and Ito's, and shape always backs up colour."""

import numbers
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cellgmm_jax.estimators.base import CellwiseEstimator, findings
from cellgmm_jax.estimators.findings import Findings

HIGH, LOW, KEPT, MISSING, INK = "#D55E00", "#0072B2", "#F1F1F1", "#6B6B6B", "#222222"
_COLOURS = "#56B4E9", "#E69F00", "#009E73", "#CC79A7", "#999999", "#B8AC1E", "#332288", "#882255"
_NO_RESIDUAL = 6.0
_MARKERS = "osDPv*ph<"


def drawn_findings(model: CellwiseEstimator, X: Any = None) -> Findings:
    """Of the modelled columns. A flagged label has no direction, so it is drawn as far too high."""
    found = findings(model, X).only_modelled()
    return found._replace(residuals=np.where(found.flagged & np.isnan(found.residuals), _NO_RESIDUAL, found.residuals))


def cluster_style(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.4, 4.6)) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def plain(name: Any, longest: int = 32) -> str:
    """A user's label, shortened, and safe from being read as mathematics."""
    text = str(name)
    # The end is kept, since that is where a row is told from its namesakes.
    tail = text[text.rfind(" (row ") :] if " (row " in text else ""
    return (text if len(text) <= longest else f"{text[: max(longest - 1 - len(tail), 3)]}…{tail}").replace("$", r"\$")


def column_index(found: Findings, column: Any) -> int:
    if column in found.names:
        return found.names.index(column)
    if isinstance(column, numbers.Integral) and 0 <= int(column) < len(found.names):
        return int(column)
    raise ValueError(f"There is no column {column!r} in the model. Give a position or one of {found.names}.")


def drawable(values: np.ndarray) -> np.ndarray:
    """NaN in place of values too large for an axis."""
    return np.where(np.abs(values) < 1e100, values, np.nan)


def name_extremes(
    ax: Axes, found: Findings, x: np.ndarray, y: np.ndarray, extremity: np.ndarray, n_labels: int
) -> None:
    """Name the most extreme rows, moving a name aside when it would cover an earlier one."""
    shown = np.isfinite(x) & np.isfinite(y) & (extremity > 0)
    rows = np.flatnonzero(shown)[np.argsort(-extremity[shown])][:n_labels]
    ax.autoscale_view()
    width, height = np.array(ax.bbox.size) * 72 / ax.figure.dpi
    taken: list[tuple[float, float, float]] = []
    for row, name in zip(rows, found.distinct_names(rows.tolist()), strict=True):
        across, up = ax.transLimits.transform((x[row], y[row])) * (width, height)
        room = int(max(across, width - across) / 4.6)  # letters, on the wider side
        text = plain(name, min(26, max(10, room)))
        side, length = -1 if across > width / 2 else 1, 4.6 * len(text)
        centre, step = across + side * (6 + length / 2), -10 if up > height / 2 else 10
        shift = 0
        while any(abs(centre - c) < (length + size) / 2 and abs(up + shift - u) < 10 for c, u, size in taken):
            shift += step
        taken.append((centre, up + shift, length))
        line = {"arrowstyle": "-", "linewidth": 0.4, "shrinkA": 0, "relpos": (side < 0, 0.5)} if shift else None
        ha = "left" if side > 0 else "right"
        ax.annotate(
            text,
            (x[row], y[row]),
            (6 * side, shift),
            textcoords="offset points",
            ha=ha,
            va="center",
            fontsize=8,
            arrowprops=line,
        )
