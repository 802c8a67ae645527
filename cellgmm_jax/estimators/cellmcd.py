"""`CellMCD`."""

from typing import Any

import jax
import numpy as np

from cellgmm_jax.backend.compiling import compiled
from cellgmm_jax.core.types import Data, Fit, Params
from cellgmm_jax.engine.new_rows import FittedMixture
from cellgmm_jax.estimators import layouts
from cellgmm_jax.estimators.gaussian import GaussianEstimator, flags_allowed, level_mixture
from cellgmm_jax.methods.cellmcd import MARGINAL_LIMIT, plan_cellmcd, robust_units

_robust_units = compiled()(robust_units)


class CellMCD(GaussianEstimator):
    """One Gaussian, estimated robustly against outlying cells. The options are those of `fit_cellmcd`."""

    _LAYOUT = layouts.GAUSSIAN

    def __init__(
        self,
        *,
        alpha: float = 0.01,
        min_reliable: float = 0.75,
        min_eigenvalue: float = 1e-4,
        max_iter: int = 500,
        tol: float = 1e-4,
        verbose: bool = False,
        dtype: Any = "float64",
    ) -> None:
        self.alpha = alpha
        self.min_reliable = min_reliable
        self.min_eigenvalue = min_eigenvalue
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.dtype = dtype

    def _solve(self, data: Data, scales: np.ndarray) -> tuple[Fit, dict[str, Any]]:
        job = plan_cellmcd(self._padded(data, {}).x, **self._options())
        units = jax.device_get(_robust_units(job.data.x))
        location, scale = units.location, units.scale
        fit = self._run(job._replace(options=job.options._replace(location=location, scale=scale)), len(data.x))
        raw = np.array(fit.params.covariances[0])
        factor = scale / np.sqrt(np.diag(raw))
        return fit, {
            "location_": np.array(fit.params.means[0]),
            "raw_covariance_": raw,
            "covariance_": raw * np.outer(factor, factor),
            "_mcd_scales": np.stack([location, scale]),
        }

    def _fitted_mixture(self) -> FittedMixture:
        params = Params._make(np.asarray(a)[None] for a in (1.0, self.location_, self.raw_covariance_))
        return level_mixture(params, self._mcd_scales, self.alpha, limit=MARGINAL_LIMIT)

    def _flags_allowed(self) -> np.ndarray:
        """Marginal outliers are flagged even past the budget."""
        marginal = np.abs(self._x - self._mcd_scales[0]) > MARGINAL_LIMIT * self._mcd_scales[1]
        allowed = flags_allowed(self._x, self.min_reliable, of_rows=True)
        return np.where(allowed > marginal.sum(0), allowed, 0)
