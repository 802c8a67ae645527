"""Find a table's subject and order, for `groups="auto"` and `order="auto"`.

A pair of columns is tried if it has the form of one: each subject's rows already rise in that order, or the order is a
time at which no subject has two rows. It is taken if a cell's neighbours then say much that its own row does not.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.stats import rankdata

from cellgmm_jax.cleaner.evidence.series import ByRow, Keys, arranged, at
from cellgmm_jax.cleaner.roles import Role, Use
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.subjects import Panel, check_order, subjects_of, times_of
from cellgmm_jax.cleaner.survey import MOST_LEVELS
from cellgmm_jax.estimators.findings import Values
from cellgmm_jax.tables.columns import Column, Kind, positions
from cellgmm_jax.tables.dates import is_named_like_time
from cellgmm_jax.tables.identifiers import is_named_like_identifier

_MOST_ROWS, _FEWEST_ROWS, _MOST_COLUMNS = 4096, 20, 32
_MOST_TRIED = 24  # subjects, and orders: the likeliest by their names and kinds, and then the first
_FEWEST_SUBJECTS = 10  # where there is no order; fewer are only the levels of a label
_ALL_BUT_A_FEW = 0.97


class _Order(NamedTuple):
    column: int
    times: ByRow
    is_time: bool  # by its name or its values


def _is_time(column: Column, role: Role) -> bool:
    values = column.values[np.isfinite(column.values)]
    are_years = (
        column.kind == Kind.NUMBERS and len(values) and ((values >= 1800) & (values <= 2100) & (values % 1 == 0)).all()
    )
    return bool(role.reason.startswith("dates") or are_years or is_named_like_time(column.name))


def _orders(columns: list[Column], roles: list[Role], wanted: Any) -> list[_Order]:
    are_times, found = {j: _is_time(columns[j], roles[j]) for j in wanted}, []
    for j in sorted(wanted, key=lambda j: not are_times[j])[:_MOST_TRIED]:
        if are_times[j] or len(wanted) == 1 or len(columns[j].levels) <= MOST_LEVELS:
            times = times_of([columns[j]])
            if np.isfinite(times).mean() > 0.9 and np.nanmin(times) < np.nanmax(times):
                found.append(_Order(column=j, times=times, is_time=are_times[j]))
    return found


def _possible_subjects(columns: list[Column], roles: list[Role]) -> list[int]:
    ranked = sorted(
        range(len(columns)), key=lambda j: (not is_named_like_identifier(columns[j].name), roles[j].use != Use.PASSED)
    )
    return list(itertools.islice((j for j in ranked if _could_name_subjects(columns[j], roles[j])), _MOST_TRIED))


def _could_name_subjects(column: Column, role: Role) -> bool:
    values = column.values[np.isfinite(column.values)]
    if column.kind in (Kind.DATES, Kind.OTHER) or _is_time(column, role) or (values % 1).any():
        return False
    return len(values) > 0.9 * len(column.values) and 2 <= len(np.unique(values)) <= len(values) / 2


def _some_subjects(subjects: ByRow) -> np.ndarray:
    """Rows of whole subjects, or the first rows of a few."""
    rows = np.flatnonzero(~np.isnan(subjects))
    if len(rows) <= _MOST_ROWS:
        return rows
    return rows[subjects[rows] < max(3, (subjects[rows].max() + 1) * _MOST_ROWS / len(rows))][:_MOST_ROWS]


def _gains(x: Values, keys: Keys, beyond_subject: bool) -> Float[np.ndarray, "p"]:
    """For each column, the share of what the others leave unexplained that the neighbours explain. By ranks."""
    series = arranged(keys)
    ranks = rankdata(x[series.rows], axis=0, nan_policy="omit")
    ranks -= np.nanmean(ranks, 0)
    z, gains = np.nan_to_num(ranks), []
    for j, own in enumerate(ranks.T):
        if keys.is_ordered:
            before, after = at(own, series.nearest(~np.isnan(own), 1)[:, 0])
            predicted = (np.fmin(before, after) + np.fmax(before, after)) / 2
        else:
            predicted = series.mean_of_others(own)
        rows = np.isfinite(own + predicted)
        # The subject's whole mean: one that left the row out would give the row's own value away.
        whole = (np.bincount(series.numbers, z[:, j]) / np.bincount(series.numbers))[series.numbers]
        rest = np.column_stack([np.delete(z, j, 1), np.ones(len(z)), whole * beyond_subject])[rows]
        if rows.sum() < max(_FEWEST_ROWS, 2 * rest.shape[1]):
            gains.append(0.0)
            continue
        both = np.column_stack([own, predicted])[rows]
        left = both - rest @ np.linalg.lstsq(rest, both)[0]
        gains.append(max(np.nan_to_num(np.corrcoef(left.T)[0, 1]), 0) ** 2 if left[:, 0].std() > 1e-6 else np.nan)
    return np.array(gains)


def _score(
    columns: list[Column], roles: list[Role], panel: Panel, keys: Keys, rows: np.ndarray, beyond_subject: bool
) -> float:
    """The gain that a third of the columns reach."""
    used = [j for j, role in enumerate(roles) if role.use == Use.NUMERIC and j not in panel.columns][:_MOST_COLUMNS]
    if not used or len(rows) < _FEWEST_ROWS:
        return 0.0
    x = np.column_stack([columns[j].values[rows] for j in used])
    gains = _gains(np.where(np.isinf(x), np.nan, x), keys, beyond_subject)
    return float(np.quantile(np.nan_to_num(gains) if np.isnan(gains).all() else gains[~np.isnan(gains)], 2 / 3))


def _has_form(subjects: ByRow, times: ByRow, is_time: bool, is_named: bool) -> bool:
    """Of a panel. The rows are sorted by subject, and otherwise as in the table."""
    steps, n = np.diff(times)[subjects[1:] == subjects[:-1]], len(times)
    is_sorted = len(steps) > 0 and max(np.mean(steps > 0), np.mean(steps < 0)) > _ALL_BUT_A_FEW
    is_shared = len(np.unique(times)) <= n / 2 + 1  # by the subjects
    is_likely = sum(map(int, (is_sorted, is_shared, is_time))) > 1 or (is_time and is_named)
    return bool(is_likely and len(np.unique(subjects + 1j * times)) > _ALL_BUT_A_FEW * n)


def _with_subject(
    columns: list[Column], roles: list[Role], j: int, orders: list[_Order], is_given: bool, settings: CleanerSettings
) -> Iterator[tuple[tuple, Panel]]:
    """Each panel of this subject that is good enough, with its rank."""
    subjects = subjects_of([columns[j]])
    n_subjects, rows = np.nanmax(subjects, initial=0) + 1, _some_subjects(subjects)
    is_together = np.sum(subjects[1:] != subjects[:-1]) - np.isnan(subjects).sum() < n_subjects / _ALL_BUT_A_FEW
    is_named, is_label = is_given or is_named_like_identifier(columns[j].name), roles[j].use != Use.NUMERIC
    rows = rows[np.argsort(subjects[rows], kind="stable")]
    subjects = subjects[rows]
    for order in orders:
        if order.column == j or not _has_form(subjects, times := order.times[rows], order.is_time, is_named):
            continue
        n_times, panel = len(np.unique(times)), Panel(groups=j, order=order.column)
        is_grid = n_times * len(np.unique(subjects)) <= 3 * len(rows) and n_times <= len(rows) / 2 + 1
        if not (is_named or is_label or is_together or is_grid):
            continue
        # Few subjects are only the levels of a label, unless their rows' order matters or the form leaves no doubt.
        is_plain = is_named or (order.is_time and is_grid) or (is_together and n_subjects > MOST_LEVELS)
        keys = Keys(subjects=subjects, times=times, is_ordered=True)
        score, to_beat = _score(columns, roles, panel, keys, rows, not is_plain), settings.panel_gain
        if n_times > _ALL_BUT_A_FEW * len(rows):  # all the rows could be one series
            to_beat += _score(columns, roles, panel, keys._replace(subjects=0 * subjects), rows, False)
        if is_given or score > to_beat:
            yield (2, order.is_time, is_named, is_together, is_label, round(score, 1), -j, -order.column), panel
    if is_given:
        yield (1,), Panel(groups=j)
    elif is_together and n_subjects >= _FEWEST_SUBJECTS:
        keys = Keys(subjects=subjects, times=rows.astype(float), is_ordered=False)
        if (score := _score(columns, roles, Panel(groups=j), keys, rows, False)) > 2 * settings.panel_gain:
            yield (1, is_named, is_label, round(score, 1), -j), Panel(groups=j)


def _without_subject(
    columns: list[Column], roles: list[Role], orders: list[_Order], settings: CleanerSettings
) -> Iterator[tuple[tuple, Panel]]:
    """One series: by a time that no two rows share, or in the table's own order if some time never falls in it."""
    for order in (each for each in orders if each.is_time):
        rows = np.argsort(order.times, kind="stable")[: min(_MOST_ROWS, np.isfinite(order.times).sum())]
        is_distinct, is_sorted = (
            np.mean(np.diff(order.times[rows]) > 0) > _ALL_BUT_A_FEW,
            not (np.diff(order.times) < 0).any(),
        )
        if is_sorted or is_distinct and roles[order.column].reason.startswith("dates"):
            panel = Panel(order=order.column) if is_distinct else Panel(is_in_order=True)
            keys = Keys(subjects=np.zeros(len(rows)), times=np.arange(len(rows), dtype=float), is_ordered=True)
            if _score(columns, roles, Panel(order=order.column), keys, rows, False) > settings.panel_gain:
                yield (0, is_distinct, -order.column), panel


