"""The page. Without its script it can still be read."""

import hashlib
import json
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

from cellgmm_jax.cli.report import sections
from cellgmm_jax.cli.report.entries import (
    MOST_EXPLAINED,
    Entries,
    Outcome,
    column_fields,
    entries_of,
    entry_fields,
    row_fields,
)
from cellgmm_jax.cli.report.sketches import sketches
from cellgmm_jax.estimators.findings import Findings
from cellgmm_jax.tables.dataset import Dataset
from cellgmm_jax.tables.writing import dialect_of

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'"
_SCRIPTS = "choices.js", "plot.js", "review.js"
_OUTCOMES = "likely error", "doubtful", "gap", "less likely"


class Run(NamedTuple):
    title: str
    repair: list[str]  # the command's words before and after the name of the list
    options: dict[str, Any]
    is_check: bool  # so no table was written


def _counts(run: Run, found: Findings) -> str:
    repaired, filled = (
        ("would be repaired", "would be filled")
        if run.is_check
        else ("repaired in the cleaned table", "filled in the cleaned table")
    )
    tiles = [(found.flagged, "repair", "likely error" if found.params is None else "outlying cell", repaired)]
    if found.doubtful is not None:
        tiles.append((found.doubtful, "doubt", "doubtful cell", "not changed"))
    tiles += [(found.filled, "fill", "gap", filled)] + [(found.unfilled, "blank", "other gap", "left blank")] * bool(
        found.unfilled.any()
    )
    items = (
        f'<li class="{kind}"><strong>{(n := int(cells.sum())):,}</strong> {name}{"s" * (n != 1)} '
        f"<small>{fate}</small></li>"
        for cells, kind, name, fate in tiles
    )
    return f'<ul id="counts">{"".join(items)}</ul>'


def _controls(run: Run, found: Findings) -> str:
    if found.probability is None:
        label, limits = "Standard deviations above", 'min="0" max="20" step="0.5" value="0"'
    else:
        label, limits = "Chance above", f'min="0" max="1" step="0.01" value="{run.options.get("threshold", 0.5)}"'
    return f"""<form id="controls" autocomplete="off" onsubmit="return false">
<label>Find <input id="find" type="search" size="12"></label>
<label>Show <select id="outcome"><option value="">all</option><option value="0">likely errors</option>
<option value="1">doubtful cells</option><option value="2">gaps</option></select></label>
<label>Column <select id="column"><option value="">all</option></select></label>
<label>{label} <input id="threshold" type="range" {limits}> <output id="level"></output></label></form>"""


def _review(run: Run, found: Findings, entries: Entries, download: str) -> str:
    command = f"{run.repair[0]}{download}{run.repair[1]}"
    omitted = (
        f'<p class="warning">{entries.n_omitted:,} more changes are too many to list, and are not in the download. '
        "Edit the CSV lists instead.</p>"
    ) * bool(entries.n_omitted)
    return f"""<section id="review" hidden>{omitted}
<div id="finish"><button id="download">Download</button>
<span>Tick the changes that you accept, and correct any value. Then run <code>{escape(command)}</code></span>
<button id="reset">Start again</button></div><p id="trouble" class="warning" role="alert" hidden></p>
{_controls(run, found)}<fieldset id="whole"><legend>Tick whole columns</legend></fieldset>
<div id="panes"><div><div id="list"><table id="cells"><thead><tr>
<th scope="col"><input id="all" type="checkbox" aria-label="Tick every cell that is listed"></th>
<th scope="col">Row</th><th scope="col">Column</th><th scope="col">Value</th><th scope="col">Change to</th>
<th scope="col">Why</th></tr></thead><tbody></tbody></table><button id="more" hidden>Show more</button></div>
<p class="hint"><span id="count" role="status"></span> <kbd>↑</kbd> <kbd>↓</kbd> move, <kbd>Space</kbd> ticks,
<kbd>Tab</kbd> reaches the value, <kbd>Esc</kbd> restores it, and <kbd>Ctrl</kbd>+<kbd>S</kbd> downloads.</p></div>
<aside id="detail" aria-label="The chosen cell"></aside></div></section>"""


def _without_script(fields: dict[str, list[Any]], rows: dict[int, dict[str, Any]], names: list[str]) -> str:
    wanted = (fields[name][:MOST_EXPLAINED] for name in ("outcome", "row", "column", "oldShown", "newShown", "reason"))
    body = (
        sections.row(
            [
                rows[i]["line"],
                name if isinstance(name := rows[i]["name"], str) else "",
                names[j],
                old,
                new,
                _OUTCOMES[outcome],
                why,
            ]
        )
        for outcome, i, j, old, new, why in zip(*wanted, strict=True)
        if outcome != Outcome.NEAR_MISS
    )
    listed = sections.table(["row", "", "column", "value", "change to", "", "why"], body, ' id="plain"')
    return f"<noscript><p>Allow scripts to tick and edit these cells.</p>{listed}</noscript>"


def _as_json(content: Any) -> str:
    """With no `<`, so that no text of the table can close its element."""
    return json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")


def _changes(run: Run, data: Dataset, found: Findings) -> str:
    if not len((entries := entries_of(found)).outcomes):
        return "<p>There is nothing to review: no cell looks wrong, and no gap was filled.</p>"
    fields, rows, dialect = entry_fields(data, found, entries), row_fields(data, entries), dialect_of(data.sheet)
    download = "".join(c if c.isalnum() else "_" for c in Path(run.title).stem) + "_reviewed.csv"
    identity = _as_json([run.title, data.names, *(fields[name] for name in ("outcome", "row", "column", "old", "new"))])
    content = sketches(data, found, entries) | {
        "key": hashlib.sha256(identity.encode()).hexdigest()[:24],  # of the choices that the browser keeps
        "download": {"name": download, "delimiter": dialect.delimiter, "hasMark": dialect.has_mark},
        "hasChances": found.probability is not None,
        "columns": column_fields(data, found),
        "rows": rows,
        "entries": fields,
    }
    script = "\n".join((files(__package__) / name).read_text("utf-8") for name in _SCRIPTS)
    return (
        f"{_review(run, found, entries, download)}\n{_without_script(fields, rows, data.names)}\n"
        f'<script id="content" type="application/json">{_as_json(content)}</script>\n'
        f'<script>"use strict";(() => {{\n{script}}})();</script>'
    )


def write_report(path: Path, run: Run, data: Dataset, found: Findings) -> None:
    notes, is_mixture = [*found.notes, *data.notes], found.params is not None
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(run.title)}</title><style>{(files(__package__) / 'page.css').read_text('utf-8')}</style>",
        f"<header><div><h1>{escape(run.title)}</h1>",
        f"<p>{len(found.x):,} rows. {found.modelled.sum()} of its {len(data.names)} columns were checked.</p></div>",
        f"{_counts(run, found)}</header>",
        *(f'<p class="warning">{escape(words)}</p>' for words in found.shifted),
        _changes(run, data, found),
        sections.folded(
            f"Notes on the table ({len(notes)})",
            f"<ul>{''.join(f'<li>{escape(note)}</li>' for note in notes)}</ul>" * bool(notes),
        ),
        sections.folded("Clusters", sections.by_cluster(found), is_open=True)
        if is_mixture
        else sections.folded("Counts by column", sections.by_column(found)),
        sections.folded("The rows with the worst cells", sections.cell_map(data, found)),
        sections.folded("Options used", sections.table(["option", "value"], map(sections.row, run.options.items()))),
        "</html>",
    ]
    path.write_text("\n".join(parts), encoding="utf-8")
