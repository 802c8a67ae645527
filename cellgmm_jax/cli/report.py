"""`report.html`: one page that needs no other file. Its script only adds to what can be read without it."""

import json
from collections.abc import Iterable
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from cellgmm_jax.estimators.findings import NEAR_MISS, CellIndex, Findings
from cellgmm_jax.estimators.reports import brief, cell_fields, cells_by_outcome
from cellgmm_jax.tables.dataset import Dataset

_ROWS_MAPPED, _COLUMNS_MAPPED = 30, 40
_CELLS_LISTED, _NEAR_MISSES_LISTED = 20_000, 2000
_DOUBTS_LISTED = 1000
_MOST_CELLS_OF_ROWS = 1_000_000
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


def _shown(value: Any) -> str:
    return escape(brief(value))


def _table(header: Iterable[Any], body: Iterable[str], attributes: str = "") -> str:
    head = "".join(f'<th scope="col">{_shown(name)}</th>' for name in header)
    parts = f"<thead><tr>{head}</tr></thead><tbody>{''.join(body)}</tbody>"
    return f'<div class="wide"><table{attributes}>{parts}</table></div>'


def _row(values: Iterable[Any], attributes: str = "") -> str:
    return f"<tr{attributes}>{''.join(f'<td>{_shown(value)}</td>' for value in values)}</tr>"


def _by_column(found: Findings) -> str:
    if found.params is None:
        totals = {outcome: cells.sum(0) for outcome, cells in cells_by_outcome(found).items()}
        rows = [
            row
            for *row, used in zip(found.names, *totals.values(), found.modelled, strict=True)
            if used or any(row[1:])
        ]
        return "<h2>Columns</h2>" + _table(["column", *totals], map(_row, rows))
    counts = zip(found.names, found.flagged.sum(0), found.missing.sum(0), strict=True)
    imputed, labels = found.imputed, found.labels
    clusters, sizes = np.unique(labels, return_counts=True)
    medians = np.transpose([np.median(imputed[labels == index], 0) for index in clusters]).tolist()
    rows = [
        ["rows", *sizes, "", ""],
        *([name, *values, *rest] for (name, *rest), values in zip(counts, medians, strict=True)),
    ]
    header = ["column", *(f"cluster {index}" for index in clusters), "flagged", "missing"]
    return "<h2>Clusters</h2><p>Each cluster's median, after cleaning.</p>" + _table(header, map(_row, rows))


def _cell_map(data: Dataset, found: Findings, worst: CellIndex) -> str:
    rows = np.array(list(dict.fromkeys(worst[0][: 100 * _ROWS_MAPPED].tolist()))[:_ROWS_MAPPED], int)
    columns = np.sort(
        np.argsort(-(found.flagged[rows].sum(0) + found.modelled), kind="stable")[
            : min(_COLUMNS_MAPPED, found.modelled.sum())
        ]
    )
    with np.errstate(invalid="ignore"):
        classes = np.select(
            [~found.flagged[rows], found.residuals[rows] > 0, found.residuals[rows] < 0], ["", "high", "low"], "wrong"
        )
    classes = np.where(found.missing[rows], "missing", classes)
    typed = [data.typed(found.columns[j].name, rows) for j in columns]
    body = (
        f'<tr><th scope="row">{_shown(found.rows[row])} (line {data.lines[row]})</th>'
        + "".join(
            f'<td class="{classes[i, j]}">{escape(cells[i][:24])}</td>' for j, cells in zip(columns, typed, strict=True)
        )
        + "</tr>"
        for i, row in enumerate(rows)
    )
    key = '<span class="high">too high</span> <span class="low">too low</span> <span class="missing">missing</span>'
    header = ["", *(found.columns[j].name for j in columns)]
    return f"<h2>Cell map</h2><p>The rows with the worst cells. {key}</p>" + _table(header, body, ' class="map"')


def _listed_cells(found: Findings, worst: CellIndex) -> CellIndex:
    rows, columns = worst[0][:_CELLS_LISTED], worst[1][:_CELLS_LISTED]
    if found.probability is None:
        return rows, columns
    near = found._replace(flagged=~found.flagged & (found.probability >= NEAR_MISS)).worst_first()
    return np.append(rows, near[0][:_NEAR_MISSES_LISTED]), np.append(columns, near[1][:_NEAR_MISSES_LISTED])


