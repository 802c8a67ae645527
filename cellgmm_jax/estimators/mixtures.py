"""What the estimators with clusters share, and `RobGMM`."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from cellgmm_jax.core.types import Data, Fit, Params
from cellgmm_jax.engine import options as check
from cellgmm_jax.engine.new_rows import FittedMixture
from cellgmm_jax.estimators import inputs, layouts
from cellgmm_jax.estimators.gaussian import GaussianEstimator, level_mixture
from cellgmm_jax.methods.robgmm import plan_robgmm


class MixtureEstimator(GaussianEstimator):
    _LAYOUT = layouts.MIXTURE

    n_components: int | str

    def _fewest_components(self) -> int:
        return check.whole_number("n_components", self.n_components, check.MOST_COMPONENTS)

    def _attributes(self, fit: Fit) -> dict[str, Any]:
        arrays = fit.params._asdict() | {"labels": fit.labels}
        return {f"{name}_": np.array(value) for name, value in arrays.items()} | {
            "n_components_": len(fit.params.weights)
        }

    def _mixture(self) -> Params:
        return Params(self.weights_, self.means_, self.covariances_)

    def predict(self, X: Any) -> Int[np.ndarray, "n"]:
        """The likeliest cluster of each new row, which may have wrong and missing cells of its own."""
        return np.asarray(self._judge(X)[1].rows.labels)

    def predict_proba(self, X: Any) -> Float[np.ndarray, "n G"]:
        """The probability of each cluster for each new row, given its reliable cells."""
        return np.asarray(self._judge(X)[1].rows.responsibilities)

    def fit_predict(self, X: Any, y: None = None, **fit_params: Any) -> Int[np.ndarray, "n"]:
        """Fit, and return `labels_`."""
        return self.fit(X, **fit_params).labels_


class RobGMM(MixtureEstimator):
    """A Gaussian mixture that flags cells at a false discovery rate. The options are those of `fit_robgmm`."""

    def __init__(
        self,
        n_components: int = 1,
        *,
        alpha: float = 0.05,
        statistic: str = "calibrated",
        init: str = "robust",
        start: Any = None,
        n_init: int = 3,
        min_eigenvalue: float = 1e-6,
        max_iter: int = 500,
        tol: float = 1e-6,
        random_state: Any = 0,
        verbose: bool = False,
        dtype: Any = "float64",
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.statistic = statistic
        self.init = init
        self.start = start
        self.n_init = n_init
        self.min_eigenvalue = min_eigenvalue
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose
        self.dtype = dtype

    def _solve(self, data: Data, scales: np.ndarray) -> tuple[Fit, dict[str, Any]]:
        options = self._options()
        job = plan_robgmm(inputs.as_key(self.random_state), self._padded(data, options).x, **options)
        fit = self._run(job, len(data.x))
        return fit, self._attributes(fit)

    def _fitted_mixture(self) -> FittedMixture:
        # A discovery rate belongs to a whole column, so a new cell meets the level that the training cells met.
        share = max(self.flagged_.sum(), self._x.shape[1]) / (~np.isnan(self._x)).sum()
        return level_mixture(self._mixture(), self._scales, self.alpha * share)
