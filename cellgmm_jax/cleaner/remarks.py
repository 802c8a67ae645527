"""What the owner of a table should be told, beside its flagged cells."""

import numpy as np

from cellgmm_jax.cleaner.arrays import as_array
from cellgmm_jax.cleaner.parts import Part
from cellgmm_jax.cleaner.roles import Role, Use, near_duplicates
from cellgmm_jax.estimators.findings import Findings
from cellgmm_jax.estimators.reports import brief, some_of

_ROWS_FOR_RELATIONS = 2000
_MOST_RELATIONS = 5


def _codes(found: Findings, part: Part) -> list[str]:
    survey, lines = part.model.survey, []
    for place in np.flatnonzero(np.isfinite(survey.code_bounds).any(0)):
        values = found.x[:, part.columns[place]]
        is_code = survey._replace(code_bounds=survey.code_bounds[:, place, None]).is_code(as_array(values[:, None]))
        codes, counts = np.unique(values[np.asarray(is_code)[:, 0]], return_counts=True)
        name = found.column_name(part.columns[place])
        lines += [
            f"{name}: {brief(float(code))} in {count} cells is likely a code for a missing value."
            for code, count in zip(codes, counts, strict=True)
        ]
    for place in np.flatnonzero(survey.inflated):
        column, value = found.columns[part.columns[place]], float(survey.level_values[place, 0])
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
        x = x / np.abs(x).max(0)  # so that no square overflows
        z = np.nan_to_num((x - x.mean(0)) / x.std(0), posinf=0, neginf=0)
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
    if labels := [str(column.name) for column, role in described if role.use == Use.CATEGORICAL]:
        lines.append(f"Taken as categories: {some_of(labels, 40)}.")
    if passed := [f"{column.name} ({role.reason})" for column, role in described if role.use == Use.PASSED]:
        lines.append(f"Not modelled, and passed through unchanged: {some_of(passed, 40)}.")
    if len(parts) > 1:
        lines.append(f"The table is wide, so it was modelled in {len(parts)} groups of related columns.")
    return lines
