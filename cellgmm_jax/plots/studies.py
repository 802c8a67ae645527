"""A Monte Carlo study's results."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cellgmm_jax.plots.style import axes_or_new, cluster_style, plain
from cellgmm_jax.simulate.summaries import summarise

_DASHES = "-", "--", ":", "-."
_MOST_TICKS = 6  # so few values of a setting are the ticks themselves
_SPREAD = 0.03  # of the axis, over which the lines are set side by side so that their bars do not hide each other


def _is_log_spaced(values: np.ndarray) -> bool:
    return len(values) > 2 and values.min() > 0 and values.max() >= 50 * values.min()


def study_plot(table: pd.DataFrame, measure: str, setting: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A measure's mean against a setting, with bars of two Monte Carlo standard errors, and a line for each method.

    Other settings that vary get lines of their own; filter the table to choose among them. The legend counts failures.

    Args:
        table: From `simulate.study` or `simulate.summarise`.
        setting: By default the first that varies.
    """
    summary = table if "samples" in getattr(table, "columns", []) and "sample" not in table else summarise(table)
    names = list(summary.columns)
    settings, measures = names[: names.index("method")], [name for name in names if f"{name}_se" in names]
    varying = [name for name in settings if summary[name].nunique(dropna=False) > 1]
    setting = next(iter(varying + settings), None) if setting is None else setting
    for argument, name, choices in (("measure", measure, measures), ("setting", setting, settings)):
        if name not in choices:
            raise ValueError(f"{argument} must be one of the table's, {choices}; got {name!r}.")
    others, ax = [name for name in varying if name != setting], axes_or_new(ax, (6.4, 4.2))
    column = summary[setting]
    if is_numeric := column.dtype.kind in "iuf":
        is_log = _is_log_spaced(column.dropna().unique())
        ax.set_xscale("log" if is_log else "linear")
        places = np.log(column) if is_log else column.astype(float)
        if column.nunique() <= _MOST_TICKS:
            ax.set_xticks(marks := column.dropna().unique(), [f"{mark:g}" for mark in marks])
    else:
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        is_log, places = False, pd.Series(codes, column.index, float)
        ax.set_xticks(range(len(levels)), [plain(level) for level in levels])
    methods = list(summary["method"].unique())
    variants = summary.groupby(others, sort=False, dropna=False).ngroup() if others else pd.Series(0, summary.index)
    lines = summary.assign(_place=places).groupby([summary["method"], variants], sort=False)
    width = (_SPREAD if is_numeric else 3 * _SPREAD) * max(places.max() - places.min(), not is_numeric)
    for index, ((method, variant), line) in enumerate(lines):
        line, failed = line.sort_values("_place"), line["failed"].sum()
        x = line["_place"] + width * (index - (len(lines) - 1) / 2) / len(lines)
        label = ", ".join([plain(method), *(plain(f"{name} {line[name].iloc[0]}") for name in others)])
        ax.errorbar(
            np.exp(x) if is_log else x,
            line[measure],
            2 * line[f"{measure}_se"],
            label=label + (f" ({failed} failed)" if failed else ""),
            linestyle=_DASHES[variant % len(_DASHES)] if is_numeric or others else "none",
            markersize=5,
            capsize=2,
            **cluster_style(methods.index(method)),
        )
    ax.set(xlabel=plain(setting), ylabel=f"{plain(measure)} (mean ± 2 standard errors)")
    ax.legend(frameon=False, fontsize=9)
    return ax