def _is_auto(option: Any, names: list[Any]) -> bool:
    return isinstance(option, str) and option == "auto" and option not in names


def _position(option: Any, names: list[Any], asked_by: str) -> int | None:
    if option is None or option is False or _is_auto(option, names):
        return None
    if isinstance(option, list | set | dict | bool | np.bool_) or np.ndim(option) and not isinstance(option, tuple):
        raise ValueError(
            f"{asked_by} must be the name or position of one column of the table, 'auto' or None; got {option!r}."
        )
    return positions(names, [option], f"{asked_by} names")[0]


def _given_panel(columns: list[Column], groups: Any, order: Any) -> Panel:
    names, is_in_order = [column.name for column in columns], isinstance(order, bool | np.bool_) and bool(order)
    by_column = None if is_in_order else _position(order, names, "order")
    given = Panel(groups=_position(groups, names, "groups"), order=by_column, is_in_order=is_in_order)
    if given.order is not None:
        if given.order == given.groups:
            raise ValueError(f"groups and order both name column {names[given.order]!r}. Give each its own column.")
        check_order(columns[given.order])
    return given


def choose_panel(columns: list[Column], roles: list[Role], groups: Any, order: Any, settings: CleanerSettings) -> Panel:
    """From the estimator's options."""
    given, names = _given_panel(columns, groups, order), [column.name for column in columns]
    finds_groups, finds_order = _is_auto(groups, names), _is_auto(order, names)
    if not finds_groups and not finds_order:
        return given
    with np.errstate(all="ignore"):
        orders = _orders(columns, roles, range(len(columns))) if finds_order else []
        if given.order is not None:
            orders = [each._replace(is_time=True) for each in _orders(columns, roles, [given.order])]
        subjects = _possible_subjects(columns, roles) if finds_groups else [given.groups]
        found = [
            each
            for j in subjects
            if j is not None and j != given.order
            for each in _with_subject(columns, roles, j, orders, not finds_groups, settings)
        ]
        if not found and finds_order:
            found = list(_without_subject(columns, roles, orders, settings))
    best = max(found, key=lambda each: each[0])[1] if found else Panel()
    return best if finds_order else given._replace(groups=best.groups)
