"""What a number's neighbours predict for it. The ensemble takes that as one more column, and never flags it.

1. A cell that is far from all its neighbours may be wrong, so it is nobody's neighbour.
2. The prediction starts from the straight line between the cells before and after, or at the end of a series from the
   nearest cell. Without an order it starts from the subject's mean.
3. It is corrected by a regression on the next cells out, the subject's mean, and at an end the trend.

All this is in working units.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cellgmm_jax.cleaner.arrays import as_array, evenly
from cellgmm_jax.cleaner.evidence.series import ByRow, Series, at
from cellgmm_jax.cleaner.power import PowerTransform
from cellgmm_jax.cleaner.settings import CleanerSettings

N_TERMS = 6
_MOST_ROWS = 8192
_FEWEST_ROWS = 20
_REACH_FOR_GAPS = 3.0  # times that for other cells
_LONGEST_TREND = 2.0  # steps, for which a trend is carried on


class Predictor(NamedTuple):
    column: int
    transform: PowerTransform  # of that one column
    reach: float  # from all its neighbours, beyond which a cell is left out
    slopes: Float[np.ndarray, "terms"]


def _distances(series: Series, z: ByRow) -> ByRow:
    """From the nearest in value of its neighbours; 0 for a cell that lies between the two beside it."""
    window, (before, after) = series.window(z)
    return np.where(series.is_ordered & ((z - before) * (z - after) < 0), 0, np.fmin.reduce(np.abs(window - z)))


def _terms(series: Series, z: ByRow) -> tuple[ByRow, Float[np.ndarray, "n terms"]]:
    """Steps 2 and 3, from the cells that step 1 has left."""
    mean = series.mean_of_others(z)
    if not series.is_ordered:
        return mean, np.zeros((len(z), N_TERMS))
    places = series.nearest(np.isfinite(z))
    values, lags = at(z, places), np.abs(at(series.times, places) - series.times)
    share = np.nan_to_num(lags[0] / lags.sum(0), nan=0.5)
    inner, outer = values[0] + share * (values[1] - values[0])
    is_inside, is_first = ~np.isnan(inner), np.isnan(values[0, 0])
    (near, far), (near_lag, far_lag) = (np.where(is_first, a[1], a[0]) for a in (values, lags))
    steps = np.nan_to_num(near_lag / (far_lag - near_lag), nan=1).clip(0, _LONGEST_TREND)
    start = np.where(is_inside, inner, near)
    inside = np.array([outer - start, mean - start]) * is_inside
    at_end = np.array([(near - far) * steps, far - near, mean - start, np.where(is_first, -steps, steps)]) * ~is_inside
    return start, np.nan_to_num(np.vstack([inside, at_end]).T)


def _least_absolute(terms: Float[np.ndarray, "n terms"], y: ByRow) -> Float[np.ndarray, "terms"]:
    """By reweighted least squares. A little ridge keeps the slopes near 0 where few cells bear on them."""
    slopes = np.zeros(N_TERMS)
    for _ in range(3):
        residuals = np.abs(y - terms @ slopes)
        weighted = terms.T / np.maximum(residuals, np.mean(residuals) / 4 + 1e-9)
        gram = weighted @ terms
        ridge = np.diag(gram) * 3 / np.maximum(np.count_nonzero(terms, 0), 1) + 1e-12
        slopes = np.linalg.solve(gram + np.diag(ridge), weighted @ y)
    return slopes


def fit_predictor(
    series: Series, column: int, values: ByRow, transform: PowerTransform, settings: CleanerSettings
) -> Predictor | None:
    """None unless the neighbours predict the column well enough."""
    z = np.asarray(transform.working(as_array(values)))
    adjacent = np.abs(z - at(z, series.nearest(np.isfinite(z), 1)[0, 0]))
    if np.isfinite(adjacent).sum() < _FEWEST_ROWS:
        return None
    reach = max(settings.neighbour_reach * np.nanmedian(adjacent), settings.negligible_error / 2)
    kept = np.where(_distances(series, z) > reach, np.nan, z)
    start, terms = _terms(series, kept)
    rows = np.flatnonzero(np.isfinite(kept - start))
    rows = rows[evenly(len(rows), _MOST_ROWS)]
    if len(rows) < _FEWEST_ROWS:
        return None
    slopes = _least_absolute(terms[rows], (z - start)[rows])
    predicted = start + terms @ slopes
    both = np.isfinite(z - predicted)
    correlation = np.corrcoef(z[both].clip(-3, 3), predicted[both].clip(-3, 3))[0, 1]
    if not correlation > max(settings.least_correlation, 4 / both.sum() ** 0.5):
        return None
    return Predictor(column=column, transform=transform, reach=float(reach), slopes=slopes)


def predict(series: Series, predictor: Predictor, values: ByRow) -> ByRow:
    """In the column's own units. A gap has no value to be wrongly accused, so its neighbours are screened less."""
    z = np.asarray(predictor.transform.working(as_array(values)))
    distances = _distances(series, z)

    def within(reach: float) -> ByRow:
        start, terms = _terms(series, np.where(distances > reach, np.nan, z))
        return start + terms @ predictor.slopes

    predicted = within(predictor.reach)
    if (is_gap := np.isnan(z)).any():
        predicted[is_gap] = within(_REACH_FOR_GAPS * predictor.reach)[is_gap]
    return np.asarray(predictor.transform.back(as_array(predicted)))
