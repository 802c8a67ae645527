"""`CellGMM`."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy.special import expit

from cellgmm_jax.backend.progress import progress_bar
from cellgmm_jax.backend.trees import take
from cellgmm_jax.core.errors import KNOTS
from cellgmm_jax.core.learned_errors import N_BINS, N_KINDS
from cellgmm_jax.core.rules import ErrorRule
from cellgmm_jax.core.types import Data, ErrorModel, Fit, Params, Status
from cellgmm_jax.engine import options as check
from cellgmm_jax.engine.driver import Job
from cellgmm_jax.engine.new_rows import FittedMixture
from cellgmm_jax.engine.problem import PUBLISHED_SHARE, default_share
from cellgmm_jax.estimators import inputs, layouts, selection
from cellgmm_jax.estimators.error_notes import describe_errors
from cellgmm_jax.estimators.findings import Findings
from cellgmm_jax.estimators.gaussian import flags_allowed, level_mixture
from cellgmm_jax.estimators.mixtures import MixtureEstimator
from cellgmm_jax.methods.cellgmm import METHODS, PUBLISHED_ALPHA, plan_cellgmm, with_spare_slots

# Up to this many rows, compiling takes longer than fitting, so every candidate shares one compilation.
_LONGEST_WITH_SPARE_SLOTS = 20_000
_SAMPLED_ROWS = 2**17  # of a table over twice as long; the others are judged on every core, as new rows are


def _error_mixture(params: Params, scales: np.ndarray, errors: Any, freedom: Any) -> FittedMixture:
    centre, spread = scales
    return FittedMixture(params=params, centre=centre, spread=spread, rule=ErrorRule(errors), freedom=freedom)


class CellGMM(MixtureEstimator):
    """A Gaussian mixture that flags and imputes outlying cells.

    Args:
        n_components: The number of clusters, or `"auto"` to choose it by BIC from the default method's fits.
        max_components: The most that `"auto"` tries.
        random_state: A seed, a `RandomState`, or None for a fresh seed.
        verbose: Show progress.
        dtype: `"float32"` halves the memory of the fit.

    The other options are those of `fit_cellgmm`. `docs/reference.md` lists the fitted attributes.
    """

    # Defaults for models that were saved or pickled without them.
    degrees_of_freedom: float | str | None = None
    degrees_of_freedom_: float | None = None
    error_rate_: float | None = None
    _errors: ErrorModel | None = None

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        method: str = "refined",
        alpha: float | None = None,
        min_reliable: float | None = None,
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
        degrees_of_freedom: float | str | None = None,
        random_state: Any = 0,
        verbose: bool = False,
        dtype: Any = "float64",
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
        self.degrees_of_freedom = degrees_of_freedom
        self.random_state = random_state
        self.verbose = verbose
        self.dtype = dtype

    def _is_automatic(self) -> bool:
        return (
            isinstance(self.n_components, str)
            and check.one_of("n_components, if not a number,", self.n_components, ["auto"]) == "auto"
        )

    def _learns_errors(self) -> bool:
        """Whether it is the default method."""
        return self.method == "refined" and self.alpha is None

    def _fewest_components(self) -> int:
        return 1 if self._is_automatic() else super()._fewest_components()

    def fit(self, X: Any, y: None = None, *, sample_weight: Any = None, labels: Any = None) -> Self:
        """Fit to an array or data frame in which NaN or null is missing. A failed fit changes nothing.

        Args:
            y: Ignored, since pipelines pass it.
            sample_weight: How many times each row counts.
            labels: Each row's known component, numbered from 0, or -1 where it is unknown.
        """
        return self._fit(X, sample_weight, labels)

    def _plan(self, key: np.ndarray, data: Data, **changes: Any) -> Job[Fit]:
        options = self._options("max_components") | changes
        x, weights, labels = self._padded(data, options)
        return plan_cellgmm(key, x, sample_weight=weights, labels=labels, **options)

    def _solve(self, data: Data, scales: np.ndarray) -> tuple[Fit, dict[str, Any]]:
        check.one_of("method", self.method, METHODS)
        most = check.whole_number("max_components", self.max_components, check.MOST_COMPONENTS)
        key, n = inputs.as_key(self.random_state), len(data.x)
        fit, is_plain = None, self._learns_errors() and data.weights is data.labels is None
        if is_plain and n > 2 * _SAMPLED_ROWS and isinstance(self.start, Params | None):
            sample = take(data, np.sort(np.random.default_rng(key).choice(n, _SAMPLED_ROWS, replace=False)))
            fit, table = self._fit_rows(key, sample, scales, most)
            fit = self._extended(fit, sample.x, data.x, scales)
        if fit is None:
            fit, table = self._fit_rows(key, data, scales, most)
        freedom, rate = (None if a is None else float(a) for a in (fit.degrees_of_freedom, fit.error_rate))
        own = {"selection_": table, "degrees_of_freedom_": freedom, "error_rate_": rate}
        return fit, self._attributes(fit) | own | {"probability_": fit.probability, "_errors": fit.error_model}

    def _fit_rows(self, key: np.ndarray, data: Data, scales: np.ndarray, most: int) -> tuple[Fit, dict | None]:
        if self._is_automatic():
            return self._choose(key, data, scales[1], most)
        return self._run(self._plan(key, data), len(data.x)), None

    def _extended(self, fit: Fit, sample: Any, x: Any, scales: np.ndarray) -> Fit | None:
        """A sample's fit, with every row judged by it; None if the fit failed or a budget binds."""
        flagged = (~fit.reliable & ~np.isnan(sample)).sum(0)
        if fit.status > Status.ITERATION_LIMIT or (flagged >= 0.9 * self._budget(sample, fit.error_rate)).any():
            return None
        mixture = _error_mixture(fit.params, scales, fit.error_model, fit.degrees_of_freedom)
        rows, score, gain = self._in_chunks(self._judge_chunk, x, mixture)
        objective = score.sum() - (x.size - np.isnan(x).sum()) * np.log1p(-np.asarray(fit.error_rate))
        probability = expit(gain, out=gain)
        return dataclasses.replace(fit, objective=objective, probability=probability, **rows._asdict())

    def _choose(self, key: np.ndarray, data: Data, spread: np.ndarray, most: int) -> tuple[Fit, dict[str, list]]:
        if self.start is not None:
            raise ValueError("A start fixes the number of components; give n_components too.")
        (n, p), least = data.x.shape, 1 if data.labels is None else max(1, int(data.labels.max()) + 1)
        self._plan(key, data, n_components=least)  # so that a bad option is named before any work
        refined, n_present = self.method == "refined", (~np.isnan(data.x)).any(1).sum()
        if data.labels is not None and data.labels.min() >= 0:
            most = least  # no row is left for another component
        most = max(most, least)
        allowed = max(g for g in range(least, most + 1) if g == least or n_present >= check.fewest_rows(p, g))
        alpha = PUBLISHED_ALPHA if self.alpha is None and not refined else self.alpha
        default = {} if refined else dict.fromkeys(["standardize", "penalty", "start_options"]) | {"alpha": alpha}
        # Under one objective a sketch of each candidate is enough, and in a long table so is a sample of the rows.
        compared, sketches = data, alpha is None
        if sketches and n > _LONGEST_WITH_SPARE_SLOTS:
            compared = take(data, np.sort(np.random.default_rng(key).permutation(n)[:_LONGEST_WITH_SPARE_SLOTS]))

        def fit_with(g: int, rows: Data = compared, sketch: bool = sketches) -> Fit:
            job = self._plan(key, rows, n_components=g, method="refined", **default)
            if len(rows.x) <= _LONGEST_WITH_SPARE_SLOTS:
                job = with_spare_slots(job, most)
            bar.set_description(f"trying {g} cluster{'s' * (g > 1)}")
            job = job._replace(options=job.options._replace(sketch=sketch))
            return selection.without_spare_slots(self._run(job, len(rows.x), quiet=True), g)

        with progress_bar(self.verbose, bar_format="{desc}{elapsed}", leave=False) as bar:
            fit, table, was_cut_short = selection.choose(fit_with, range(least, allowed + 1), compared, spread, alpha)
            g = len(fit.params.weights)
            if not refined:
                fit = self._run(self._plan(key, data, n_components=g), n)
            elif sketches:
                fit = fit_with(g, data, sketch=False)
        if was_cut_short and allowed == most > least:
            warnings.warn(
                f"The search for the number of clusters was ended by max_components={most}, with {g} the best so far. "
                "Raise max_components to try more.",
                stacklevel=6,
            )
        return fit, table

    def _fitted_mixture(self) -> FittedMixture:
        if self._errors is not None and self.alpha is None:
            return _error_mixture(self._mixture(), self._scales, self._errors, self.degrees_of_freedom_)
        alpha = PUBLISHED_ALPHA if self.alpha is None else self.alpha
        return level_mixture(self._mixture(), self._scales, alpha, freedom=self.degrees_of_freedom_)

    def _padded_length(self, n: int) -> int:
        """The default's search spends as long on padding as on real rows."""
        return inputs.padded_length(n, finely=self._learns_errors())

    def _findings(self, X: Any = None) -> Findings:
        found = super()._findings(X)
        if X is not None or self._errors is None:
            return found
        return found.with_notes(describe_errors(found, self._errors, self._notes.get("log", [])))

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        errors = self._errors
        more = {} if errors is None else layouts.ERRORS | ({} if errors.heights is None else layouts.HISTOGRAMS)
        return {}, layouts.gather(vars(self), self._LAYOUT | more)

    def _restore(self, values: dict[str, Any], archive: Mapping[str, np.ndarray], sizes: dict[str, int]) -> None:
        for name in ("degrees_of_freedom_", "error_rate_", "probability_", "_errors"):  # what version 1 lacks
            self.__dict__.setdefault(name, None)
        if "error_rates" in archive:
            histograms = layouts.HISTOGRAMS if "error_heights" in archive else {}
            sizes |= {"3": 3, "e": N_KINDS if histograms else 2, "k": KNOTS, "b": N_BINS}
            arrays = layouts.read(archive, layouts.ERRORS | histograms, sizes)
            self.probability_, self._errors = arrays["probability_"], ErrorModel(**layouts.under(arrays, "_errors"))
        super()._restore(values, archive, sizes)

    def _predicts_by_label(self) -> bool:
        return self.method != "refined"

    def _budget(self, x: Any, error_rate: Any) -> np.ndarray:
        share = self.min_reliable
        if share is None:
            share = PUBLISHED_SHARE if error_rate is None else default_share(float(error_rate), (~np.isnan(x)).sum(0))
        return flags_allowed(x, share, of_rows=self.method != "refined")

    def _flags_allowed(self) -> np.ndarray:
        allowed = self._budget(self._x, self.error_rate_)
        # The unpenalized method flags all that it may, so a budget that is used up says nothing.
        return np.where(allowed > 0, np.inf, 0) if self.method == "unpenalized" else allowed
