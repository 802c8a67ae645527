"""Robust column scales, and the change from the data's units to the units a fit works in."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.order import Weights, median
from cellgmm_jax.backend.sharding import Axis
from cellgmm_jax.core.types import Cells, Columns, Params

MAD_TO_SD = 1.482602218505602
_LONGEST_TOGETHER = 16384  # on a CPU longer columns go one at a time, to stay in the cache


class Units(NamedTuple):
    """Working values are `(x - location) / scale`."""

    location: Columns
    scale: Columns
    spread: Columns  # each column's robust standard deviation, in working units
    usable: Bool[Array, "p"]  # false for a constant or empty column

    @property
    def reach(self) -> Columns:
        """Working values are clipped to this; cells that reach it are wild, and always flagged."""
        return jnp.finfo(self.spread.dtype).eps ** -0.75 * self.spread

    def convert(self, x: Cells) -> Cells:
        within_reach = jnp.abs(x - self.location) < self.reach * self.scale
        working = (jnp.where(within_reach, x, self.location) - self.location) / self.scale
        return jnp.where(within_reach, working, lax.stop_gradient(jnp.sign(x - self.location) * self.reach))

    def to_working(self, params: Params) -> Params:
        means = (params.means - self.location) / self.scale
        return Params(params.weights, means, params.covariances / jnp.outer(self.scale, self.scale))

    def to_data(self, params: Params) -> Params:
        means = params.means * self.scale + self.location
        return Params(params.weights, means, params.covariances * jnp.outer(self.scale, self.scale))

    def to_spreads(self, params: Params) -> Params:
        """From working units to those in which every column has a spread of 1."""
        return self._replace(location=jnp.zeros_like(self.scale), scale=self.spread).to_working(params)

    def from_spreads(self, params: Params) -> Params:
        return self._replace(location=jnp.zeros_like(self.scale), scale=self.spread).to_data(params)


def median_and_spread(x: Cells, axis: Axis = None, weights: Weights = None) -> tuple[Columns, Columns]:
    """Each column's median and normalised median absolute deviation; the spread is 0 only if it is constant.

    Cells tied with the median are left out, so that rounded values and repeated rows keep a spread.
    """

    def one_column(column: Float[Array, "n"]) -> Float[Array, "2"]:
        def centre_then_spread(values: Array, _: None) -> tuple[Array, Array]:
            middle = median(values, axis, weights)
            deviation = jnp.abs(jnp.where(jnp.isnan(values), middle, values) - middle)
            return jnp.where(deviation > 0, deviation, jnp.nan), middle

        return lax.scan(centre_then_spread, jnp.where(jnp.isfinite(column), column, jnp.nan), length=2)[1]

    together, in_turn = jax.vmap(one_column), functools.partial(lax.map, one_column)
    found = together(x.T) if len(x) <= _LONGEST_TOGETHER else paths.either(in_turn, together, x.T)
    return found[:, 0], MAD_TO_SD * found[:, 1]


def working_units(location: Columns, spread: Columns, standardize: Bool[Array, ""] | bool = True) -> Units:
    """Without `standardize` all columns share one scale, which leaves eigenvalue ratios as they are."""
    usable = (spread > 0) & jnp.isfinite(spread)
    spread = jnp.where(usable, spread, 1)
    scale = jnp.where(standardize, spread, jnp.exp(jnp.log(spread).mean()))
    return Units(location=location, scale=scale, spread=spread / scale, usable=usable)
