"""Straighten skewed columns: a Box-Cox power, chosen on the central quantiles so that wrong cells have no say."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import ndtri

from cellgmm_jax.backend.trees import library
from cellgmm_jax.core.types import Cells, Columns
from cellgmm_jax.starts.ties import Ordered

_POWERS = np.array([1, 0.75, 0.5, 0.25, 0])
_LEVELS = np.linspace(0.05, 0.95, 37)
_LOWEST, _LOW = 0.005, 0.02
_BEND_CHARGE = 4.0
_FARTHEST = 1e4  # working values are clipped to this many spreads


def _box_cox(y: Array, power: Any) -> Array:
    xp = library(y, power)
    return xp.where(power == 0, xp.log(y), xp.expm1(power * xp.log(y)) / xp.where(power == 0, 1, power))


class Straightening(NamedTuple):
    """y = (x + shift) / unit, bent by the power, then centred and scaled.

    Below `knee` the curve goes on as a straight line, so that a wrong 0 or negative value stays finite.
    """

    shift: Columns
    unit: Columns
    power: Columns
    knee: Columns
    centre: Columns
    spread: Columns

    def _bend(self, y: Array) -> Array:
        return library(y, self.knee).maximum(y, self.knee) ** (self.power - 1)

    def forward(self, x: Any) -> Cells:
        xp, y = library(x, self.knee), (x + self.shift) / self.unit
        bent = _box_cox(xp.maximum(y, self.knee), self.power) + xp.minimum(y - self.knee, 0) * self._bend(self.knee)
        return (bent - self.centre) / self.spread

    def slope(self, x: Any) -> Cells:
        """The derivative of `forward`."""
        return self._bend((x + self.shift) / self.unit) / (self.unit * self.spread)

    def working(self, x: Any) -> Cells:
        return self.forward(x).clip(-_FARTHEST, _FARTHEST)

    def back(self, z: Any) -> Cells:
        xp, bent, edge = library(z, self.knee), z * self.spread + self.centre, _box_cox(self.knee, self.power)
        top = xp.maximum(bent, edge)
        logged = xp.where(self.power == 0, top, xp.log1p(self.power * top) / xp.where(self.power == 0, 1, self.power))
        return (xp.exp(logged) + xp.minimum(bent - edge, 0) / self._bend(self.knee)) * self.unit - self.shift


def straightening(columns: Ordered, may_bend: Bool[Array, "p"] | bool) -> Straightening:
    """An empty or constant column is only shifted."""
    dtype = columns.values.dtype
    quantiles = columns.quantiles(np.concatenate([[_LOWEST, _LOW], _LEVELS]))
    lowest, low, central = quantiles[:, 0], quantiles[:, 1], quantiles[:, 2:]
    middle, width = central[:, len(_LEVELS) // 2], central[:, -1] - central[:, 0]
    width = jnp.where(width > 0, width, jnp.where(middle != 0, jnp.abs(middle), 1))
    # A column that reaches 0 or below is moved up, by the distance from its foot to the next tenth or so.
    step = jnp.where(central[:, 1:] > low[:, None], central[:, 1:] - low[:, None], width[:, None]).min(1)
    shift = jnp.where(low > 0, 0, jnp.where(low < 0, jnp.maximum(step, width / 10), step) - low)
    unit = middle + shift

    powers, normal = _POWERS.astype(dtype), ndtri(_LEVELS).astype(dtype)
    bent = _box_cox(((central + shift[:, None]) / unit[:, None])[:, None], powers[:, None])
    bent -= bent.mean(2, keepdims=True)
    misfit = 1 - (bent @ normal) ** 2 / jnp.maximum((bent**2).sum(2) * (normal @ normal), jnp.finfo(dtype).tiny)
    # A column with negative values is seldom skewed by nature, and a power bends its relations with the others.
    demerit = misfit + jnp.where(low < 0, _BEND_CHARGE / jnp.maximum(columns.total, 1), 0)[:, None] * (1 - powers)
    power = jnp.where(may_bend, jnp.asarray(powers)[demerit.argmin(1)], 1)
    knee = jnp.maximum((lowest + shift) / unit, 1e-3)

    unscaled = Straightening(shift, unit, power, knee, jnp.zeros_like(unit), jnp.ones_like(unit))
    straight: Float[Array, "levels p"] = unscaled.forward(central.T)
    # The wider of the quartiles' and the outer quantiles' idea of a standard deviation, since ties can close either.
    spread = jnp.maximum(
        (straight[28] - straight[8]) / (2 * normal[28]), (straight[-1] - straight[0]) / (3 * normal[-1])
    )
    return unscaled._replace(centre=straight[len(_LEVELS) // 2], spread=jnp.where(spread > 0, spread, width / unit))
