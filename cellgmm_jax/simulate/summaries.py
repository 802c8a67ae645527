"""A study's means, with their Monte Carlo errors."""

from typing import TYPE_CHECKING, Any

from cellgmm_jax.simulate.settings import OWN_COLUMNS

if TYPE_CHECKING:
    import pandas as pd


def _settings_and_measures(table: Any) -> tuple[list[str], list[str]]:
    """By their places, which a filter or a CSV file keeps: the settings come before `sample`."""
    columns = list(getattr(table, "columns", []))
    if absent := [name for name in ("sample", "method", "failed") if name not in columns]:
        raise ValueError(f"table must be the result of simulate.study, but it has no column {absent[0]!r}.")
    first, others = columns.index("sample"), [name for name in columns if name not in OWN_COLUMNS]
    numeric = table.select_dtypes(["number", "bool"]).columns
    return (
        [name for name in others if columns.index(name) < first and name != "Unnamed: 0"],  # a CSV file's index
        [name for name in others if columns.index(name) > first and name in numeric],
    )


def summarise(table: "pd.DataFrame") -> "pd.DataFrame":
    """A row for each setting and method of a study's table, with the number of `samples` and of those that `failed`.

    Each measure `m` has its mean over the other fits, and in `m_se` that mean's Monte Carlo standard error: their
    standard deviation over the square root of their number. A fit whose measure is NaN is left out of that mean.
    """
    import pandas as pd

    settings, measures = _settings_and_measures(table)
    table = table.reset_index(drop=True)
    values = table[measures].astype(float).mask(table["failed"].astype(bool), axis=0) if measures else table[[]]
    by = [table[name] for name in (*settings, "method")]
    failures, groups = (part.groupby(by, sort=False, dropna=False, observed=True) for part in (table["failed"], values))
    columns = {"samples": failures.size(), "failed": failures.sum()}
    for name in measures:
        columns |= {name: groups[name].mean(), f"{name}_se": groups[name].sem()}
    return pd.DataFrame(columns).reset_index()
