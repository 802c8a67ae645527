"""Tables and text about what a model found."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from cellgmm_jax.estimators.base import Findings


class Text(str):
    """A string that a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)


def worst_first(found: "Findings") -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the flagged cells."""
    rows, columns = np.nonzero(found.flagged)
    order = np.argsort(-np.abs(found.residuals[rows, columns]), kind="stable")
    return rows[order], columns[order]


def flagged_cells(found: "Findings") -> Any:
    import pandas as pd

    cells = worst_first(found)
    names = {"row": [found.rows[i] for i in cells[0]], "column": [found.columns[j] for j in cells[1]]}
    return pd.DataFrame(
        names | {"value": found.x[cells], "expected": found.predictions[cells], "residual": found.residuals[cells]}
    )


def summary(found: "Findings", headline: str, n_worst: int = 5) -> Text:
    (n, p), flagged, observed = found.x.shape, found.flagged.sum(0), (~np.isnan(found.x)).sum()
    sizes = np.bincount(found.labels, minlength=found.responsibilities.shape[1])
    most = [f"{found.columns[j]} {flagged[j]}" for j in np.argsort(-flagged, kind="stable")[:8] if flagged[j]]
    lines = [
        f"{headline}: {n} rows, {p} columns, {n * p - observed} missing cells",
        f"{len(sizes)} cluster{'s' * (len(sizes) > 1)} of {', '.join(map(str, sizes))} rows",
        f"{flagged.sum()} cells flagged ({flagged.sum() / max(observed, 1):.1%})"
        + (f": {', '.join(most)}" if most else ""),
    ]
    if most:
        formats = {"value": "{:.6g}".format, "expected": "{:.6g}".format, "residual": "{:+.3g}".format}
        lines += ["Worst cells:", flagged_cells(found).head(n_worst).to_string(index=False, formatters=formats)]
    return Text("\n".join(lines))
