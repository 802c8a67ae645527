"""What the owner of a table should be told, beside its repaired and doubtful cells."""

from typing import Any

import numpy as np

from cellgmm_jax.cleaner.arrays import as_array
from cellgmm_jax.cleaner.evidence.blanks import explaining_levels
from cellgmm_jax.cleaner.evidence.shared_slips import zero_gap
from cellgmm_jax.cleaner.gaps import without_values
from cellgmm_jax.cleaner.parts import Part
from cellgmm_jax.cleaner.posterior import Ground
from cellgmm_jax.cleaner.reasons import Case, columns_with_neighbours
from cellgmm_jax.cleaner.roles import Role, Use
from cellgmm_jax.cleaner.slips import LONE_ZERO, SLIPS
from cellgmm_jax.cleaner.spelling import is_by_case
from cellgmm_jax.cleaner.subjects import Panel
from cellgmm_jax.estimators.findings import Findings
from cellgmm_jax.estimators.reports import brief, rows_in_words, some_of

_MOST_OF_A_KIND = 8


def _some_rows(found: Findings, rows: Any, most: int) -> str:
    return some_of(rows_in_words(found, rows[:most]) + [""] * (len(rows) - most), most)


def _codes(found: Findings, part: Part) -> list[str]:
    survey, lines = part.model.survey, []
    is_own = part.columns < len(found.columns)
    for place in np.flatnonzero(np.isfinite(survey.code_bounds).any(0) & is_own):
        values = found.x[:, part.columns[place]]
        is_code = survey._replace(code_bounds=survey.code_bounds[:, place, None]).is_code(as_array(values[:, None]))
        codes, counts = np.unique(values[np.asarray(is_code)[:, 0]], return_counts=True)
        name = found.column_name(part.columns[place])
        lines += [
            f"{name}: {brief(float(code))} in {count} cells is likely a code for a missing value."
            for code, count in zip(codes, counts, strict=True)
        ]
    for place in np.flatnonzero(survey.inflated & ~survey.trusted):
        column, value = found.columns[part.columns[place]], float(survey.level_values[place, 0])
        share = np.mean(column.values == value)
        lines += [
            f"{found.column_name(part.columns[place])}: {share:.0%} of the cells are {brief(value)}, "
            "which was taken as a real value."
        ] * bool(share)
    return lines


def _shared_slips(found: Findings, case: Case) -> list[str]:
    cells = np.nonzero((case.posterior.grounds == Ground.SHARED_SLIP) & found.flagged)
    pairs, counts = np.unique(np.stack([cells[1], case.posterior.slips[cells]]), axis=1, return_counts=True)
    return [
        f"{found.column_name(j)}: {count} cells share a slip ({SLIPS[slip]})."
        for (j, slip), count in zip(pairs.T, counts, strict=True)
        if count > 1 and slip
    ]


def _zeros(found: Findings, case: Case, roles: list[Role]) -> list[str]:
    """Zeros that may stand for missing values, but are too many to tell from real ones."""
    labels, lines = np.flatnonzero([role.use == Use.CATEGORICAL for role in roles]), []
    others_have_slip = (case.posterior.slips == LONE_ZERO).any()
    for j in np.flatnonzero([role.use == Use.NUMERIC for role in roles]):
        is_left = (found.x[:, j] == 0) & ~found.flagged[:, j]
        least_gap = case.settings.zero_gap * (1 if others_have_slip else 2)
        is_apart = is_left.sum() > 2 and zero_gap(found.x[:, j]) > least_gap
        if is_apart and not explaining_levels(found.x, is_left, labels, case.settings):
            lines.append(
                f"{found.column_name(j)}: {is_left.sum()} cells are 0, far below its other values, and were left. "
                "If 0 stands for a missing value there, make those cells empty."
            )
    return lines


def _spellings(found: Findings, case: Case) -> list[str]:
    lines = []
    for j in np.flatnonzero((is_misspelt := case.posterior.grounds == Ground.SPELLING).any(0)):
        pairs = np.stack([a[is_misspelt[:, j], j] for a in (found.x, case.posterior.expected)])
        for pair, count in list(zip(*(a.T for a in np.unique(pairs, axis=1, return_counts=True)), strict=True))[
            :_MOST_OF_A_KIND
        ]:
            rare, usual = map(found.columns[j].shown, pair)
            how = "only in case or spacing" if is_by_case(rare, usual) else "by one keystroke"
            lines.append(f"{found.column_name(j)}: {rare!r} in {count} cell(s) differs from {usual!r} {how}.")
    return lines


