"""What each cell's small plot shows: its column against its best predictor, or its neighbours in their order."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.stats import rankdata

from cellgmm_jax.cli.report.entries import Entries, as_shown
from cellgmm_jax.estimators.findings import CellIndex, Findings, Values
from cellgmm_jax.tables.dataset import Dataset

_POINTS, _MOST_NUMBERS = 400, 300_000
_ROWS_IN_A_BIN, _MOST_BINS = 12, 16
_LEAST_SHARE = 0.05  # of its variance that a predictor must explain
_CELLS_AT_ONCE = 2**22


def _numbers(values: np.ndarray) -> list[Any]:
    """JSON has no NaN."""
    return [float(f"{value:.7g}") if abs(value) < 1e300 else None for value in values.tolist()]


def _bins(values: Float[np.ndarray, "n"], is_label: bool) -> np.ndarray:
    """Of about equal size, or one for each label; the first holds the missing cells."""
    n_bins = np.clip(len(values) // _ROWS_IN_A_BIN, 2, _MOST_BINS)
    places = values if is_label else (rankdata(values, "min", nan_policy="omit") - 1) * n_bins // len(values)
    return np.unique(np.nan_to_num(places, nan=-1), return_inverse=True)[1]


def shares_explained(sample: Values, are_labels: list[bool]) -> Float[np.ndarray, "p p"]:
    """[k, j] is the share of the variance of column j's ranks that lies between the bins of column k, less chance's.

    A label has no rank, so for a column of labels the two change places.
    """
    ranks = rankdata(sample, axis=0, nan_policy="omit")
    ranks = np.nan_to_num(ranks - (np.isfinite(ranks).sum(0) + 1) / 2)
    total, shares = np.maximum((ranks**2).sum(0), 1), []
    for values, is_label in zip(sample.T, are_labels, strict=True):
        members = np.eye(len(values))[bins := _bins(values, is_label), : bins.max() + 1]
        shares.append(((members.T @ ranks) ** 2 / members.sum(0)[:, None]).sum(0) / total - bins.max() / len(values))
    return np.where(are_labels, np.transpose(shares), shares)


def _best_predictors(found: Findings, cells: CellIndex, sample: Values) -> np.ndarray:
    """Among the sound cells of each one's row; -1 if none predicts it."""
    used = np.flatnonzero(found.modelled)
    shares = shares_explained(sample[:, used], [found.is_label(j) for j in used])
    np.fill_diagonal(shares, 0)
    best = []
    for some in np.array_split(np.arange(len(cells[0])), 1 + len(cells[0]) * len(used) // _CELLS_AT_ONCE):
        rows = np.ix_(cells[0][some], used)
        own = shares.T[np.searchsorted(used, cells[1][some])] * (np.isfinite(found.x[rows]) & ~found.flagged[rows])
        best.append(np.where(own.max(1) > _LEAST_SHARE, used[own.argmax(1)], -1))
    return np.concatenate(best)


def _series(data: Dataset, found: Findings, cells: CellIndex) -> dict[int, dict[str, Any]]:
    """For the cells that have neighbours, by their place among `cells`."""
    if found.neighbours is None:
        return {}
    values, rows = found.neighbours(cells)
    others = np.delete(values, values.shape[1] // 2, 1)
    order = None if found.order is None else str(found.names[found.order])
    shown = np.unique(rows[rows >= 0])
    times = as_shown(data, data.names.index(order), shown) if order in data.names else data.lines[shown].tolist()
    by_row = dict(zip(shown.tolist(), map(str, times), strict=True))
    return {
        k: {"values": _numbers(values[k]), "times": [by_row.get(row, "") for row in rows[k].tolist()]}
        for k in np.flatnonzero(np.isfinite(others).any(1)).tolist()
    }


def sketches(data: Dataset, found: Findings, entries: Entries) -> dict[str, Any]:
    """A sample of the table without its flagged cells, and for each entry its own point and what to draw it against."""
    n, used = len(found.x), np.flatnonzero(found.modelled)
    rows = np.sort(np.random.default_rng(0).choice(n, min(n, _POINTS, _MOST_NUMBERS // len(used) + 50), replace=False))
    sample = np.where(found.flagged[rows] | np.isinf(found.x[rows]), np.nan, found.x[rows])
    chosen = np.flatnonzero(entries.is_explained & found.modelled[entries.cells[1]])
    cells, witnesses = (entries.cells[0][chosen], entries.cells[1][chosen]), entries.witnesses[chosen]
    has_witness = (witnesses >= 0) & found.modelled[witnesses] & np.isfinite(found.x[cells[0], witnesses])
    against = np.where(has_witness, witnesses, _best_predictors(found, cells, sample))
    places, series = {j: data.names.index(str(found.names[j])) for j in used.tolist()}, _series(data, found, cells)
    x = np.where(against >= 0, found.x[cells[0], against], data.lines[cells[0]])
    plots: list[Any] = [None] * len(entries.outcomes)
    for k, own in enumerate(
        zip(_numbers(x), _numbers(found.x[cells]), _numbers(found.predictions[cells]), strict=True)
    ):
        plots[chosen[k]] = dict(zip(("x", "old", "new"), own, strict=True)) | (
            series[k] if k in series and not has_witness[k] else {"against": places.get(against[k], -1)}
        )
    drawn = {*cells[1].tolist(), *against[against >= 0].tolist()}
    return {
        "plots": plots,
        "samples": {places[j]: _numbers(sample[:, j]) for j in drawn} | {-1: data.lines[rows].tolist()},
        "order": "row" if found.order is None else found.column_name(found.order),
    }
