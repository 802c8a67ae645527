"""A label that sets a column's scale, as `test` does for `value` in a long table.

Such a column is straightened within each level, and the ensemble sees only the result.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.backend.trees import take
from cellgmm_jax.cleaner.arrays import as_array, evenly
from cellgmm_jax.cleaner.evidence.series import ByRow
from cellgmm_jax.cleaner.power import choose_transform
from cellgmm_jax.cleaner.rare_values import student_density
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.survey import MOST_LEVELS, looks_like_code, replacement_bounds, steps_per_unit
from cellgmm_jax.cleaner.units import Units
from cellgmm_jax.estimators.findings import Values
from cellgmm_jax.starts.ordered import ordered

MOST_SCALES = 256  # levels of one label
_ROWS_SEARCHED, _ROWS_A_LEVEL = 1024, 1024
_FEWEST_VALUES = 5  # of a level, for its cells to be judged at all
_SCREEN = 0.5  # the share of the variance of the logarithms that a label must explain, to be looked at closely


def is_surely_wrong(values: Array, z: Array, settings: CleanerSettings) -> Bool[np.ndarray, "n"]:
    """Infinite, or a well-known code for missing whose working value z is far out."""
    return np.isinf(values) | looks_like_code(values) & (np.abs(z) > settings.gross_error)


class LevelScale(NamedTuple):
    column: int
    label: int
    levels: Float[np.ndarray, "K"]  # rising
    counts: Float[np.ndarray, "K+1"]
    units: Units  # of each level, and last of the whole column, for a row with any other

    @property
    def shares(self) -> Float[np.ndarray, "K"]:
        return self.counts[:-1] / self.counts.sum()

    def places(self, labels: ByRow) -> Int[np.ndarray, "n"]:
        places = np.minimum(np.searchsorted(self.levels, labels), len(self.levels) - 1)
        return np.where(self.levels[places] == labels, places, len(self.levels))

    def working(self, x: Values, settings: CleanerSettings) -> ByRow:
        """NaN where the level is too little known, and infinite, which is surely wrong, for a code for missing."""
        places, values = self.places(x[:, self.label]), as_array(x[:, self.column])
        z = take(self.units.transform, places).working(values)
        is_wrong = is_surely_wrong(values, z, settings)
        return np.where(self.counts[places] >= _FEWEST_VALUES, np.where(is_wrong, np.inf, z), np.nan)

    def densities(self, values: ByRow, settings: CleanerSettings) -> Float[np.ndarray, "n K"]:
        """f(value | level)."""
        transform, each = take(self.units.transform, slice(-1)), as_array(values[:, None])
        density = student_density(
            transform.forward(each), as_array(np.ones(1)), settings.slip_freedom
        ) * transform.slope(each)
        return np.nan_to_num(density)


def _level_medians(values: ByRow, places: Int[np.ndarray, "n"]) -> Float[np.ndarray, "K"]:
    counts = np.bincount(places)
    ranked, first = values[np.lexsort([values, places])], np.cumsum(counts) - counts
    return (ranked[first + counts // 2] + ranked[first + (counts - 1) // 2]) / 2


def _spread_within(logs: ByRow, labels: ByRow, settings: CleanerSettings) -> tuple[float, bool]:
    """The typical distance of a logarithm from its level's median, which is infinite unless the levels' scales differ;
    and whether their medians differ vastly.
    """
    known = np.isfinite(logs) & ~np.isnan(labels)
    logs, places = logs[known], np.unique(labels[known], return_inverse=True)[1]
    medians, counts = _level_medians(logs, places), np.bincount(places)
    distances, is_common = np.abs(logs - medians[places]), counts >= _FEWEST_VALUES
    spreads = _level_medians(distances, places)
    if np.sum(is_common & (spreads > 0)) < 2 or is_common[places].mean() < settings.nearly_all:
        return np.inf, False
    within, span = float(np.median(distances[is_common[places]])), np.ptp(medians[is_common])
    if span > np.log(settings.scale_ratio):
        return within, bool(span > 3 * np.log(settings.scale_ratio))
    is_measured = (counts >= 4 * _FEWEST_VALUES) & (spreads > 0)
    differ = is_measured.any() and np.ptp((medians + np.log(spreads))[is_measured]) > np.log(settings.scale_ratio)
    # Codes that are handed out in blocks differ in their spreads too, but many lie far outside their level's block.
    is_compact = np.mean(distances > settings.gross_error * spreads[places]) < 2 * settings.own_errors
    return within if differ and is_compact else np.inf, False


def _spread_given_numbers(logs: ByRow, others: Values) -> float:
    """The typical residual of a regression on the others, or on as many of the closest as the rows can bear."""
    known = np.isfinite(logs)
    own, others = logs[known] - logs[known].mean(), others[known]
    closeness = np.nan_to_num(np.abs(own @ others) / np.linalg.norm(others, axis=0))
    others = others[:, np.argsort(-closeness)[: len(own) // 20]]
    residuals = own - others @ np.linalg.lstsq(others, own)[0]
    return float(min(np.median(np.abs(each - np.median(each))) for each in (own, residuals)))


def _explained(centred: Values, labels: ByRow) -> Float[np.ndarray, "p"]:
    levels, places = np.unique(labels, return_inverse=True)
    if not 2 <= len(levels) <= min(MOST_SCALES, len(labels) / _FEWEST_VALUES):
        return np.zeros(centred.shape[1])
    has = (places == np.arange(len(levels))[:, None]).astype(np.float32)
    between = (has @ centred) ** 2 / np.maximum(has @ (centred != 0), 1)
    return np.nan_to_num(between.sum(0) / (centred**2).sum(0))


def _measured(x: Values, column: int, label: int, may_bend: bool, settings: CleanerSettings) -> LevelScale:
    values, labels = x[np.isfinite(x[:, column])][:, [column, label]].T
    levels, counts = np.unique(labels[~np.isnan(labels)], return_counts=True)
    kept = np.sort(np.argsort(-counts, kind="stable")[:MOST_SCALES])
    own = [*(values[labels == level] for level in levels[kept]), values]
    side_by_side = np.full((min(len(values), _ROWS_A_LEVEL), len(own)), np.nan)
    for into, each in zip(side_by_side.T, own, strict=True):
        rows = evenly(len(each), _ROWS_A_LEVEL)
        into[: len(rows)] = each[rows]
    columns = ordered(as_array(side_by_side), None)
    columns = columns.without(looks_like_code(columns.values) & (columns.values < 0))
    # In a level of few rows one error would bend the transform, so the far values have no say in it.
    low, middle, high = columns.quantiles(np.array([0.25, 0.5, 0.75])).T[..., None]
    is_far = (np.abs(columns.values - middle) > settings.gross_error * (high - low)) & (high > low)
    columns = columns.without(is_far & (np.arange(len(own)) < len(kept))[:, None])
    least, most = replacement_bounds(columns)
    transform = choose_transform(columns, may_bend, settings)
    units = Units(transform=transform, per_unit=steps_per_unit(columns), least=least, most=most)
    return LevelScale(
        column=column,
        label=label,
        levels=levels[kept],
        counts=np.append(counts[kept], 0.0),
        units=jax.tree.map(np.asarray, units),
    )


def find_level_scales(
    x: Values,
    is_number: Bool[np.ndarray, "p"],
    is_label: Bool[np.ndarray, "p"],
    may_bend: bool,
    settings: CleanerSettings,
) -> list[LevelScale]:
    """A label sets a column's scale if its levels differ greatly, and it predicts better than the other numbers do."""
    sample, numbers = x[evenly(len(x), _ROWS_SEARCHED)], np.flatnonzero(is_number)
    ranked = np.sort(sample, 0)
    could_be_codes = is_number & ~(sample % 1 > 0).any(0) & ((ranked[1:] > ranked[:-1]).sum(0) < MOST_LEVELS)
    labels = np.flatnonzero(is_label | could_be_codes)
    if not len(numbers) or not len(labels):
        return []
    logs = np.log(np.abs(sample[:, numbers]))
    known = np.isfinite(logs)
    centred = np.where(known, logs - np.where(known, logs, 0).sum(0) / known.sum(0), 0).astype(np.float32)
    explained, scales = np.array([_explained(centred, sample[:, c]) for c in labels]), []
    # A column of few values may set a scale, but has none set.
    for k in np.flatnonzero((explained.max(0) > _SCREEN) & ~np.isin(numbers, labels)):
        best = explained[:, k].argmax()
        within, differ_vastly = _spread_within(logs[:, k], sample[:, labels[best]], settings)
        # A column that only restates the label, as a reference range does, is no rival to it.
        is_rival = (explained[best] < 1 - 1e-4) & (np.arange(len(numbers)) != k)
        # A label that moves other columns too names clusters, which the ensemble serves better if it can.
        names_clusters = (explained[best, is_rival] > _SCREEN / 2).any() and not differ_vastly
        if names_clusters or not 0 < within < np.inf:
            continue
        if within < settings.scale_gain * _spread_given_numbers(logs[:, k], centred[:, is_rival]):
            scales.append(_measured(x, int(numbers[k]), int(labels[best]), may_bend, settings))
    return scales
