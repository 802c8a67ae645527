"""Exact relations between the numbers of a row: sums, and on logarithms products and ratios.

A relation says that   the sum of c_k t(x_k) = constant,   where t is the logarithm or does nothing. A row's *gap* is
the left side less the right. Its *tolerance* is what rounding could make of a gap of 0: with s_k a column's step,

    tolerance^2 = the sum of (c_k s_k t'(x_k))^2
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cellgmm_jax.cleaner.units import rounded
from cellgmm_jax.estimators.findings import CellIndex, Flags, Values

Terms = Float[np.ndarray, "rows k"]  # the cells of a relation's own columns
ByRow = Float[np.ndarray, "rows"]

BROKEN = 2.0  # tolerances, beyond which a row breaks a relation
_SIX_DIGITS = 1e-5  # the relative step of a number with decimals, which may have been stored to no more


def rounding_steps(x: Terms, per_unit: Float[np.ndarray, "k"]) -> Terms:
    """`per_unit` is as in `Survey`, or infinite for a column of a few values, which are taken to be exact."""
    return np.maximum(np.where(per_unit > 0, 1 / np.maximum(per_unit, 1), 0), _SIX_DIGITS * np.abs(x) * (per_unit != 1))


class Relation(NamedTuple):
    columns: Int[np.ndarray, "k"]  # the first is the one that the others give, and its coefficient is -1
    coefficients: Float[np.ndarray, "k"]
    constant: float
    on_logarithms: bool
    per_unit: Float[np.ndarray, "k"]
    noise: float = 1.0  # the usual gap, in tolerances; 0 if a total is the sum of its rounded parts
    is_binding: bool = True  # False if so many rows break it that it is only a habit
    trust: float = 1.0  # that a row which breaks it has an error

    @property
    def is_exact(self) -> bool:
        """Whether it holds even after rounding."""
        return self.noise < 0.01

    def cells(self, rows: Int[np.ndarray, "rows"]) -> CellIndex:
        return np.repeat(rows, len(self.columns)), np.tile(self.columns, len(rows))

    def scaled(self, x: Terms) -> Terms:
        return np.log(np.where(x > 0, x, np.nan)) if self.on_logarithms else x

    def slopes(self, x: Terms) -> Terms:
        """Of the gap, by each cell."""
        return self.coefficients / x if self.on_logarithms else np.broadcast_to(self.coefficients, x.shape)

    def gap(self, x: Terms) -> ByRow:
        return self.scaled(x) @ self.coefficients - self.constant

    def tolerance(self, x: Terms) -> ByRow:
        steps = self.slopes(x) * rounding_steps(x, self.per_unit)
        return np.sqrt(np.einsum("ik,ik->i", steps, steps)) + 1e-300

    def misses(self, table: Values) -> ByRow:
        """Each row's gap, in tolerances; NaN where a cell is missing or has no logarithm."""
        x = table[:, self.columns]
        return np.abs(self.gap(x)) / self.tolerance(x)

    def moved(self, x: Terms, change: Terms) -> Terms:
        """With that change to each t(x), rounded as its column is."""
        exact = x * np.exp(change) if self.on_logarithms else x + change
        return rounded(exact, np.minimum(self.per_unit, 1e8))

    def solved(self, x: Terms) -> Terms:
        """For each cell, the value that would close the gap by itself."""
        return self.moved(x, -self.gap(x)[:, None] / self.coefficients)

    def close(self, table: Values, is_free: Flags) -> None:
        """In place: each row's first free cell takes its gap, unless that would change the cell's sign."""
        x, free = table[:, self.columns], is_free[:, self.columns]
        cells = np.arange(len(x)), free.argmax(1)
        solved = self.solved(x)[cells]
        table[cells[0], self.columns[cells[1]]] = np.where(free[cells] & (solved * x[cells] >= 0), solved, x[cells])

    def formula(self, names: Sequence[str]) -> str:
        """Such as `total = wages + other`, or `bmi = 10000 × weight / height^2`."""
        subject, *others = (names[j] for j in self.columns)
        terms = sorted(zip(self.coefficients[1:].tolist(), others, strict=True), key=lambda term: term[0] < 0)
        if self.on_logarithms:
            factor = f"{np.exp(-self.constant):.5g}"
            words = [f"× {factor}"] * (factor != "1" or terms[0][0] < 0)
            words += [f"{'×/'[c < 0]} {name}{f'^{abs(c):.3g}' * (abs(c) != 1)}" for c, name in terms]
        else:
            words = [f"{'+-'[c < 0]} {f'{abs(c):.5g} × ' * (abs(c) != 1)}{name}" for c, name in terms]
            constant = [f"{'+-'[self.constant > 0]} {abs(self.constant):.8g}"] * bool(self.constant)
            words = constant + words if terms[0][0] < 0 else words + constant
        return f"{subject} = {' '.join(words).lstrip('×+ ')}"
