"""The cells to review, with their rows and columns, as the page's script reads them."""

import enum
from typing import Any, NamedTuple

import numpy as np

from cellgmm_jax.cli import outputs
from cellgmm_jax.estimators.findings import NEAR_MISS, NO_WITNESS, CellIndex, Findings
from cellgmm_jax.tables.columns import Kind
from cellgmm_jax.tables.dataset import Dataset
from cellgmm_jax.tables.numbers import Style

MOST_LISTED = 200_000
MOST_EXPLAINED = 20_000  # of each kind; the others have no reason, plot or row
_NEAR_MISSES_LISTED = 2000
_MOST_CELLS_OF_ROWS = 1_000_000


class Outcome(enum.IntEnum):
    """In the order of the list."""

    REPAIR = 0
    DOUBT = 1
    FILL = 2
    NEAR_MISS = 3


class Entries(NamedTuple):
    cells: CellIndex
    outcomes: np.ndarray
    is_explained: np.ndarray
    reasons: list[str]
    witnesses: np.ndarray
    n_omitted: int


def _near_misses(found: Findings) -> CellIndex:
    if found.probability is None:
        return np.zeros(0, int), np.zeros(0, int)
    is_listed = found.flagged | found.missing | (False if found.doubtful is None else found.doubtful)
    rows, columns = found._replace(flagged=~is_listed & (found.probability >= NEAR_MISS)).worst_first()
    return rows[:_NEAR_MISSES_LISTED], columns[:_NEAR_MISSES_LISTED]


def _why(name: str, reason: str) -> str:
    """Without the column and its value, which the list shows beside it."""
    why = reason.removeprefix(name).partition("; ")[2] or reason
    return why[:1].upper() + why[1:].removesuffix(".") + "."


def entries_of(found: Findings) -> Entries:
    groups: list[Any] = [
        found.worst_first(),
        found.most_doubtful_first(),
        np.nonzero(found.filled),
        _near_misses(found),
    ]
    sizes = [len(rows) for rows, _ in groups]
    rows, columns = (np.concatenate(each)[:MOST_LISTED] for each in zip(*groups, strict=True))
    outcomes = np.repeat(list(Outcome), sizes)[:MOST_LISTED]
    is_explained = np.concatenate([np.arange(size) < MOST_EXPLAINED for size in sizes])[:MOST_LISTED]
    reasons, witnesses = np.full(len(rows), "", object), np.full(len(rows), NO_WITNESS)
    is_suspect = is_explained & (outcomes != Outcome.FILL)
    suspects = rows[is_suspect], columns[is_suspect]
    if found.explain is None:
        reasons[is_suspect] = outputs.reasons_for(found, suspects)
    else:
        words, _, _, witnesses[is_suspect] = found.explain(found, suspects)
        reasons[is_suspect] = [_why(found.column_name(j), each) for j, each in zip(suspects[1], words, strict=True)]
    return Entries(
        cells=(rows, columns),
        outcomes=outcomes,
        is_explained=is_explained,
        reasons=reasons.tolist(),
        witnesses=witnesses,
        n_omitted=max(sum(sizes[: Outcome.NEAR_MISS]) - MOST_LISTED, 0),
    )


def as_shown(data: Dataset, place: int, rows: np.ndarray) -> list[str]:
    """Some cells of a column as a spreadsheet shows them, which for a text file is as typed."""
    typed, style = data.sheet.cells[place].take(data.rows[rows]).to_pylist(), data.columns[place].column.style
    if data.sheet.title is None or style is None:
        return typed
    numbers = data.sheet.stored[place][data.rows[rows]].tolist()
    # Left as read: text, a percentage in a column of other numbers or the reverse, and a code with leading zeros.
    is_plain = (
        number == number and text.endswith("%") == ("%" in style.suffix) and not (text.startswith("0") and number >= 1)
        for text, number in zip(typed, numbers, strict=True)
    )
    return [style.show(number) if plain else text for text, number, plain in zip(typed, numbers, is_plain, strict=True)]


def _style(found: Findings, j: int) -> Style:
    return found.columns[j].style or Style()


def shown_value(found: Findings, j: int, value: float) -> str:
    return str(found.columns[j].shown(value)).strip() if found.is_label(j) else _style(found, j).show(value)


def _ranges(found: Findings, entries: Entries) -> list[str]:
    if found.low is None or found.high is None:
        return [""] * len(entries.outcomes)
    ends = zip(
        entries.cells[1],
        found.low[entries.cells].tolist(),
        found.high[entries.cells].tolist(),
        entries.is_explained,
        strict=True,
    )
    return [
        f"{_style(found, j).show(low)} to {_style(found, j).show(high)}" if wanted and low < high else ""
        for j, low, high, wanted in ends
    ]


def entry_fields(data: Dataset, found: Findings, entries: Entries) -> dict[str, list[Any]]:
    """`old` and `new` are for the download, and have every digit."""
    rows, columns = entries.cells
    places = np.array([data.names.index(name) if name in data.names else -1 for name in found.names])
    old, old_shown = np.empty((2, len(rows)), object)
    for j in np.unique(columns):
        ours = columns == j
        old[ours], old_shown[ours] = (
            data.typed(data.names[places[j]], rows[ours]),
            as_shown(data, places[j], rows[ours]),
        )
    expected = list(zip(columns.tolist(), found.predictions[entries.cells].tolist(), strict=True))
    styles = {j: data.columns[places[j]].style for j in set(columns.tolist())}
    strength = np.minimum(np.abs(found.residuals), 1e9) if found.probability is None else found.probability
    return {
        "outcome": entries.outcomes.tolist(),
        "row": rows.tolist(),
        "column": places[columns].tolist(),
        "old": old.tolist(),
        "oldShown": old_shown.tolist(),
        "new": [
            str(found.columns[j].shown(value)) if found.is_label(j) else styles[j].write(value) for j, value in expected
        ],
        "newShown": [shown_value(found, j, value) for j, value in expected],
        "strength": np.nan_to_num(strength[entries.cells]).astype(float).round(6).tolist(),
        "reason": entries.reasons,
        "range": _ranges(found, entries),
        "isFormula": [] if found.formulas is None else found.formulas[entries.cells].astype(int).tolist(),
    }


def row_fields(data: Dataset, entries: Entries) -> dict[int, dict[str, Any]]:
    listed, lines, positions = list(dict.fromkeys(entries.cells[0].tolist())), data.lines, data.positions
    rows = {i: {"name": data.row_names[i], "line": int(lines[i]), "position": int(positions[i])} for i in listed}
    whole = np.array(list(dict.fromkeys(entries.cells[0][entries.is_explained].tolist())), int)
    whole = whole[: _MOST_CELLS_OF_ROWS // len(data.names)]
    for i, *cells in zip(whole.tolist(), *(as_shown(data, j, whole) for j in range(len(data.names))), strict=True):
        rows[i]["cells"] = cells
    return rows


def column_fields(data: Dataset, found: Findings) -> list[dict[str, Any]]:
    modelled = {str(found.names[j]): found.columns[j] for j in np.flatnonzero(found.modelled)}
    fields = []
    for name, own in zip(data.names, data.columns, strict=True):
        style, levels = own.column.style or own.style, modelled[name].levels if name in modelled else ()
        fields.append(
            {
                "name": name,
                "isText": own.column.kind != Kind.NUMBERS,
                "levels": list(map(str, levels)),
                "decimal": style.decimal,
                "prefix": style.prefix,
                "suffix": style.suffix,
                "group": style.group,
            }
        )
    return fields
