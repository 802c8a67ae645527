"""`report.html`: one page that needs no other file."""

import base64
import io
import warnings
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cellgmm_jax.estimators.base import Findings
from cellgmm_jax.estimators.reports import worst_first
from cellgmm_jax.plots.cellmap import choose_rows, draw_cell_map, map_size

_ROWS_MAPPED = 40
_CELLS_LISTED = 30
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff }
body { max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
h1 { overflow-wrap: anywhere } h2 { margin-top: 2rem; font-size: 1.2rem }
.wide { overflow-x: auto } img { max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: right }
th:first-child, td:first-child { text-align: left }
"""


def _shown(value: Any) -> str:
    return escape(f"{value:.6g}" if isinstance(value, float) else str(value))


def _table(header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> str:
    head = "".join(f"<th>{_shown(name)}</th>" for name in header)
    body = "".join(f"<tr>{''.join(f'<td>{_shown(value)}</td>' for value in row)}</tr>" for row in rows)
    return f'<div class="wide"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def _cell_map(found: Findings) -> str:
    chosen, picture = choose_rows(found, None, _ROWS_MAPPED), io.BytesIO()
    figure = Figure(map_size(len(chosen), found.x.shape[1]), layout="constrained")
    draw_cell_map(found, figure.subplots(), chosen)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the tables show any name that the font cannot
        figure.savefig(picture, format="png", dpi=160)
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return (
        f'<img alt="Cell map of the rows with the worst cells" width="{figure.get_figwidth() * 110:.0f}" '
        f'src="{source}">'
    )


def write_report(path: Path, title: str, found: Findings, notes: list[str], options: dict[str, Any]) -> None:
    (n, p), imputed, labels = found.x.shape, found.imputed, found.labels
    clusters, sizes = np.unique(labels, return_counts=True)
    medians = np.transpose([np.median(imputed[labels == index], 0) for index in clusters]).tolist()
    by_column = zip(found.columns, medians, found.flagged.sum(0), np.isnan(found.x).sum(0), strict=True)
    worst = [
        (
            found.rows[i],
            found.columns[j],
            found.x[i, j],
            float(f"{found.predictions[i, j]:.4g}"),
            f"{found.residuals[i, j]:+.3g}",
            labels[i],
        )
        for i, j in zip(*(cells[:_CELLS_LISTED] for cells in worst_first(found)), strict=True)
    ]
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>",
        f"<p>{n} rows and {p} modelled columns. {found.flagged.sum()} cells were flagged, and "
        f"{np.isnan(found.x).sum()} were missing.</p>",
        f"<ul>{''.join(f'<li>{escape(note)}</li>' for note in notes)}</ul>",
        "<h2>Clusters</h2><p>Each cluster's median, after cleaning.</p>",
        _table(
            ["column", *(f"cluster {index}" for index in clusters), "flagged", "missing"],
            [
                ["rows", *sizes, "", ""],
                *([name, *values, flagged, missing] for name, values, flagged, missing in by_column),
            ],
        ),
        "<h2>Cell map</h2><p>The rows with the worst cells. A stronger colour is further from what was "
        f"expected.</p>{_cell_map(found)}",
        "<h2>Worst cells</h2><p>The residual counts standard deviations from what the rest of the row "
        "predicts. A flagged "
        "cell is unusual, which need not mean wrong. All are in flagged.csv.</p>",
        _table(["row", "column", "value", "expected", "residual", "cluster"], worst),
        f"<h2>Options used</h2>{_table(['option', 'value'], options.items())}</html>",
    ]
    path.write_text("\n".join(parts), encoding="utf-8")
