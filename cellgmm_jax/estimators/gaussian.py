"""What `CellGMM`, `RobGMM` and `CellMCD` share: they fit one mixture to a table of numbers."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import DTypeLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from cellgmm_jax.backend.trees import T
from cellgmm_jax.core.rules import LevelRule
from cellgmm_jax.core.search import is_worth_screening
from cellgmm_jax.core.types import Data, Fit, Params, Status
from cellgmm_jax.core.updates import count_parameters
from cellgmm_jax.engine import options as check
from cellgmm_jax.engine.driver import Job, run
from cellgmm_jax.engine.memory import check_room
from cellgmm_jax.engine.new_rows import FittedMixture, ScoredRows, judge, reliable_cells
from cellgmm_jax.estimators import draws, inputs, layouts, reports
from cellgmm_jax.estimators.base import CellwiseEstimator
from cellgmm_jax.estimators.findings import Findings, Values
from cellgmm_jax.tables.columns import Column, Kind
from cellgmm_jax.tables.frames import as_numbers, read_frame

_FAILURES = {
    Status.EMPTY_COMPONENT: "a component was left with no rows, from every start. Use fewer components (n_components)",
    Status.NON_FINITE: "its estimates were not finite. Use fewer components or columns, or check the start given",
    Status.INVALID_INPUT: "a column has no spread, or there are too few rows",
}
_ROWS_FOR_THRESHOLDS = 32768


def level_mixture(params: Params, scales: np.ndarray, alpha: float, **more: Any) -> FittedMixture:
    """New rows are scored by equation 12."""
    centre, spread = scales
    return FittedMixture(params=params, centre=centre, spread=spread, rule=LevelRule(np.float64(alpha)), **more)  # type: ignore[arg-type]


def flags_allowed(x: Values, min_reliable: Any, of_rows: bool) -> np.ndarray:
    observed = ~np.isnan(x)
    base = observed.any(1).sum() if of_rows else observed.sum(0)
    return np.maximum(observed.sum(0) - np.ceil(np.round(min_reliable * base, 6)), 0)


class GaussianEstimator(CellwiseEstimator):
    """A subclass plans its fit, and says how to read its parameters."""

    _LAYOUT: ClassVar[layouts.Layout]

    verbose: bool
    dtype: DTypeLike = "float64"  # a default for models that were pickled without it

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "density_estimator"
        return tags

    def _fewest_components(self) -> int:
        return 1

    def _solve(self, data: Data, scales: np.ndarray) -> tuple[Fit, dict[str, Any]]:
        """The fit, and the subclass's own fitted attributes."""
        raise NotImplementedError

    def _fitted_mixture(self) -> FittedMixture:
        raise NotImplementedError

    def _predicts_by_label(self) -> bool:
        return False

    def _flags_allowed(self) -> np.ndarray:
        """In each column of the training table."""
        return np.full(self._x.shape[1], np.inf)

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return {}, layouts.gather(vars(self), self._LAYOUT)

    def _restore(self, values: dict[str, Any], archive: Mapping[str, np.ndarray], sizes: dict[str, int]) -> None:
        self.__dict__.update(layouts.read(archive, self._LAYOUT, sizes))
        layouts.check_sound(self._fitted_mixture().params)

    def _options(self, *left_out: str) -> dict[str, Any]:
        """Those that the plan takes."""
        ours = "random_state", "verbose", "dtype", *left_out
        return {name: value for name, value in self.get_params().items() if name not in ours}

    def _padded_length(self, n: int) -> int:
        return inputs.padded_length(n)

    def _padded(self, data: Data, options: dict[str, Any]) -> Data:
        # An option with an entry for each row must match the table as given.
        by_row = np.ndim(options.get("penalty", 0)) == 2 or not isinstance(options.get("start"), Params | None)
        length = len(data.x) if by_row else self._padded_length(len(data.x))
        with np.errstate(over="ignore"):
            x = inputs.pad_rows(data.x.astype(self.dtype, copy=False), length)  # type: ignore[arg-type]
        weights, labels = (
            None if a is None else inputs.pad_rows(a, length, empty)
            for a, empty in ((data.weights, 0), (data.labels, -1))
        )  # type: ignore[arg-type]
        return Data(x=x, weights=weights, labels=labels)  # type: ignore[arg-type]

    def _run(self, job: Job[Fit], n: int, quiet: bool = False) -> Fit:
        def to_host(rows: jax.Array) -> np.ndarray:
            copy = np.asarray(rows)[:n].copy()
            rows.delete()  # at once, so that a long table's results are never held twice
            return copy

        return jax.device_get(run(job, progress=bool(self.verbose) and not quiet).map_rows(to_host))

    def fit(self, X: Any, y: None = None) -> Self:
        """Fit to an array or data frame in which NaN or null is missing. A failed fit changes nothing."""
        return self._fit(X)

    def _fit(self, X: Any, sample_weight: Any = None, labels: Any = None) -> Self:
        frame, dtype = read_frame(X), inputs.as_dtype(self.dtype)
        n, p = len(frame.columns[0].values), len(frame.columns)
        with inputs.computing(dtype):
            check_room(n, p, 8 * n * p)
            x = as_numbers(frame)
            data = check.as_data(x, sample_weight, labels, check.MOST_COMPONENTS)
            counted = x if data.weights is None else x[data.weights > 0]
            scales = inputs.checked_scales(counted, frame.names, self._fewest_components(), dtype)
            fit, own = self._solve(data, scales)
        if int(fit.status) in _FAILURES:
            raise ValueError(f"The fit failed: {_FAILURES[Status(int(fit.status))]}.")
        if not fit.converged:
            advice = "Raise max_iter or tol, or use fewer components."
            warnings.warn(
                f"The fit had not converged after {fit.n_iter} iterations. {advice}", ConvergenceWarning, stacklevel=3
            )
        self._remember_columns(frame)
        self._x, self._scales, self._shrinkage, self._notes = x, scales, float(fit.shrinkage), {}
        self._responsibilities = np.asarray(fit.responsibilities)
        self.flagged_ = ~np.asarray(fit.reliable) & ~np.isnan(x)
        self.imputed_ = np.asarray(fit.imputed) if dtype == x.dtype else np.where(fit.reliable, x, fit.predictions)
        self.predictions_ = np.asarray(fit.predictions)
        self.conditional_sd_, self.residuals_ = np.asarray(fit.conditional_sd), np.asarray(fit.residuals)
        self.converged_, self.n_iter_ = bool(fit.converged), int(fit.n_iter)
        self.objective_, self.history_ = float(fit.objective), np.array(fit.history[: self.n_iter_])
        self.__dict__.update(own)
        allowed = self._flags_allowed()
        if full := [repr(frame.names[j]) for j in np.flatnonzero((self.flagged_.sum(0) >= allowed) & (allowed > 0))]:
            warnings.warn(
                f"The budget of flags is used up in column {reports.some_of(full)}, so wrong cells may remain there. "
                "Lower min_reliable; or, if the column is far from Gaussian, use CellCleaner.",
                stacklevel=3,
            )
        return self

    def _in_chunks(self, program: Callable[..., T], x: Values, mixture: FittedMixture) -> T:
        (n, p), dtype = x.shape, inputs.as_dtype(self.dtype)
        size = min(inputs.padded_length(n), inputs.CHUNK)
        screened = not isinstance(mixture.rule, LevelRule) and is_worth_screening((n, p), len(mixture.params.weights))
        mixture = jax.tree.map(lambda a: np.asarray(a, dtype), mixture)
        with inputs.computing(dtype), np.errstate(over="ignore"):
            check_room(n, p, 8 * 8 * n * p)
            return inputs.by_chunks(
                lambda rows: program(screened, inputs.pad_rows(x[rows].astype(dtype), size), mixture), n, size
            )

    def _mixture_within_budget(self) -> FittedMixture:
        """Where the fit used up a column's budget, a new cell needs as much evidence as the last that was flagged."""
        mixture, allowed = self._fitted_mixture(), self._flags_allowed()
        least: Any = np.where(allowed > 0, -np.inf, np.inf)
        mixture = mixture._replace(least_gain=-np.inf * abs(least))
        if (full := (self.flagged_.sum(0) >= allowed) & (allowed > 0)).any():
            x = self._x[:: 1 + len(self._x) // _ROWS_FOR_THRESHOLDS]
            gains = -np.sort(-self._in_chunks(self._judge_chunk, x, mixture).gain, 0)
            for j in np.flatnonzero(full):
                least[j] = gains[max(int(allowed[j] * len(x) / len(self._x)) - 1, 0), j]
        return mixture._replace(least_gain=least)

    def _judge_chunk(self, screened: bool, x: Values, mixture: FittedMixture) -> ScoredRows:
        return judge(self._predicts_by_label(), screened, x, mixture)

    def _judge(self, X: Any) -> tuple[Values, ScoredRows]:
        x = as_numbers(self._read_new(X))
        return x, self._in_chunks(self._judge_chunk, x, self._mixture_within_budget())

    def _findings(self, X: Any = None) -> Findings:
        check_is_fitted(self)
        mixture = self._fitted_mixture()
        if X is None:
            x, rows, responsibilities = self._x, self._rows, self._responsibilities
            flagged, predictions, residuals = self.flagged_, self.predictions_, self.residuals_
        else:
            frame = read_frame(X)
            (x, scored), rows = self._judge(frame), frame.rows
            responsibilities = np.asarray(scored.rows.responsibilities)
            flagged = ~np.asarray(scored.rows.reliable) & ~np.isnan(x)
            predictions, residuals = np.asarray(scored.rows.predictions), np.asarray(scored.rows.residuals)
        return Findings(
            x=x,
            rows=range(len(x)) if rows is None else list(rows),
            columns=[
                Column(name=name, kind=Kind.NUMBERS, values=values)
                for name, values in zip(self._columns, x.T, strict=True)
            ],
            modelled=np.ones(x.shape[1], bool),
            flagged=flagged,
            predictions=predictions,
            residuals=residuals,
            scales=np.stack([mixture.centre, mixture.spread]),
            params=mixture.params,
            responsibilities=responsibilities,
        )

    def flag(self, X: Any) -> Bool[np.ndarray, "n p"]:
        """Which cells of new rows are observed and not trusted."""
        x = as_numbers(self._read_new(X))
        return ~np.asarray(self._in_chunks(reliable_cells, x, self._mixture_within_budget())) & ~np.isnan(x)

    def transform(self, X: Any) -> Values:
        """New rows, with their flagged and missing cells imputed."""
        x, scored = self._judge(X)
        return np.where(scored.rows.reliable, x, scored.rows.predictions)

    def score_samples(self, X: Any) -> Float[np.ndarray, "n"]:
        """Each row's log-density in its reliable cells, less a charge for each flagged cell."""
        return np.asarray(self._judge(X)[1].score)

    def score(self, X: Any, y: None = None) -> float:
        """The mean of `score_samples`. At one `alpha` it compares numbers of components."""
        return float(self.score_samples(X).mean())

    def bic(self, X: Any) -> float:
        """The Bayesian information criterion, from `score_samples`. Lower is better."""
        x, scored = self._judge(X)
        n_fitted, n = ((~np.isnan(a)).any(1).sum() for a in (self._x, x))
        size = count_parameters(self._fitted_mixture().params.weights * n_fitted, x.shape[1], self._shrinkage)
        return float(-2 * scored.score.sum() + size * np.log(max(n, 1)))

    def summary(self) -> str:
        """The fit in a few lines of text: clusters, flags by column and the worst cells."""
        findings = self._findings()
        ending = "converged" if self.converged_ else "did NOT converge"
        return reports.summary(findings, f"{type(self).__name__} {ending} in {self.n_iter_} iterations")

    def sample(self, n_samples: int = 1, random_state: Any = 0) -> tuple[Values, np.ndarray]:
        """Clean rows drawn from the fitted model, and their components."""
        check_is_fitted(self)
        mixture, n = self._fitted_mixture(), check.whole_number("n_samples", n_samples)
        return draws.sample(check_random_state(random_state), mixture.params, mixture.freedom, n)

    def sample_imputations(
        self, X: Any = None, n_draws: int = 5, random_state: Any = 0
    ) -> Float[np.ndarray, "draws n p"]:
        """Copies of the training table or of `X`, with flagged and missing cells drawn given the reliable ones."""
        found, mixture, random = self._findings(X), self._fitted_mixture(), check_random_state(random_state)

        def draw() -> Values:
            labels = draws.choose(random, found.responsibilities)
            return draws.complete(random, mixture.params, mixture.freedom, found.x, ~found.replaced, labels)

        return np.stack([draw() for _ in range(check.whole_number("n_draws", n_draws))])
