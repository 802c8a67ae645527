"""The tables that are folded below the review."""

from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np

from cellgmm_jax.cli.report.entries import as_shown, shown_value
from cellgmm_jax.estimators.findings import Findings
from cellgmm_jax.estimators.reports import brief, cells_by_outcome
from cellgmm_jax.tables.dataset import Dataset

_ROWS_MAPPED, _COLUMNS_MAPPED = 30, 40


def table(header: Iterable[Any], body: Iterable[str], attributes: str = "") -> str:
    head = "".join(f'<th scope="col">{escape(brief(name))}</th>' for name in header)
    parts = f"<thead><tr>{head}</tr></thead><tbody>{''.join(body)}</tbody>"
    return f'<div class="wide"><table{attributes}>{parts}</table></div>'


def row(values: Iterable[Any]) -> str:
    return f"<tr>{''.join(f'<td>{escape(brief(value))}</td>' for value in values)}</tr>"


def folded(title: str, content: str, is_open: bool = False) -> str:
    return f"<details{' open' * is_open}><summary>{title}</summary>{content}</details>" * bool(content)


def by_column(found: Findings) -> str:
    totals = {outcome: cells.sum(0) for outcome, cells in cells_by_outcome(found).items()}
    rows = [
        own for *own, used in zip(found.names, *totals.values(), found.modelled, strict=True) if used or any(own[1:])
    ]
    return table(["column", *totals], map(row, rows))


def by_cluster(found: Findings) -> str:
    imputed, labels = np.where(found.missing, found.predictions, found.imputed), found.labels
    clusters, sizes = np.unique(labels, return_counts=True)
    medians = np.transpose([np.median(imputed[labels == index], 0) for index in clusters]).tolist()
    counts = zip(found.names, medians, found.flagged.sum(0), found.missing.sum(0), strict=True)
    rows = [
        [name, *(shown_value(found, j, each) for each in own), *rest] for j, (name, own, *rest) in enumerate(counts)
    ]
    header = ["column", *(f"cluster {index}" for index in clusters), "flagged", "missing"]
    return "<p>Each cluster's median, after cleaning.</p>" + table(header, map(row, [["rows", *sizes, "", ""], *rows]))


def cell_map(data: Dataset, found: Findings) -> str:
    rows = np.array(list(dict.fromkeys(found.worst_first()[0][: 100 * _ROWS_MAPPED].tolist()))[:_ROWS_MAPPED], int)
    if not len(rows):
        return ""
    by_flags = np.argsort(-(found.flagged[rows].sum(0) + found.modelled), kind="stable")
    columns = np.sort(by_flags[: min(_COLUMNS_MAPPED, found.modelled.sum())])
    with np.errstate(invalid="ignore"):
        classes = np.select(
            [~found.flagged[rows], found.residuals[rows] > 0, found.residuals[rows] < 0], ["", "high", "low"], "wrong"
        )
    classes = np.where(found.missing[rows], "missing", classes)
    shown = [as_shown(data, data.names.index(found.names[j]), rows) for j in columns]
    body = (
        f'<tr><th scope="row">{escape(name)}</th>'
        + "".join(
            f'<td class="{classes[i, j]}">{escape(cells[i][:24])}</td>' for j, cells in zip(columns, shown, strict=True)
        )
        + "</tr>"
        for i, name in enumerate(found.distinct_names(rows))
    )
    key = '<span class="high">too high</span> <span class="low">too low</span> <span class="missing">missing</span>'
    return f"<p>{key}</p>" + table(["", *(found.names[j] for j in columns)], body, ' class="map"')
