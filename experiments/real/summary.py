"""The study's tables and figures."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cellgmm_jax.plots.style import cluster_style
from experiments.real.study import BINS, RECALLS
from experiments.tables import markdown

_SHOWN = {
    "detection": {"AP": "Average precision", "F1": "F1", "left": "Error left after cleaning"},
    "imputation": {"error": "Imputation error"},
    "clustering": {"ARI": "Adjusted Rand index"},
}
_LOWER_IS_BETTER = "left", "error", "seconds"


def _level(level: object) -> str:
    return f"missing {level}" if isinstance(level, str) else f"{100 * level:g}% spoilt"  # type: ignore[operator]


def _by_table(rows: pd.DataFrame, measure: str, foot: str = "mean") -> str:
    table = rows.pivot_table(measure, "table", "method", sort=False)
    table.loc[foot] = table.agg(foot)
    best = table.min(axis=1) if measure in _LOWER_IS_BETTER else table.max(axis=1)
    shown = table.map("{:.3f}".format)
    return markdown(shown.mask(table.round(3).eq(best.round(3), axis=0), "**" + shown + "**").reset_index())


def report(rows: pd.DataFrame) -> str:
    parts = ["Means over the seeds. The best in each row is bold."]
    for task, ours in rows.groupby("task", sort=False):
        measures = [*_SHOWN[task], *["found %", "false %"] * (task == "detection")]
        means = ours.groupby(["level", "method"], sort=False)[measures].mean().reset_index()
        parts += [f"## {task.capitalize()}", markdown(means.assign(level=means.level.map(_level)))]
        for level, some in ours.groupby("level", sort=False):
            for measure, title in _SHOWN[task].items():
                parts += [f"### {title}, {_level(level)}", _by_table(some, measure)]
        parts += [f"### Warm seconds for {task}", _by_table(ours, "seconds", "sum")]
    return "\n\n".join(parts) + "\n"


def draw_curves(rows: pd.DataFrame, folder: Path) -> None:
    """Precision is a mean over tables and seeds. Calibration pools their cells."""
    panels = list(rows[rows.task == "detection"].groupby("level", sort=False))
    for name in ("precision_recall", "calibration") if panels else ():
        figure = Figure((3.2 * len(panels) + 1.8, 3.3), layout="constrained")
        for ax, (level, some) in zip(
            figure.subplots(1, len(panels), squeeze=False, sharey=True)[0], panels, strict=True
        ):
            for index, (method, own) in enumerate(some.groupby("method", sort=False)):
                style = cluster_style(index) | {"label": method, "markersize": 4}
                if name == "precision_recall":
                    ax.plot(RECALLS, own.filter(like="precision ").mean(), markevery=5, **style)
                elif len(own.filter(like="cells ").dropna(axis=1).columns):
                    cells, stated, planted = (
                        own.filter(like=f"{word} ").sum().to_numpy() for word in ("cells", "stated", "planted")
                    )
                    ax.plot(stated / np.where(cells, cells, np.nan), planted / np.maximum(cells, 1), **style)
            if name == "calibration":
                ax.plot(BINS, BINS, ":", color="grey")
            ax.set(
                title=_level(level), xlabel="stated probability" if name == "calibration" else "recall", ylim=(0, 1.02)
            )
        figure.axes[0].set_ylabel("share really planted" if name == "calibration" else "precision")
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
        figure.savefig(folder / f"{name}.png", dpi=90)
