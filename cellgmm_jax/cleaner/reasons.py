"""Why a cell was repaired or doubted, in words: the evidence that decided it, and the one value that is expected."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from cellgmm_jax.cleaner.evidence.labels import has_rare_level
from cellgmm_jax.cleaner.evidence.panels import Context, in_series, inputs_with_neighbours
from cellgmm_jax.cleaner.evidence.relations import BROKEN
from cellgmm_jax.cleaner.evidence.shifts import Shift
from cellgmm_jax.cleaner.gaps import GapRules
from cellgmm_jax.cleaner.posterior import Ground, TablePosterior
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.slips import SLIPS
from cellgmm_jax.cleaner.subjects import Panel
from cellgmm_jax.cleaner.table import TableModel
from cellgmm_jax.cleaner.witnesses import CODE, witnesses
from cellgmm_jax.estimators.findings import NO_WITNESS, CellIndex, Explanations, Findings, Neighbours, Values
from cellgmm_jax.estimators.reports import brief
from cellgmm_jax.tables.columns import Column, Kind

_NEIGHBOURS_SHOWN = 6  # on each side
_DOUBTS = {
    Ground.PILE_UP: "too many cells of this column are like it",
    Ground.LITTLE_EVIDENCE: "it may be a rare value, and the table shows little sign of errors",
    Ground.ONLY_UNLIKELY: "its row only makes it unlikely",
    Ground.OTHER_LEVEL: "it would suit another label, which may be the error",
    Ground.STEP: "a neighbouring row agrees with it",
    Ground.KEY: "other cells are judged by it",
    Ground.COMMON_VALUE: "many cells of this column have this value",
    Ground.BREAKS_RELATION: "the gap is small, or another of those cells may be to blame",
    Ground.STEADY_SERIES: "the change is small, or such changes happen",
}


class Case(NamedTuple):
    """All that a table was judged by."""

    model: TableModel
    panel: Panel
    context: Context | None
    posterior: TablePosterior
    shifts: list[Shift]
    settings: CleanerSettings
    gap_rules: GapRules

    def inputs(self, x: Values, rows: np.ndarray) -> Values:
        """What the parts read for `x`, which stands for those rows of the table."""
        predictors, scales = self.model.predictors, self.model.rows.scales
        with np.errstate(all="ignore"):
            return inputs_with_neighbours(x, self.context, predictors, scales, self.settings, rows)


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _written(value: Any, column: Column, beside: Any) -> str:
    """As its file shows it, unless the value `beside` it would look the same. From Python, with any typed digit."""
    if not isinstance(value, float):
        return str(value).strip()
    if (style := column.style) and column.kind == Kind.NUMBERS:
        return style.show(value) if style.show(value) != style.show(beside) else style.write(value)
    value = float(str(np.float32(value))) if column.is_single else value
    return f"{value:.12g}" if float(f"{value:.12g}") == value else brief(value)


def _witnesses(case: Case, found: Findings, cells: CellIndex) -> np.ndarray:
    given = case.inputs(found.x[cells[0]], cells[0])
    is_suspect = np.pad(case.posterior.suspicion[cells[0]] > 0, ((0, 0), (0, given.shape[1] - found.x.shape[1])))
    return witnesses(case.model.rows.parts, given, is_suspect, found, cells, case.settings)


def _neighbours(case: Case, found: Findings, row: int) -> str:
    if (j := case.panel.groups) is None:
        return "the neighbouring rows"
    column = found.columns[j]
    subject = column.shown(float(column.values[row])) if column.cells is None else column.cells[row]
    return f"the other rows of {found.column_name(j)} {brief(subject)}"


def _relation(case: Case, found: Findings, row: int, j: int, is_kept: bool) -> str:
    """The formula that the row keeps, or else breaks."""
    with np.errstate(all="ignore"):
        own = [each for each in case.model.relations if j in each.columns]
        fitting = [each for each in own if (each.misses(found.x[row, None])[0] <= BROKEN) == is_kept]
    return (fitting or own)[0].formula([found.column_name(k) for k in range(len(found.columns))])


def _doubt(case: Case, found: Findings, row: int, j: int, ground: Ground) -> str:
    if ground == Ground.KEEPS_RELATION:
        return f"it satisfies {_relation(case, found, row, j, True)}"
    if ground == Ground.SHIFT:
        return "the whole column has shifted"
    if ground == Ground.RARE_LEVEL:
        k = next(k for k in np.flatnonzero(has_rare_level(found.x[row, None], case.model.labels)[0]) if k != j)
        return f"few rows have {found.column_name(k)} {brief(found.columns[k].shown(float(found.x[row, k])))}"
    return _DOUBTS.get(ground, "it may be a rare value")


def _evidence(case: Case, found: Findings, row: int, j: int, others: list[int], expected: str) -> str:
    ground, p = case.posterior.grounds[row, j], len(found.columns)
    is_sure = found.is_label(j) or case.posterior.low[row, j] == case.posterior.high[row, j]
    guess = f"expected {expected}" if is_sure else f"expected about {expected}"
    if ground == Ground.SPELLING:
        return f"a rare spelling; expected {expected}"
    if np.isinf(found.x[row, j]):
        return f"not a finite number; {guess}"
    if others[0] == CODE:
        return f"likely a code for a missing value; {guess}"
    if ground == Ground.BREAKS_RELATION:
        return f"{guess}, since {_relation(case, found, row, j, is_kept=False)}"
    if ground == Ground.STEADY_SERIES:
        return f"expected {expected}, as in {_neighbours(case, found, row)}"
    names = [found.column_name(scale.label) for scale in case.model.rows.scales if scale.column == j]
    names += [found.column_name(k) if k < p else _neighbours(case, found, row) for k in others if k >= 0]
    if not names and any(predictor.column == j for predictor in case.model.predictors):
        names = [_neighbours(case, found, row)]
    return f"{guess}, given {_listed(list(dict.fromkeys(names)))}" if names else f"extreme on its own; {guess}"


def explain(case: Case, found: Findings, cells: CellIndex) -> Explanations:
    posterior, reasons = case.posterior, []
    slips = [SLIPS[slip] for slip in posterior.slips[cells]]
    shared = Counter(posterior.slips[posterior.grounds == Ground.SHARED_SLIP].tolist())
    others_by_cell = _witnesses(case, found, cells)
    values = found.shown(found.x, cells), found.shown(found.predictions, cells)
    for row, j, value, expected, others, slip in zip(
        *(each.tolist() for each in cells), *values, others_by_cell.tolist(), slips, strict=True
    ):
        ground, column = Ground(posterior.grounds[row, j]), found.columns[j]
        if ground == Ground.SHARED_SLIP and slip and (count := shared[SLIPS.index(slip)] - 1):
            slip = f"{slip}, like {count} other cell{'s' * (count > 1)}"
        value, expected = (
            repr(each) if ground == Ground.SPELLING else _written(each, column, other)
            for each, other in ((value, expected), (expected, value))
        )
        why = _evidence(case, found, row, j, others, expected) + f"; {slip}" * bool(slip)
        if found.formulas is not None and found.formulas[row, j]:
            why += "; left as it is, since it is a formula"
        elif found.doubtful is not None and found.doubtful[row, j] and ground != Ground.SPELLING:
            why += f"; left as it is, since {_doubt(case, found, row, j, ground)}"
        reasons.append(f"{found.column_name(j)}{'' if isinstance(column.name, str) else ' is'} {value}; {why}")
    chief = np.maximum(others_by_cell[:, 0], NO_WITNESS)
    for scale in case.model.rows.scales:
        chief[(cells[1] == scale.column) & (chief < len(found.columns))] = scale.label
    chief[(chief >= len(found.columns)) | (posterior.grounds[cells] == Ground.STEADY_SERIES)] = NO_WITNESS
    return Explanations(
        reasons=reasons, slips=slips, suggestions=found.shown(posterior.suggestions, cells), witnesses=chief
    )


def columns_with_neighbours(model: TableModel) -> list[int]:
    return sorted(
        {*(each.column for each in model.predictors), *np.flatnonzero(~np.isnan(model.steadiness[:, 0])).tolist()}
    )


def neighbours_of(case: Case, cells: CellIndex) -> Neighbours:
    assert case.context is not None
    context, steps = case.context, np.arange(-_NEIGHBOURS_SHOWN, _NEIGHBOURS_SHOWN + 1)
    values, rows = np.full((len(cells[0]), len(steps)), np.nan), np.full((len(cells[0]), len(steps)), -1)
    used = [j for j in columns_with_neighbours(case.model) if j in cells[1]]
    for j, series in zip(used, in_series(context, used, case.model.rows.scales), strict=True):
        own = np.argsort(series.rows)[cells[0][cells[1] == j], None]
        places = np.clip(own + steps, 0, len(series.rows) - 1)
        is_near = (places == own + steps) & (series.numbers[places] == series.numbers[own])
        values[cells[1] == j] = np.where(is_near, context.x[series.rows[places], j], np.nan)
        rows[cells[1] == j] = np.where(is_near & (series.rows[places] < context.n), series.rows[places], -1)
    return Neighbours(values=values, rows=rows)
