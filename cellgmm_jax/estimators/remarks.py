"""What the owner of a table should be told, beside its flagged cells."""

import numpy as np

from cellgmm_jax.estimators.findings import Findings
from cellgmm_jax.estimators.parts import Part
from cellgmm_jax.estimators.reports import brief, some_of
from cellgmm_jax.tables.columns import Role, near_duplicates

_ROWS_FOR_RELATIONS = 2000
_MOST_RELATIONS = 5


def _codes(found: Findings, part: Part) -> list[str]:
    survey, lines = part.model.survey, []
    for place in np.flatnonzero(np.isfinite(survey.codes_beyond).any(0)):
        values = found.x[:, part.columns[place]]
        codes, counts = np.unique(
            values[survey._replace(codes_beyond=survey.codes_beyond[:, place]).is_code(values)], return_counts=True
        )
        name = found.column_name(part.columns[place])
        lines += [
            f"{name}: {brief(float(code))} in {count} cells is likely a code for a missing value."
            for code, count in zip(codes, counts, strict=True)
        ]
    for place in np.flatnonzero(survey.swamped):
        column, value = found.columns[part.columns[place]], float(survey.values[place, 0])
        share = np.mean(column.values == value)
        lines += [
            f"{found.column_name(part.columns[place])}: {share:.0%} of the cells are {brief(value)}, "
            "which was taken as a real value."
        ] * bool(share)
    return lines


def _relations(found: Findings, part: Part) -> list[str]:
    """Straight-line relations that hold exactly. A column that was computed from a wrong cell is wrong too."""
    columns = part.columns[np.flatnonzero(part.model.survey.numeric)]
    rows = np.flatnonzero(~(found.flagged | ~np.isfinite(found.x))[:, columns].any(1))[:_ROWS_FOR_RELATIONS]
    x, lines = found.x[rows][:, columns], []
    if len(x) < 2 * len(columns) + 5:
        return []
    with np.errstate(all="ignore"):
        z = np.nan_to_num((x - x.mean(0)) / x.std(0))
    free: list[int] = []
    for j in np.flatnonzero(z.any(0)).tolist():
        slopes = np.linalg.lstsq(z[:, free], z[:, j])[0]
        if np.abs(z[:, j] - z[:, free] @ slopes).mean() > 1e-5:
            free.append(j)
            continue
        others = [found.column_name(columns[k]) for k, slope in zip(free, slopes, strict=True) if abs(slope) > 1e-4]
        lines.append(
            f"{found.column_name(columns[j])} follows from {some_of(others)} by an exact linear relation, such as a "
            "total. Where one of them is flagged, check the others."
        )
    return lines[:_MOST_RELATIONS]


def remarks(found: Findings, parts: list[Part], roles: list[Role]) -> list[str]:
    described = list(zip(found.columns, roles, strict=True))
    lines = []
    if found.unusual is not None and found.unusual.any():
        rows = np.flatnonzero(found.unusual)
        names = found.distinct_names(rows[:8]) + [""] * (len(rows) - 8)
        lines.append(
            f"{len(rows)} row(s) are unusual as a whole or belong to a small group, "
            f"and were not rewritten for that: {some_of(names)}."
        )
    for part in parts:
        lines += _codes(found, part) + _relations(found, part)
    for column, role in described:
        if role.reason not in ("identifier", "dates"):
            lines += [
                f"{column.name}: {rare!r} in {count} cell(s) differs from {usual!r} only in case or spacing."
                for rare, usual, count in near_duplicates(column)[:8]
            ]
    if labels := [str(column.name) for column, role in described if role.use == "categorical"]:
        lines.append(f"Taken as categories: {some_of(labels, 40)}.")
    if passed := [f"{column.name} ({role.reason})" for column, role in described if role.use == "passed"]:
        lines.append(f"Not modelled, and passed through unchanged: {some_of(passed, 40)}.")
    if len(parts) > 1:
        lines.append(f"The table is wide, so it was modelled in {len(parts)} groups of related columns.")
    return lines
