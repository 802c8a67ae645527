"""From a posterior to what is done with each cell: repaired, doubted, filled, or left as it is."""

import functools
from typing import Any

import numpy as np
from scipy.special import expit, logit

from cellgmm_jax.cleaner.gaps import left_blank
from cellgmm_jax.cleaner.model import CERTAIN
from cellgmm_jax.cleaner.reasons import Case, explain, neighbours_of
from cellgmm_jax.cleaner.roles import Role, Use
from cellgmm_jax.cleaner.subjects import Panel
from cellgmm_jax.cleaner.table import Uses
from cellgmm_jax.estimators import inputs
from cellgmm_jax.estimators.findings import Findings, Values
from cellgmm_jax.tables.columns import Column, Kind
from cellgmm_jax.tables.frame_changes import Changes, with_changes
from cellgmm_jax.tables.percents import as_its_cells


def uses_of(columns: list[Column], roles: list[Role], panel: Panel) -> Uses:
    return Uses(
        numeric=np.array([role.use == Use.NUMERIC for role in roles]),
        categorical=np.array([role.use == Use.CATEGORICAL for role in roles]),
        holds_numbers=np.array([column.kind == Kind.NUMBERS for column in columns]),
        names_groups=np.array([role.use == Use.CATEGORICAL or role.reason in ("text", "identifier") for role in roles]),
        is_key=np.isin(np.arange(len(columns)), panel.columns),
    )


def outcomes(
    case: Case, x: Values, columns: list[Column], rows: Any, roles: list[Role], threshold: float, fill: Any
) -> Findings:
    """A cell is doubtful if it is not repaired, though it was likelier wrong than right before the evidence against."""
    posterior, cutoff = case.posterior, logit(threshold)
    judged = posterior.log_odds > -CERTAIN
    flagged = judged & (posterior.log_odds > cutoff)
    doubtful = ~flagged & (posterior.suspicion > min(cutoff, 0)) & ~np.isnan(x)
    predictions = np.where(
        (flagged | doubtful) & ~np.isnan(posterior.suggestions), posterior.suggestions, posterior.expected
    )
    for j, column in enumerate(columns):
        if column.is_single:
            predictions[:, j] = predictions[:, j].astype(np.float32)
    low, high = np.minimum(posterior.low, predictions), np.maximum(posterior.high, predictions)
    labels = [column.kind != Kind.NUMBERS for column in columns]
    low[:, labels] = high[:, labels] = np.nan
    modelled = np.array([each.use != Use.PASSED for each in roles])
    found = Findings(
        x=x,
        rows=range(len(x)) if rows is None else rows,
        columns=columns,
        modelled=modelled,
        flagged=flagged,
        predictions=predictions,
        residuals=posterior.residuals,
        scales=np.transpose([inputs.centre_and_spread(values[:: 1 + len(x) // 10_000]) for values in x.T]),
        probability=np.where(judged, expit(posterior.log_odds), 0),
        log_odds=posterior.log_odds,
        low=low,
        high=high,
        unusual=posterior.unusual,
        suspicion=posterior.suspicion,
        doubtful=doubtful,
        left_blank=left_blank(x, case.model, case.panel, case.gap_rules, modelled, fill),
        order=case.panel.order,
        neighbours=None if case.context is None else functools.partial(neighbours_of, case),
        explain=functools.partial(explain, case),
    )
    shifted = [
        f"{found.column_name(shift.column)} has shifted since the fit: {shift}. Its cells were left as they are. "
        "If the change is real, fit again."
        for shift in case.shifts
        if shift.column not in case.panel.columns
    ]
    return found._replace(shifted=shifted)


def cleaned(table: Any, found: Findings) -> Any:
    """A copy of the user's table, with the replacements."""
    changes, replaced = {}, found.replaced
    for j in np.flatnonzero(replaced.any(0)):
        rows, column = np.flatnonzero(replaced[:, j]), found.columns[j]
        values = found.predictions[rows, j]
        written = list(map(column.shown, values)) if found.is_label(j) else as_its_cells(column, values)
        changes[int(j)] = Changes(rows=rows, values=written)
    return with_changes(table, changes)
