"""What each row says of its own cells, in the table's own columns and units."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool
from scipy.special import logit

from cellgmm_jax.backend.trees import take
from cellgmm_jax.cleaner.arrays import as_array
from cellgmm_jax.cleaner.evidence.level_scales import LevelScale
from cellgmm_jax.cleaner.model import CERTAIN, CHUNK, ESTIMATE_SCORES
from cellgmm_jax.cleaner.parts import Part
from cellgmm_jax.cleaner.posterior import Ground, TablePosterior, cells_where, in_column, selected
from cellgmm_jax.cleaner.rare_values import calibration
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.slips import SWAPPED_CELLS, Suspects, likeliest_slips, swapped_neighbours
from cellgmm_jax.cleaner.units import Units, units_of, working_units
from cellgmm_jax.estimators import inputs
from cellgmm_jax.estimators.findings import NEAR_MISS, CellIndex, Values


class RowModel(NamedTuple):
    """The parts read the *inputs*: the table with its scaled columns straightened, then what neighbours predict."""

    parts: list[Part]
    scales: list[LevelScale]

    def units(self, x: Values, cells: CellIndex) -> Units:
        pieces, places, size = [working_units(1)], np.zeros(x.shape[1], int), 1
        for part in self.parts:
            own = np.flatnonzero(part.model.survey.own_numbers)
            places[part.columns[own]], size = size + own, size + len(part.model.survey.numeric)
            pieces.append(units_of(part.model.survey))
        places = places[cells[1]]
        for scale in self.scales:
            own = cells[1] == scale.column
            places[own], size = size + scale.places(x[cells[0][own], scale.label]), size + len(scale.counts)
            pieces.append(scale.units)
        return jax.tree.map(lambda *each: np.concatenate(each)[places], *pieces)


class Numbers(NamedTuple):
    """Of each number, in working units. NaN for any other cell."""

    log_odds: Values  # before `rare_values`
    centre: Values
    sd: Values
    error_density: Values


class Evidence(NamedTuple):
    """A table, and what its rows say. The steps of `evidence` read this."""

    x: Values
    inputs: Values
    posterior: TablePosterior
    numbers: Numbers
    model: RowModel

    def suspects(self, cells: CellIndex) -> Suspects:
        units = self.model.units(self.x, cells)
        centre, sd, error_density = (as_array(a[cells].astype(float)) for a in self.numbers[1:])
        return Suspects(
            value=as_array(self.x[cells]),
            transform=units.transform,
            per_unit=units.per_unit,
            least=units.least,
            centre=centre,
            sd=sd,
            error_density=error_density,
        )

    def working(self, cells: CellIndex | np.ndarray) -> np.ndarray:
        """Some cells, or some whole rows, in working units."""
        return self.numbers.centre[cells] + self.posterior.residuals[cells] * self.numbers.sd[cells]

    def could_hold(self, cells: CellIndex, values: np.ndarray) -> Bool[np.ndarray, "cells"]:
        """A positive column holds no negative number, and a column of a few numbers no other."""
        could = np.isfinite(values) & ((values >= 0) | (self.model.units(self.x, cells).least < 0))
        for part in self.model.parts:
            survey = part.model.survey
            for place in np.flatnonzero(survey.categorical & np.isin(part.columns, cells[1])):
                could &= (cells[1] != part.columns[place]) | np.isin(values, survey.level_values[place])
        return could


def straightened(x: Values, scales: list[LevelScale], settings: CleanerSettings) -> Values:
    columns = x.copy() if scales else x
    for scale in scales:
        columns[:, scale.column] = scale.working(x, settings)
    return columns


def as_inputs(x: Values, predicted: Values, scales: list[LevelScale], settings: CleanerSettings) -> Values:
    columns = straightened(x, scales, settings)
    return np.hstack([columns, predicted]) if predicted.size else columns


def _of_chunk(parts: list[Part], given: Values, x: Values, settings: CleanerSettings) -> tuple[TablePosterior, Numbers]:
    numbers = Numbers(*(np.full(x.shape, np.nan, dtype) for dtype in (np.float32, float, np.float32, np.float32)))
    table = TablePosterior(
        log_odds=np.full_like(x, -CERTAIN),
        expected=x.copy(),
        low=x.copy(),
        high=x.copy(),
        residuals=np.full_like(x, np.nan),
        slips=np.zeros(x.shape, np.int8),
        suggestions=np.full_like(x, np.nan),
        unusual=np.zeros(len(x), bool),
        suspicion=np.zeros_like(x),
        grounds=np.full(x.shape, Ground.ROW, np.int8),
    )
    for part in parts:
        found, used = part.posterior(given, settings), part.is_own(x.shape[1])
        for name in ("log_odds", "expected", "low", "high"):
            getattr(table, name)[:, part.columns[used]] = getattr(found, name)[:, used]
        own, survey = found.numbers, part.model.survey
        values = found.residuals, own.log_odds, own.prediction.centre, own.prediction.sd, own.error_density
        numeric = np.flatnonzero(survey.own_numbers)
        for into, each in zip((table.residuals, *numbers), values, strict=True):
            into[:, part.columns[numeric]] = np.asarray(each)[:, numeric]
        table.unusual[:] |= found.unusual
        # A cell that is spared only because its table has few errors is still doubtful.
        table.suspicion[:, part.columns[numeric]] = max(-float(calibration(part.model.rates.sum(), settings)), 0)
    return table._replace(suspicion=table.suspicion + table.log_odds), numbers


def _in_own_units(found: Evidence, scale: LevelScale, settings: CleanerSettings) -> None:
    """A missing label is the one under which its row's value is likeliest."""
    posterior, j, (values, labels) = found.posterior, scale.column, found.x[:, [scale.column, scale.label]].T
    told = np.flatnonzero(np.isnan(labels) & np.isfinite(values))
    posterior.expected[told, scale.label] = scale.levels[
        (scale.densities(values[told], settings) * scale.shares).argmax(1)
    ]
    units = take(scale.units, scale.places(np.where(np.isnan(labels), posterior.expected[:, scale.label], labels)))
    offsets = ESTIMATE_SCORES[:, None] * found.numbers.sd[:, j]
    estimates = units.written(found.numbers.centre[:, j] + offsets)
    posterior.expected[:, j], posterior.low[:, j], posterior.high[:, j] = estimates
    infinite = in_column(np.flatnonzero(np.isinf(values)), j)
    posterior.log_odds[infinite] = posterior.suspicion[infinite] = CERTAIN


