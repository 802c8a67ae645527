"""`RobustPowerTransformer`."""

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from cellgmm_jax.cleaner.arrays import as_array
from cellgmm_jax.cleaner.power import choose_transform
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.estimators.base import TableEstimator
from cellgmm_jax.estimators.findings import Values
from cellgmm_jax.starts.ordered import ordered
from cellgmm_jax.tables.frames import as_numbers, read_frame

_MOST_ROWS = 2**17  # more would not move a quantile


class RobustPowerTransformer(TableEstimator):
    """Straighten skewed columns as `CellCleaner` does, then centre and scale them. Wrong cells have no say.

    Each column gets the Box-Cox power, from 0 to 1, that makes its central quantiles most nearly normal; they are
    in `powers_`. Any real value has a transform, NaN stays NaN, and `inverse_transform` undoes it.
    """

    def fit(self, X: Any, y: None = None) -> Self:
        x = as_numbers(frame := read_frame(X))
        if len(x) > _MOST_ROWS:
            x = x[np.random.default_rng(0).choice(len(x), _MOST_ROWS, replace=False)]
        with np.errstate(all="ignore"):
            self._transform = choose_transform(ordered(as_array(x), None), True, CleanerSettings())
        self._remember_columns(frame)
        self.powers_ = self._transform.power
        return self

    def transform(self, X: Any) -> Values:
        x = as_numbers(self._read_new(X))
        return np.asarray(self._transform.forward(as_array(x)))

    def inverse_transform(self, X: Any) -> Values:
        check_is_fitted(self)
        z = as_numbers(read_frame(X))
        if z.shape[1] != self.n_features_in_:
            raise ValueError(f"X has {z.shape[1]} columns, but the fit had {self.n_features_in_}.")
        return np.asarray(self._transform.back(as_array(z)))
