"""A study's table and figures, with the published values beside ours."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cellgmm_jax.plots.style import cluster_style
from experiments.studies.config import Study

_PUBLISHED = Path(__file__).parents[1] / "published.csv"


def _label(setting: dict) -> str:
    return " ".join(
        f"{name}={value:g}" if type(value) in (int, float) else f"{name}={value}"
        for name, value in sorted(setting.items())
    )


def ratio_of_means(top: pd.Series, bottom: pd.Series) -> tuple[float, float]:
    """With its standard error by the delta method. The two are paired by index, and unpaired values left out."""
    pairs = pd.DataFrame({"top": top, "bottom": bottom}, dtype=float).dropna()
    ratio = pairs.top.mean() / pairs.bottom.mean()
    return ratio, (pairs.top - ratio * pairs.bottom).sem() / abs(pairs.bottom.mean())


def summarise(study: Study, rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each setting, method and measure. Failed fits are counted, and left out of the means."""
    published = pd.read_csv(_PUBLISHED, comment="#", keep_default_na=False).query("design == @study.design")
    summary = []
    for setting in study.settings:
        ours = rows[np.all([rows[name] == value for name, value in setting.items()] + [np.ones(len(rows), bool)], 0)]
        theirs = published[published.setting == _label(setting)].set_index(["method", "measure"]).value.to_dict()
        for method in dict.fromkeys([*ours.method, *(method for method, _ in theirs)]):
            fits = ours[ours.method == method]
            failed = int(fits.failed.sum())
            found = {name: (fits[name].mean(), fits[name].sem()) for name in study.measures}
            if "seconds" in found:  # a batch is timed as a whole, so its members show no spread
                found["seconds"] = fits.seconds.mean(), np.nan
            if study.relative_to:
                base = ours[ours.method == study.relative_to]
                paired = base.set_index("sample"), fits.set_index("sample")
                found |= {f"relative {name}": ratio_of_means(*(p[name] for p in paired)) for name in study.measures}
            for name, (mean, error) in found.items():
                values = {"published": theirs.get((method, name), np.nan), "ours": mean, "standard error": error}
                if not np.isnan([values["published"], mean]).all():
                    summary.append(
                        setting
                        | {"method": method, "measure": name}
                        | values
                        | {"samples": len(fits), "failed": failed}
                    )
    return pd.DataFrame(summary)


def side_by_side(study: Study, summary: pd.DataFrame) -> pd.DataFrame:
    """One column for each measure, as `ours ± standard error [published]`."""

    def cell(row: pd.Series) -> str:
        ours, error = np.round([row.ours, row["standard error"]], 10) + 0.0  # rounding noise shows as 0
        parts = f"{float(f'{ours:.3g}'):g}", f"± {float(f'{error:.1g}'):g}", f"[{row.published:g}]"
        return " ".join(part for part in parts if "nan" not in part)

    index = [*study.settings[0], "method", "samples", "failed"]
    table = summary.assign(cell=summary.apply(cell, axis=1)).pivot_table("cell", index, "measure", "first", sort=False)
    order = [*study.measures, *(f"relative {name}" for name in study.measures)]
    return table[[name for name in order if name in table]].fillna("").reset_index()


def draw_figures(study: Study, summary: pd.DataFrame, folder: Path) -> None:
    """Our results only: a line for each method, and a panel for each value of the other settings."""
    for wanted in study.figures:
        others = [name for name in study.settings[0] if name != wanted["x"]]
        table = summary[(summary.measure == wanted["y"]) & summary.ours.notna()]
        panels = list(table.groupby(others, sort=False)) if others else [((), table)]
        if table.empty:
            continue
        across = min(len(panels), 3)
        down = -(-len(panels) // across)
        figure = Figure((3.4 * across + 2.4, 3 * down + 0.4), layout="constrained")
        lines: dict[str, Any] = {}
        names = [method["name"] for method in study.methods]
        for place, (values, panel) in enumerate(panels, 1):
            ax = figure.add_subplot(
                down,
                across,
                place,
                xlabel=wanted["x"],
                ylabel=wanted["y"],
                yscale="log" if wanted.get("log") else "linear",
            )
            ax.set_title(", ".join(f"{name} {value}" for name, value in zip(others, values, strict=True)), fontsize=10)
            for name, line in panel.groupby("method", sort=False):
                if not (wanted.get("log") and line.ours.max() < 1e-9):
                    lines[name] = ax.errorbar(
                        line[wanted["x"]],
                        line.ours,
                        line["standard error"],
                        markersize=4,
                        **cluster_style(names.index(name)),
                    )
        figure.legend(list(lines.values()), list(lines), loc="outside right upper", frameon=False, fontsize=9)
        figure.savefig(folder / f"{wanted['y']}.png", dpi=90)