def _name_slips(found: Evidence, settings: CleanerSettings) -> None:
    x, posterior = found.x, found.posterior
    cells = cells_where(posterior.log_odds > logit(NEAR_MISS))
    cells = selected(cells, np.isfinite(posterior.residuals[cells] + found.inputs[cells]))
    if len(cells[0]):
        posterior.slips[cells], posterior.suggestions[cells] = likeliest_slips(found.suspects(cells), settings)
    flagged = (posterior.log_odds > 0) & np.isfinite(found.numbers.centre)
    rows, left = np.nonzero(swapped_neighbours(x, flagged, posterior.low, posterior.high))
    for here, there in ((left, left + 1), (left + 1, left)):
        posterior.slips[rows, here], posterior.suggestions[rows, here] = SWAPPED_CELLS, x[rows, there]


def judge_rows(model: RowModel, x: Values, given: Values, settings: CleanerSettings) -> Evidence:
    """`given` is the model's inputs for the table."""
    posterior, numbers = inputs.by_chunks(
        lambda rows: _of_chunk(model.parts, given[rows], x[rows], settings), len(x), CHUNK
    )
    found = Evidence(x=x, inputs=given, posterior=posterior, numbers=numbers, model=model)
    for scale in model.scales:
        _in_own_units(found, scale, settings)
    _name_slips(found, settings)
    return found
