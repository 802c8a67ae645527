"""Make skewed columns nearly normal: a Box-Cox power, chosen on the central quantiles so that wrong cells have no say.

    y = (x + shift) / unit,    z = ((y^power - 1) / power - centre) / spread,    with log y at a power of 0

The power is the one whose quantiles are most closely correlated with the normal distribution's.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import ndtri

from cellgmm_jax.backend.trees import library
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.core.types import Cells, Columns
from cellgmm_jax.starts.ordered import Ordered

_POWERS = np.array([1, 0.75, 0.5, 0.25, 0])
_KNEE, _FOOT = 0.005, 0.02  # quantiles: where the curve turns straight, and where the column is taken to begin
_CENTRAL = np.linspace(0.05, 0.95, 37)
_LOWER_QUARTILE, _MEDIAN, _UPPER_QUARTILE = (int(np.abs(_CENTRAL - level).argmin()) for level in (0.25, 0.5, 0.75))
_LARGEST_CELL = 1e4  # in spreads; clipping there keeps squares finite in single precision


def _box_cox(y: Array, power: Array) -> Array:
    xp = library(y, power)
    return xp.where(power == 0, xp.log(y), xp.expm1(power * xp.log(y)) / xp.where(power == 0, 1, power))


class PowerTransform(NamedTuple):
    """Below y = `knee` the curve goes on as a straight line, so that a wrong 0 or negative value stays finite."""

    shift: Columns
    unit: Columns
    power: Columns
    knee: Columns
    centre: Columns
    spread: Columns

    def _bend(self, y: Array) -> Array:
        return library(y, self.knee).maximum(y, self.knee) ** (self.power - 1)

    def forward(self, x: Cells) -> Cells:
        xp, y = library(x, self.knee), (x + self.shift) / self.unit
        bent = _box_cox(xp.maximum(y, self.knee), self.power) + xp.minimum(y - self.knee, 0) * self._bend(self.knee)
        return (bent - self.centre) / self.spread

    def slope(self, x: Cells) -> Cells:
        """The derivative of `forward`."""
        return self._bend((x + self.shift) / self.unit) / (self.unit * self.spread)

    def working(self, x: Cells) -> Cells:
        return self.forward(x).clip(-_LARGEST_CELL, _LARGEST_CELL)

    def back(self, z: Cells) -> Cells:
        xp, bent, edge = library(z, self.knee), z * self.spread + self.centre, _box_cox(self.knee, self.power)
        top = xp.maximum(bent, edge)
        logged = xp.where(self.power == 0, top, xp.log1p(self.power * top) / xp.where(self.power == 0, 1, self.power))
        return (xp.exp(logged) + xp.minimum(bent - edge, 0) / self._bend(self.knee)) * self.unit - self.shift


def _shift(foot: Columns, central: Float[Array, "p levels"], width: Columns) -> Columns:
    """A column that reaches 0 or below is moved up, to begin as far above 0 as its next distinct quantile lies."""
    xp = library(foot)
    step = xp.where(central[:, 1:] > foot[:, None], central[:, 1:] - foot[:, None], width[:, None]).min(1)
    return xp.where(foot > 0, 0, xp.where(foot < 0, xp.maximum(step, width / 10), step) - foot)


def _misfits(y: Float[Array, "p levels"]) -> Float[Array, "p powers"]:
    """1 - r^2, between the transformed quantiles and the normal ones."""
    xp, normal = library(y), ndtri(_CENTRAL).astype(y.dtype)
    bent = _box_cox(y[:, None], xp.asarray(_POWERS, y.dtype)[:, None])
    bent -= bent.mean(2, keepdims=True)
    return 1 - (bent @ normal) ** 2 / xp.maximum((bent**2).sum(2) * (normal @ normal), np.finfo(y.dtype).tiny)


def choose_transform(columns: Ordered, may_bend: Bool[Array, ""] | bool, settings: CleanerSettings) -> PowerTransform:
    """An empty or constant column is only shifted."""
    xp, quantiles = library(columns.values), columns.quantiles(np.concatenate([[_KNEE, _FOOT], _CENTRAL]))
    lowest, foot, central = quantiles[:, 0], quantiles[:, 1], quantiles[:, 2:]
    median, width = central[:, _MEDIAN], central[:, -1] - central[:, 0]
    width = xp.where(width > 0, width, xp.where(median != 0, xp.abs(median), 1))
    shift = _shift(foot, central, width)
    unit, powers = median + shift, xp.asarray(_POWERS, median.dtype)

    # A column with negative values is seldom skewed by nature, and a power bends its relations with the others.
    charge = xp.where(foot < 0, settings.bend_charge / xp.maximum(columns.total, 1), 0)[:, None] * (1 - powers)
    power = xp.where(may_bend, powers[(_misfits((central + shift[:, None]) / unit[:, None]) + charge).argmin(1)], 1)
    knee = xp.maximum((lowest + shift) / unit, 1e-3)
    unscaled = PowerTransform(
        shift=shift, unit=unit, power=power, knee=knee, centre=xp.zeros_like(unit), spread=xp.ones_like(unit)
    )

    # Ties can close the quartiles, so the spread is at least two thirds of what the outer quantiles suggest.
    bent, normal = unscaled.forward(central.T), ndtri(_CENTRAL).tolist()
    by_quartiles = (bent[_UPPER_QUARTILE] - bent[_LOWER_QUARTILE]) / (2 * normal[_UPPER_QUARTILE])
    spread = xp.maximum(by_quartiles, 2 / 3 * (bent[-1] - bent[0]) / (2 * normal[-1]))
    return unscaled._replace(centre=bent[_MEDIAN], spread=xp.where(spread > 0, spread, width / unit))