def _structure(found: Findings, case: Case) -> list[str]:
    names, model = [found.column_name(j) for j in range(len(found.columns))], case.model
    binding = [relation for relation in model.relations if relation.is_binding][:_MOST_OF_A_KIND]
    lines = [
        f"{names[each.columns[0]]} follows from {some_of([names[j] for j in each.columns[1:]], 3)} by an exact "
        f"{'product or ratio' if each.on_logarithms else 'linear relation'}: {each.formula(names)}."
        for each in binding
    ]
    lines += [
        f"{names[scale.label]} sets the scale of {names[scale.column]}, which was judged within each of its levels."
        for scale in model.rows.scales
    ]
    return lines


def _blanks(found: Findings, case: Case) -> list[str]:
    """Each column's blanks are put down to the level that matches them best, if it matches them well."""
    lines = []
    for j in np.flatnonzero(found.unfilled.any(0)):
        blank = np.isnan(found.x[:, j])
        levels = [each.level for each in case.model.exemptions if each.column == j and each.level.column != j]
        misfits = [np.sum(level.covers(found.x) != blank) + np.isnan(level.value) / 2 for level in levels]
        if levels and min(misfits) < 0.9 * min(blank.sum(), (~blank).sum()):
            c, value = levels[int(np.argmin(misfits))]
            level = "blank" if np.isnan(value) else brief(found.columns[c].shown(value))
            lines.append(f"{found.column_name(j)} does not seem to apply where {found.column_name(c)} is {level}.")
    return lines


def _never_filled(found: Findings, case: Case) -> list[str]:
    with_gaps = np.flatnonzero(found.unfilled.any(0))
    is_empty = without_values(found.x, case.gap_rules, found.modelled)
    names = [found.column_name(j) for j in with_gaps if case.gap_rules.is_never_filled(int(j))]
    lines = [f"Not filled, since they may be dates or identifiers: {some_of(names)}."] * bool(names)
    if len(with_gaps) and len(rows := np.flatnonzero(is_empty)):
        lines.append(
            f"{len(rows)} row(s) have no modelled value, and were not filled: "
            f"{_some_rows(found, rows, _MOST_OF_A_KIND)}."
        )
    return lines


def panel_words(panel: Panel, found: Findings) -> str:
    order = "the table's own" if panel.order is None else found.column_name(panel.order)
    words = [f"the subject is {found.column_name(panel.groups)}"] if panel.groups is not None else []
    return ", and ".join(words + [f"the order is {order}"] * (panel.order is not None or panel.is_in_order))


def suggestion(panel: Panel, found: Findings) -> list[str]:
    """For a cleaner that was given no subject or order."""
    options = [
        f"{name}={found.names[j]!r}" for name, j in (("groups", panel.groups), ("order", panel.order)) if j is not None
    ]
    return [
        f"Each row was judged alone, but it seems that {panel_words(panel, found)}. To use each row's neighbours, give "
        f"{', '.join(options + ['order=True'] * panel.is_in_order)}."
    ] * panel.is_used


def _panel(found: Findings, case: Case) -> list[str]:
    used = columns_with_neighbours(case.model)
    which = some_of([found.column_name(j) for j in used], 40)
    words = panel_words(case.panel, found)
    return [
        f"{words[:1].upper()}{words[1:]}. "
        + (
            f"Each row's neighbours were used for {which}."
            if used
            else "A row's neighbours predict no column, so were not used."
        )
    ] * case.panel.is_used


def remarks(case: Case, roles: list[Role], found: Findings) -> list[str]:
    described, parts = list(zip(found.columns, roles, strict=True)), case.model.rows.parts
    lines = _panel(found, case)
    if found.unusual is not None and len(rows := np.flatnonzero(found.unusual & ~found.flagged.any(1))):
        lines.append(
            f"{len(rows)} row(s) are unusual as a whole or belong to a small group, "
            f"and were not rewritten for that: {_some_rows(found, rows, _MOST_OF_A_KIND)}."
        )
    with np.errstate(all="ignore"):
        lines += (
            _shared_slips(found, case)
            + _zeros(found, case, roles)
            + _structure(found, case)
            + _blanks(found, case)
            + _never_filled(found, case)
            + _spellings(found, case)
        )
    for part in parts:
        lines += _codes(found, part)
    lines += [
        f"{found.column_name(j)}: {len(column.percent_rows)} cell(s) end in %, unlike the others, "
        f"and were read as numbers: {_some_rows(found, column.percent_rows, 40)}."
        for j, column in enumerate(found.columns)
        if column.percent_rows
    ]
    if labels := [str(column.name) for column, role in described if role.use == Use.CATEGORICAL]:
        lines.append(f"Taken as categories: {some_of(labels, 40)}.")
    if passed := [f"{column.name} ({role.reason})" for column, role in described if role.use == Use.PASSED]:
        lines.append(f"Not modelled, and passed through unchanged: {some_of(passed, 40)}.")
    if len(parts) > 1:
        lines.append(f"The table is wide, so it was modelled in {len(parts)} groups of related columns.")
    return lines
