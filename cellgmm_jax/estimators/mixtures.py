"""`CellGMM` and `RobGMM`."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from tqdm.auto import tqdm

from cellgmm_jax.core.types import Fit, Params
from cellgmm_jax.engine import options as check
from cellgmm_jax.estimators import selection
from cellgmm_jax.estimators.base import CellwiseEstimator
from cellgmm_jax.estimators.inputs import Values
from cellgmm_jax.methods.cellgmm import METHODS, fit_cellgmm
from cellgmm_jax.methods.robgmm import fit_robgmm

# Up to this many rows, compiling takes longer than fitting, so every candidate shares one compilation.
_LONGEST_WITH_SPARE_SLOTS = 20_000


class _Mixture(CellwiseEstimator):
    n_components: Any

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
        return self._judge(X)[1]["labels"]

    def predict_proba(self, X: Any) -> Float[np.ndarray, "n G"]:
        """The probability of each cluster for each new row, given its reliable cells."""
        return self._judge(X)[1]["responsibilities"]

    def fit_predict(self, X: Any, y: None = None) -> Int[np.ndarray, "n"]:
        """Fit, and return `labels_`."""
        return self.fit(X).labels_


class CellGMM(_Mixture):
    """A Gaussian mixture that flags and imputes outlying cells.

    Args:
        n_components: The number of clusters, or `"auto"` to choose it by BIC from the default method's fits.
        max_components: The most that `"auto"` tries.
        random_state: A seed, a `RandomState`, or None for a fresh seed.
        verbose: Show progress.

    The other options are those of `fit_cellgmm`. `docs/reference.md` lists the fitted attributes.
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        method: str = "refined",
        alpha: float = 0.01,
        min_reliable: float = 0.75,
        max_ratio: float = 1e4,
        standardize: bool | None = None,
        n_init: int = 3,
        max_iter: int = 500,
        tol: float = 1e-6,
        shrinkage: float | None = None,
        penalty: Any = None,
        start: Any = None,
        start_options: Mapping[str, Any] | None = None,
        max_components: int = 8,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.alpha = alpha
        self.min_reliable = min_reliable
        self.max_ratio = max_ratio
        self.standardize = standardize
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.shrinkage = shrinkage
        self.penalty = penalty
        self.start = start
        self.start_options = start_options
        self.max_components = max_components
        self.random_state = random_state
        self.verbose = verbose

    def _is_automatic(self) -> bool:
        return (
            isinstance(self.n_components, str)
            and check.one_of("n_components, if not a number,", self.n_components, ["auto"]) == "auto"
        )

    def _fewest_components(self) -> int:
        return 1 if self._is_automatic() else super()._fewest_components()

    def _solve(self, x: Values, scales: np.ndarray) -> tuple[Fit, dict[str, Any]]:
        check.one_of("method", self.method, METHODS)
        most = check.whole_number("max_components", self.max_components, check.MOST_COMPONENTS)
        if not self._is_automatic():
            fit, table = self._run(self._plan(fit_cellgmm, x), len(x)), None
        else:
            if self.start is not None:
                raise ValueError("A start fixes the number of components; give n_components too.")
            self._plan(fit_cellgmm, x, n_components=1)  # so that a bad option is named before any work
            fit, table = self._choose(x, scales[1], most)
            if self.method != "refined":
                fit = self._run(self._plan(fit_cellgmm, x, n_components=len(fit.params.weights)), len(x))
        return fit, self._attributes(fit) | {"selection_": table}

    def _choose(self, x: Values, spread: np.ndarray, most: int) -> tuple[Fit, dict[str, list]]:
        n, p = int((~np.isnan(x)).any(1).sum()), x.shape[1]
        allowed = max(g for g in range(1, most + 1) if n >= check.fewest_rows(p, g))
        default = {} if self.method == "refined" else dict.fromkeys(["standardize", "penalty", "start_options"])

        def fit_with(g: int) -> Fit:
            job = self._plan(fit_cellgmm, x, n_components=g, method="refined", **default)
            if len(x) <= _LONGEST_WITH_SPARE_SLOTS:
                job = job._replace(method=dataclasses.replace(job.method, slots=most))  # type: ignore[type-var]
            bar.set_description(f"trying {g} cluster{'s' * (g > 1)}")
            return selection.without_spare_slots(self._run(job, len(x), quiet=True), g)

        with tqdm(bar_format="{desc}{elapsed}", disable=not self.verbose, leave=False) as bar:
            fit, table = selection.choose(fit_with, allowed, x, spread, self.alpha)
        if len(fit.params.weights) == most > 1:
            warnings.warn(
                f"The best fit has the most components tried, {most}; max_components may be too low.", stacklevel=4
            )
        return fit, table

    def _new_row_rule(self) -> tuple[np.ndarray, float, float, bool]:
        return self._scales, float(self.alpha), np.inf, self.method != "refined"


class RobGMM(_Mixture):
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

    def _solve(self, x: Values, scales: np.ndarray) -> tuple[Fit, dict[str, Any]]:
        fit = self._run(self._plan(fit_robgmm, x), len(x))
        return fit, self._attributes(fit)

    def _new_row_rule(self) -> tuple[np.ndarray, float, float, bool]:
        # A discovery rate belongs to a whole column, so a new cell meets the level that the training cells met.
        share = max(self.flagged_.sum(), self._x.shape[1]) / (~np.isnan(self._x)).sum()
        return self._scales, float(self.alpha * share), np.inf, False
