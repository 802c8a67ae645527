"""How numbers are measured: their transform, their decimals and their bounds. It may differ from cell to cell."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from cellgmm_jax.cleaner.arrays import as_array
from cellgmm_jax.cleaner.power import PowerTransform
from cellgmm_jax.cleaner.survey import Survey, nearest_valid


class Units(NamedTuple):
    """With an entry for each column, each level or each cell."""

    transform: PowerTransform
    per_unit: Float[Array, "k"]
    least: Float[Array, "k"]
    most: Float[Array, "k"]

    def written(self, z: np.ndarray) -> np.ndarray:
        """The nearest value to a working one that the cell could hold."""
        return np.asarray(nearest_valid(self.transform.back(as_array(z)), self.per_unit, self.least, self.most))


def rounded(x: np.ndarray, per_unit: np.ndarray | Array) -> np.ndarray:
    return np.where(per_unit > 0, np.round(x * per_unit) / per_unit, x) + 0.0


def units_of(survey: Survey) -> Units:
    return Units(transform=survey.transform, per_unit=survey.per_unit, least=survey.bounds[0], most=survey.bounds[1])


def working_units(k: int) -> Units:
    """Of numbers that need no transform, and may have any value."""
    zero, one = as_array(np.zeros(k)), as_array(np.ones(k))
    transform = PowerTransform(shift=zero, unit=one, power=one, knee=one, centre=-one, spread=one)
    return Units(transform=transform, per_unit=zero, least=zero - np.inf, most=zero + np.inf)
