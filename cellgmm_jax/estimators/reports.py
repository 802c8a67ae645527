"""Tables and text about what a model found."""

from typing import Any

import numpy as np

from cellgmm_jax.estimators.findings import CellIndex, Findings, Flags
from cellgmm_jax.tables.columns import Kind


class Text(str):
    """A string that a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)


def brief(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return "" if value != value else f"{value:.0f}" if 1e6 <= abs(value) < 1e15 else f"{value:.6g}"


def cell_fields(found: Findings, cells: CellIndex) -> dict[str, Any]:
    """The columns of `flagged_cells`."""
    fields = {
        "row": [found.rows[i] for i in cells[0].tolist()],
        "column": [found.columns[j].name for j in cells[1]],
        "value": found.shown(found.x, cells),
        "expected": found.shown(found.predictions, cells),
    }
    if found.explain is None or found.low is None or found.high is None or found.probability is None:
        return fields | {"residual": found.residuals[cells]}
    reasons, slips, suggestions, _ = found.explain(found, cells)
    interval = {"low": found.low[cells], "high": found.high[cells], "probability": found.probability[cells]}
    return (
        fields
        | interval
        | {"residual": found.residuals[cells], "reason": reasons, "slip": slips, "suggestion": suggestions}
    )


def _as_frame(found: Findings, cells: CellIndex) -> Any:
    import pandas as pd

    fields = cell_fields(found, cells)
    if any(column.cells and column.kind == Kind.NUMBERS for column in found.columns):
        # As a float, a very large integer would lose digits.
        given = (each[i] if (each := found.columns[j].cells) else None for i, j in zip(*cells, strict=True))
        values = [cell if isinstance(cell, int) else value for cell, value in zip(given, fields["value"], strict=True)]
        fields["value"] = np.array(values, object) if any(isinstance(each, int) for each in values) else values
    return pd.DataFrame(fields)


def flagged_cells(found: Findings) -> Any:
    return _as_frame(found, found.worst_first())


def doubtful_cells(found: Findings) -> Any:
    return _as_frame(found, found.most_doubtful_first())


def rows_in_words(found: Findings, rows: Any) -> list[str]:
    """For a sentence, in which a bare number would be taken for a value."""
    return ["row " * name.isdigit() + name for name in found.distinct_names(rows)]


def some_of(names: list[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _worst_cells(found: Findings, n_worst: int) -> list[str]:
    rows, columns = found.worst_first()
    fields = cell_fields(found, (rows[:n_worst], columns[:n_worst])) | {"row": found.distinct_names(rows[:n_worst])}
    for name in ("value", "expected"):
        styles = (found.columns[j].style for j in columns[:n_worst])
        fields[name] = [
            style.show(value) if style else value for style, value in zip(styles, fields[name], strict=True)
        ]
    fields["residual"] = [f"{residual:+.3g}" for residual in fields["residual"]]
    table = [[name, *map(brief, values)] for name, values in fields.items()]
    aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in table]
    return ["Worst cells:", *(" ".join(row) for row in zip(*aligned, strict=True))]


def _by_column(found: Findings, cells: Flags) -> str:
    counts = cells.sum(0)
    most = [f"{counts[j]} in {found.column_name(j)}" for j in np.argsort(-counts, kind="stable") if counts[j]]
    return f": {some_of(most)}" if most else ""


def _flagged_share(found: Findings) -> float:
    """Of the modelled cells that are not missing."""
    return found.flagged.sum() / max(found.modelled.sum() * len(found.x) - found.missing.sum(), 1)


def cells_by_outcome(found: Findings) -> dict[str, Flags]:
    """What a cleaner did with each cell that was not simply right."""
    assert found.doubtful is not None
    return {"repaired": found.flagged, "doubtful": found.doubtful, "filled": found.filled, "left blank": found.unfilled}


def _cleaner_lines(found: Findings, n_worst: int) -> list[str]:
    lines, share = [], _flagged_share(found)
    for outcome, cells in cells_by_outcome(found).items():
        count = cells.sum()
        more = {"repaired": f" ({share:.2%})", "doubtful": ", and left as they are" * bool(count > 1)}
        lines.append(f"{count} cell{'s' * bool(count != 1)} {outcome}{more.get(outcome, '')}{_by_column(found, cells)}")
    lines += [f"Warning: {words}" for words in found.shifted]
    for title, (rows, columns) in (
        ("Likeliest errors", found.worst_first()),
        ("Most doubtful", found.most_doubtful_first()),
    ):
        if len(rows):
            reasons = cell_fields(found, (rows[:n_worst], columns[:n_worst]))["reason"]
            named = zip(rows_in_words(found, rows[:n_worst]), reasons, strict=True)
            lines += [f"{title}:", *(f"  {row}: {why}" for row, why in named)]
    return lines


def _mixture_lines(found: Findings, n_worst: int) -> list[str]:
    sizes, flagged = np.bincount(found.labels, minlength=found.n_clusters), found.flagged.sum()
    return [
        f"{len(sizes)} cluster{'s' * (len(sizes) > 1)} of {', '.join(map(str, sizes))} rows",
        f"{flagged} cells flagged ({_flagged_share(found):.1%}){_by_column(found, found.flagged)}",
        *(_worst_cells(found, n_worst) if flagged else []),
    ]


def summary_lines(found: Findings, headline: str, n_worst: int = 5) -> list[str]:
    is_cleaner = found.params is None
    size = f"{len(found.x)} rows, {found.modelled.sum()} columns{' modelled' * is_cleaner}"
    lines = (_cleaner_lines if is_cleaner else _mixture_lines)(found, n_worst)
    return [f"{headline}: {size}, {found.missing.sum()} missing cells", *lines, *found.notes]


def summary(found: Findings, headline: str) -> Text:
    return Text("\n".join(summary_lines(found, headline)))
