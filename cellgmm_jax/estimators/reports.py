"""Tables and text about what a model found."""

from typing import Any

import numpy as np

from cellgmm_jax.estimators.findings import CellIndex, Findings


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
    reasons, slips, suggestions = found.explain(cells)
    interval = {"low": found.low[cells], "high": found.high[cells], "probability": found.probability[cells]}
    return (
        fields
        | interval
        | {"residual": found.residuals[cells], "reason": reasons, "slip": slips, "suggestion": suggestions}
    )


def flagged_cells(found: Findings) -> Any:
    import pandas as pd

    return pd.DataFrame(cell_fields(found, found.worst_first()))


def some_of(names: list[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _worst_cells(found: Findings, n_worst: int) -> list[str]:
    rows, columns = found.worst_first()
    fields = cell_fields(found, (rows[:n_worst], columns[:n_worst])) | {"row": found.distinct_names(rows[:n_worst])}
    if "reason" in fields:
        return [
            "Likeliest errors:",
            *(
                f"  {'row ' * row.isdigit()}{row}: {why}"
                for row, why in zip(fields["row"], fields["reason"], strict=True)
            ),
        ]
    fields["residual"] = [f"{residual:+.3g}" for residual in fields["residual"]]
    table = [[name, *map(brief, values)] for name, values in fields.items()]
    aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in table]
    return ["Worst cells:", *(" ".join(row) for row in zip(*aligned, strict=True))]


def summary_lines(found: Findings, headline: str, n_worst: int = 5) -> list[str]:
    n, p, flagged, missing = len(found.x), found.modelled.sum(), found.flagged.sum(0), found.missing.sum()
    most = [f"{flagged[j]} in {found.column_name(j)}" for j in np.argsort(-flagged, kind="stable")[:8] if flagged[j]]
    lines = [f"{headline}: {n} rows, {p} columns{' modelled' * (found.params is None)}, {missing} missing cells"]
    if found.params is not None:
        sizes = np.bincount(found.labels, minlength=found.n_clusters)
        lines.append(f"{len(sizes)} cluster{'s' * (len(sizes) > 1)} of {', '.join(map(str, sizes))} rows")
    share = flagged.sum() / max(n * p - missing, 1)
    lines.append(f"{flagged.sum()} cells flagged ({share:.1%})" + (f": {', '.join(most)}" if most else ""))
    return [*lines, *(_worst_cells(found, n_worst) if most else []), *found.notes]


def summary(found: Findings, headline: str) -> Text:
    return Text("\n".join(summary_lines(found, headline)))