def _review(data: Dataset, found: Findings, worst: CellIndex, threshold: float) -> str:
    rows, columns = cells = _listed_cells(found, worst)
    fields = cell_fields(found, cells)
    fields = {"row": fields.pop("row"), "line": data.lines[rows]} | {
        k: v for k, v in fields.items() if k not in ("slip", "suggestion")
    }
    if by_probability := "probability" in fields:
        strength = fields["probability"]
        label = "Probability above"
        limits = f'min="0" max="1" step="0.01" value="{threshold}"'
        fields["probability"] = np.round(strength, 3)
    else:
        strength = np.minimum(np.abs(fields["residual"]), 1e9)
        label = "Residual above"
        limits = 'min="0" max="20" step="0.5" value="0"'
        fields |= {"expected": [float(f"{value:.4g}") for value in fields["expected"]], "cluster": found.labels[rows]}
    fields["residual"] = np.round(fields["residual"], 1)
    places = [data.names.index(name) if name in data.names else -1 for name in found.names]
    body = (
        _row(
            values,
            f' data-row="{i}" data-column="{places[j]}" data-strength="{each:.6g}"'
            f"{'' if found.flagged[i, j] else ' hidden'}",
        )
        for i, j, each, *values in zip(
            rows.tolist(), columns.tolist(), strength.tolist(), *fields.values(), strict=True
        )
    )
    shown = np.array(list(dict.fromkeys(rows.tolist()))[: _MOST_CELLS_OF_ROWS // len(data.names)], int)
    whole_rows = zip(*(cells.take(data.rows[shown]).to_pylist() for cells in data.sheet.cells), strict=True)
    context = json.dumps({"names": data.names, "rows": dict(zip(shown.tolist(), whole_rows, strict=True))}).replace(
        "<", r"\u003c"
    )
    meaning = (
        "The interval holds 95% of right values."
        if by_probability
        else "The residual counts standard deviations from what the rest of the row predicts."
    )
    more = f" The worst {_CELLS_LISTED:,} are listed; all are in flagged.csv." if len(worst[0]) > _CELLS_LISTED else ""
    return f"""<h2>Flagged cells</h2><p>A flagged cell is unusual, which need not mean wrong. {meaning}{more}</p>
<div id="controls" hidden><label>Find <input id="find" type="search"></label>
<label>Column <select id="column"><option value="">all</option></select></label>
<label>{label} <input id="threshold" type="range" {limits}> <output id="level"></output></label>
<p><span id="count" role="status"></span> Choose a cell to see its row.
The threshold changes this list, not the files.</p></div>
{_table(fields, body, ' id="cells"')}<button id="more" hidden>Show more</button>
<script id="context" type="application/json">{context}</script>"""


def _doubts(data: Dataset, found: Findings) -> str:
    rows, columns = found.most_doubtful_first()
    if not len(rows):
        return ""
    fields = cell_fields(found, (rows[:_DOUBTS_LISTED], columns[:_DOUBTS_LISTED]))
    fields["line"], names = data.lines[rows[:_DOUBTS_LISTED]], ["row", "line", "column", "value", "expected", "reason"]
    more = f" The first {_DOUBTS_LISTED:,} are listed; all are in doubtful.csv." * (len(rows) > _DOUBTS_LISTED)
    body = map(_row, zip(*(fields[name] for name in names), strict=True))
    return f"<h2>Doubtful cells</h2><p>These are suspect, but were left as they are.{more}</p>{_table(names, body)}"


def _counts(found: Findings) -> str:
    if found.params is not None:
        return f"{found.flagged.sum()} cells were flagged, and {found.missing.sum()} were missing."
    return f"Cells: {', '.join(f'{cells.sum()} {outcome}' for outcome, cells in cells_by_outcome(found).items())}."


def write_report(path: Path, title: str, data: Dataset, found: Findings, options: dict[str, Any]) -> None:
    worst, assets = found.worst_first(), files("cellgmm_jax.cli")
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(title)}</title><style>{(assets / 'report.css').read_text('utf-8')}</style>"
        # The script shows a page of the list at a time. Laying out all of it first would take most of the loading.
        '<script>document.documentElement.className = "loading"</script>'
        f"<h1>{escape(title)}</h1>",
        f"<p>{len(found.x)} rows and {found.modelled.sum()} modelled columns. {_counts(found)}</p>",
        f"<ul>{''.join(f'<li>{escape(note)}</li>' for note in (*found.shifted, *found.notes, *data.notes))}</ul>",
        _review(data, found, worst, options.get("threshold", 0)),
        _doubts(data, found),
        _cell_map(data, found, worst) if len(worst[0]) else "",
        _by_column(found),
        f"<h2>Options used</h2>{_table(['option', 'value'], map(_row, options.items()))}",
        f"<script>{(assets / 'report.js').read_text('utf-8')}</script></html>",
    ]
    path.write_text("\n".join(parts), encoding="utf-8")
