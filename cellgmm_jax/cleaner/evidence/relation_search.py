"""Find the exact relations of a table that has errors and gaps.

Every column is regressed on all the others at once, by least squares that is reweighted until it fits most rows
exactly and uses few columns. With d a row's residual, s their lower quartile, v a cell's variance and b a coefficient,

    a row's weight = 1 / (d^2 + s^2 + the sum of b^2 v),    a coefficient's penalty = `_SPARSITY` / b^2

A missing or suspect cell has its expected value and a large v, so it counts only against the relations that use it.
What is left is then tested on the table as given.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cellgmm_jax.cleaner.arrays import evenly
from cellgmm_jax.cleaner.evidence.pile_ups import usual_rates
from cellgmm_jax.cleaner.evidence.relations import Relation, Terms, rounding_steps
from cellgmm_jax.cleaner.posterior import DOUBTED
from cellgmm_jax.cleaner.rows import Evidence, RowModel
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.estimators.findings import Values

_ROWS_SEARCHED, _ROWS_TESTED = 256, 8192
_SPARE_ROWS = 10  # beyond its number of columns, that must satisfy a relation
_ITERATIONS, _FREE_ITERATIONS = 10, 3
_SPARSITY = 4.0  # a term stays if it is about twice its standard error
_UNEXPLAINED = 0.25  # the share of a column's variance that a plain regression may leave, for it to be tried
_FEW_BREAKS = 4  # rows, which never unbind a relation
_NEAR = 3.0  # tolerances
_NEAR_SHARE = 0.1  # of rows; a relation with more near misses is only a close fit


class Guesses(NamedTuple):
    """Some rows, with their missing and suspect cells replaced."""

    values: Values
    sd: Values  # 0 for a cell that is as given


def _sparse_fits(z: Values, variances: Values) -> Iterator[Float[np.ndarray, "p"]]:
    """The coefficients for each column that the others give to within its rounding. The last column of z is 1."""
    n, p = z.shape
    identity, scaled = np.eye(p), z / np.sqrt(1 + (z**2).mean(1, keepdims=True))  # so that no huge row decides
    gram = scaled.T @ scaled + 1e-9 * identity
    inverse = np.linalg.inv(gram)
    # Yes-or-no columns may be parts of a total. Relations among them alone are left to `labels`.
    is_two_valued = ((z == z.min(0)) | (z == z.max(0))).all(0)
    targets = np.flatnonzero((np.diag(inverse) * np.diag(gram) > 1 / _UNEXPLAINED) & ~is_two_valued)
    if not len(targets):
        return
    b, least = inverse[targets] / np.diag(inverse)[targets, None], np.sort(variances, 0)[n // 4]
    products, before = (z[:, :, None] * z[:, None]).reshape(n, -1), np.full(len(targets), np.inf)
    for turn in range(_ITERATIONS):
        squares = (b @ z.T) ** 2
        quartile, rounding = np.partition(squares, n // 4)[:, n // 4], b**2 @ least
        # The residuals of an exact relation fall fast, so one that is still far from its rounding is given up.
        going = (quartile < 0.7 * before) | (quartile <= 4 * rounding) | (turn < _FREE_ITERATIONS)
        going &= quartile <= rounding * 100.0 ** (_ITERATIONS - 1 - turn)
        if not going.any():
            return
        targets, b, before = targets[going], b[going], quartile[going]
        weights = 1 / (squares[going] + quartile[going, None] + b**2 @ variances.T)
        penalties = _SPARSITY / (b**2 + 1e-20) * (np.arange(p) < p - 1)
        matrices = (weights @ products).reshape(-1, p, p) + penalties[..., None] * identity
        units = np.diagonal(matrices, axis1=1, axis2=2) ** -0.5
        matrices = matrices * units[:, None] * units[..., None] + 1e-13 * identity
        b = np.linalg.solve(matrices, identity[targets, :, None])[..., 0] * units
        b /= b[np.arange(len(b)), targets, None]
    for each in b:
        yield np.where(np.abs(each) * z.std(0).clip(1) > 0.1 * np.sqrt(each**2 @ least), each, 0)


def _candidates(guesses: Guesses, per_unit: Float[np.ndarray, "p"], on_logarithms: bool) -> Iterator[Relation]:
    x = guesses.values
    t, sd = x, np.hypot(guesses.sd, rounding_steps(x, per_unit) / 12**0.5)
    if on_logarithms:
        t, sd = np.log(np.where(x > 0, x, np.nan)), sd / x
    known = np.isfinite(t) & np.isfinite(sd)
    columns = np.flatnonzero(known.mean(0) > 0.9)
    t, sd, known = t[:, columns], sd[:, columns], known[:, columns]
    centre = np.sort(np.where(known, t, np.inf), 0)[len(t) // 2]
    t = np.where(known, t - centre, 0)
    spread = np.sort(np.abs(t), 0)[[len(t) * 3 // 4, -1]]
    spread = np.where(spread[0] > 0, *spread)
    varies = (spread > 0) & np.isfinite(spread)
    columns, centre, spread = columns[varies], centre[varies], spread[varies]
    if len(columns) < 2 or len(t) < len(columns) + _SPARE_ROWS:
        return
    z = np.column_stack([t[:, varies] / spread, np.ones(len(t))])
    variances = np.pad(np.where(known[:, varies], sd[:, varies] / spread, 10).clip(1e-7, 1e7) ** 2, ((0, 0), (0, 1)))
    for b in _sparse_fits(z, variances):
        if len(used := np.flatnonzero(b[:-1])) > 1:
            slopes = b[used] / spread[used]
            yield Relation(
                columns=columns[used],
                coefficients=slopes,
                constant=float(slopes @ centre[used] - b[-1]),
                on_logarithms=on_logarithms,
                per_unit=per_unit[columns[used]],
            )


def _total_first(relation: Relation) -> Relation:
    """That is a column which is alone in its sign, or else the last."""
    signs, c = np.sign(relation.coefficients), relation.coefficients
    is_alone = (signs[:, None] == signs).sum(1) == 1
    first = np.lexsort([relation.columns, is_alone])[-1]
    order = np.append(first, np.delete(np.arange(len(c)), first))
    return relation._replace(
        columns=relation.columns[order],
        coefficients=c[order] / -c[first],
        constant=relation.constant / -c[first],
        per_unit=relation.per_unit[order],
    )


def _plainest(relation: Relation, table: Values) -> Relation:
    """With the fewest digits that fit as well: most relations have coefficients of 1 or 2."""
    x = table[:, relation.columns]
    x = x[relation.misses(table) <= _NEAR][:_ROWS_SEARCHED]
    if len(x) < 2:
        return relation
    t, tolerance = relation.scaled(x), relation.tolerance(x)
    allowed = 1.05 * np.minimum(np.abs(relation.gap(x)) / tolerance, 1).mean() + 0.01
    for digits in (1, 2, 3, 5, 15):
        c = np.array([float(f"{each:.{digits}g}") for each in relation.coefficients])
        sums = t @ c
        middle = np.sort(sums)[len(sums) // 2]
        shown = np.exp(-middle) if relation.on_logarithms else middle
        constants = np.array([float(f"{shown:.{places}g}") for places in (1, 2, 4, 6, 15)])
        constants = np.append(0, -np.log(constants) if relation.on_logarithms else constants)
        satisfied = np.minimum(np.abs(sums - constants[:, None]) / tolerance, 1).mean(1) <= allowed
        if satisfied.any():
            return relation._replace(coefficients=c, constant=float(constants[satisfied.argmax()]) + 0.0)
    return relation


def _with_rare_parts(relation: Relation, table: Values, others: np.ndarray, per_unit: np.ndarray) -> Relation:
    """A part that is nearly always 0 may have been 0 in every row that was searched."""
    for j in np.setdiff1d(others, relation.columns) if not relation.on_logarithms else ():
        rows = table[np.abs(table[:, j]) > 0]
        x, part = rows[:, relation.columns], rows[:, j]
        gap, tolerance = relation.gap(x), relation.tolerance(x)
        for sign in (1, -1):
            if np.sum(np.abs(gap + sign * part) < np.minimum(tolerance, np.abs(gap))) > len(rows) / 2:
                relation = relation._replace(
                    columns=np.append(relation.columns, j),
                    coefficients=np.append(relation.coefficients, sign),
                    per_unit=np.append(relation.per_unit, per_unit[j]),
                )
    return relation


def _is_chance(relation: Relation, x: Terms) -> bool:
    """Whether it would often hold with another row's total. Rows in which that has its usual value prove nothing."""
    x = x[x[:, 0] != np.sort(x[:, 0])[len(x) // 2]]
    mixed, reach = np.column_stack([np.roll(x[:, 0], len(x) // 3), x[:, 1:]]), 3 * relation.noise + 1e-6
    really, by_chance = (np.sum(np.abs(relation.gap(a)) <= reach * relation.tolerance(a)) for a in (x, mixed))
    return bool(really < max(_SPARE_ROWS, len(x) / 2, (3 if relation.is_exact else 10) * by_chance))


def _is_plain(relation: Relation) -> bool:
    """Whether someone would write it. In a short table, many columns with odd coefficients can be made to fit."""
    c = np.abs(relation.coefficients)
    if not relation.is_binding:
        return bool((c == 1).all())
    is_weighted_sum = not relation.constant and all(float(f"{each:.2g}") == each for each in c)
    by_halves = not (c % 0.5).any() and (relation.on_logarithms or c.max() == 1)
    return bool(len(c) == 2 or relation.is_exact or is_weighted_sum or by_halves)


def _with_standing(relation: Relation, table: Values, error_rate: float, settings: CleanerSettings) -> Relation:
    """If more of these rows break it than errors would explain, it is only a habit."""
    misses = relation.misses(table)
    signs = np.sign(relation.gap(table[np.isfinite(misses) & (misses > _NEAR)][:, relation.columns]))
    allowed = np.isfinite(misses).sum() * (
        settings.pile_margin * len(relation.columns) * error_rate + settings.own_errors
    )
    is_binding = len(signs) <= max(allowed + settings.pile_margin * allowed**0.5, _FEW_BREAKS)
    # Errors fall either way. Many gaps of one sign are a part that the table lacks, such as a tip.
    lacks_a_part = len(signs) > _SPARE_ROWS and abs(signs.mean()) > settings.nearly_all
    return relation._replace(
        is_binding=bool(relation.is_binding and is_binding), trust=DOUBTED if lacks_a_part else relation.trust
    )


def _error_rate(evidence: Evidence) -> float:
    return float(np.median(usual_rates(evidence)))


def for_new_rows(evidence: Evidence, relations: list[Relation], settings: CleanerSettings) -> list[Relation]:
    """A relation that bound the fit's rows may not bind these."""
    if not relations:
        return []
    table, error_rate = evidence.x[evenly(len(evidence.x), _ROWS_TESTED)], _error_rate(evidence)
    return [_with_standing(relation, table, error_rate, settings) for relation in relations]


def _tested(relation: Relation, table: Values, error_rate: float, settings: CleanerSettings) -> Relation | None:
    """It must hold in most rows, and sharply."""
    misses = relation.misses(table)
    x, misses = table[np.isfinite(misses)][:, relation.columns], misses[np.isfinite(misses)]
    holds = misses <= 1
    if holds.sum() < max(x.shape[1] + _SPARE_ROWS, len(x) / 2) or np.mean(~holds & (misses <= _NEAR)) > _NEAR_SHARE:
        return None
    relation = relation._replace(noise=float(np.quantile(misses[holds], 0.7)))
    relation = _with_standing(relation, table, error_rate, settings)
    return relation if _is_plain(relation) and not _is_chance(relation, x) else None


def _is_new(relation: Relation, found: list[Relation], p: int) -> bool:
    """Whether it does not follow from those found."""
    if any(set(each.columns) == set(relation.columns) for each in found):
        return False
    alike = [each for each in (*found, relation) if each.on_logarithms == relation.on_logarithms]
    if not set(relation.columns) <= {j for each in alike[:-1] for j in each.columns}:
        return True
    rows = np.zeros((len(alike), p))
    for row, each in zip(rows, alike, strict=True):
        row[each.columns] = each.coefficients
    rows /= np.abs(rows).max(0).clip(1e-300)
    return bool(np.linalg.matrix_rank(rows, 1e-3) == len(alike))


def _guesses(found: Evidence, rows: np.ndarray) -> Guesses:
    x, posterior = found.x[rows], found.posterior
    is_replaced = (posterior.log_odds[rows] > 0) | (found.numbers.log_odds[rows] > 0) | ~np.isfinite(x)
    sd = np.where(is_replaced, (posterior.high[rows] - posterior.low[rows]) / 4, 0)
    return Guesses(values=np.where(is_replaced, posterior.expected[rows], x), sd=sd)


def _steps_per_unit(model: RowModel, p: int) -> Float[np.ndarray, "p"]:
    per_unit = np.full(p, np.inf)
    for part in model.parts:
        numbers = np.flatnonzero(part.model.survey.own_numbers)
        per_unit[part.columns[numbers]] = part.model.survey.per_unit[numbers]
    for scale in model.scales:
        per_unit[scale.column] = scale.units.per_unit[-1]
    return per_unit


def find_relations(evidence: Evidence, usable: Bool[np.ndarray, "p"], settings: CleanerSettings) -> list[Relation]:
    """Among the `usable` columns of each part."""
    (n, p), found = evidence.x.shape, list[Relation]()
    if usable.sum() < 2 or n < _SPARE_ROWS:
        return []
    table, guesses = evidence.x[evenly(n, _ROWS_TESTED)], _guesses(evidence, evenly(n, _ROWS_SEARCHED))
    per_unit, error_rate = _steps_per_unit(evidence.model, p), _error_rate(evidence)
    for part in evidence.model.parts:
        columns = np.intersect1d(part.columns, np.flatnonzero(usable))
        own = Guesses(values=guesses.values[:, columns], sd=guesses.sd[:, columns])
        candidates = {
            (len(each.columns), on_logarithms, *columns[each.columns].tolist()): each._replace(
                columns=columns[each.columns]
            )
            for on_logarithms in (False, True)
            for each in _candidates(own, per_unit[columns], on_logarithms)
        }
        mostly_zero: Bool[np.ndarray, "k"] = (own.values == 0).mean(0) > 0.9
        for _, relation in sorted(candidates.items()):
            if _is_new(relation, found, table.shape[1]):
                relation = _plainest(_total_first(relation), table)
                relation = _with_rare_parts(relation, table, columns[mostly_zero], per_unit)
                if tested := _tested(relation, table, error_rate, settings):
                    found.append(tested)
    return found
