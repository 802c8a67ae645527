"""`CellMCD`."""

from typing import Any

import jax
import numpy as np

from cellgmm_jax.core.types import Fit, Params
from cellgmm_jax.estimators.base import CellwiseEstimator
from cellgmm_jax.estimators.inputs import Values
from cellgmm_jax.methods.cellmcd import MARGINAL_LIMIT, fit_cellmcd, robust_units

_robust_units = jax.jit(robust_units)


class CellMCD(CellwiseEstimator):
    """One Gaussian, estimated robustly against outlying cells. The options are those of `fit_cellmcd`."""

    def __init__(
        self,
        *,
        alpha: float = 0.01,
        min_reliable: float = 0.75,
        min_eigenvalue: float = 1e-4,
        max_iter: int = 100,
        tol: float = 1e-4,
        verbose: bool = False,
    ) -> None:
        self.alpha = alpha
        self.min_reliable = min_reliable
        self.min_eigenvalue = min_eigenvalue
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def _solve(self, x: Values, scales: np.ndarray) -> tuple[Fit, dict[str, Any]]:
        job = self._plan(fit_cellmcd, x)
        location, scale = jax.device_get(_robust_units(job.x)[:2])
        fit = self._run(job._replace(options=job.options._replace(location=location, scale=scale)), len(x))
        raw = np.array(fit.params.covariances[0])
        factor = scale / np.sqrt(np.diag(raw))
        return fit, {
            "location_": np.array(fit.params.means[0]),
            "raw_covariance_": raw,
            "covariance_": raw * np.outer(factor, factor),
            "_mcd_scales": np.stack([location, scale]),
        }

    def _mixture(self) -> Params:
        return Params._make(np.asarray(a)[None] for a in (1.0, self.location_, self.raw_covariance_))

    def _new_row_rule(self) -> tuple[np.ndarray, float, float, bool]:
        return self._mcd_scales, float(self.alpha), MARGINAL_LIMIT, False
