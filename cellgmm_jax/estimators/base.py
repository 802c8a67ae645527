"""What the three estimators share."""

import inspect
import numbers
import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from cellgmm_jax.core.types import Fit, Params, Status, map_rows
from cellgmm_jax.engine.job import Job, run
from cellgmm_jax.engine.new_rows import judge
from cellgmm_jax.engine.options import whole_number
from cellgmm_jax.estimators import draws, inputs, reports, storage
from cellgmm_jax.estimators.inputs import Values
from cellgmm_jax.estimators.selection import count_parameters

_FAILURES = {
    Status.EMPTY_COMPONENT: "a component was left with no rows, from every start. Use fewer components (n_components)",
    Status.NON_FINITE: "its estimates were not finite. Use fewer components or columns, or check the start given",
    Status.INVALID_INPUT: "a column has no spread, or there are too few rows",
}


class Findings(NamedTuple):
    """What a model says about a table, cell by cell: the training table or a new one."""

    x: Values
    rows: list[Any]
    columns: list[Any]
    flagged: Bool[np.ndarray, "n p"]
    predictions: Values
    conditional_sd: Values
    residuals: Values
    responsibilities: Float[np.ndarray, "n G"]

    @property
    def imputed(self) -> Values:
        return np.where(self.flagged | np.isnan(self.x), self.predictions, self.x)

    @property
    def labels(self) -> np.ndarray:
        return self.responsibilities.argmax(1)


def as_key(random_state: Any) -> jax.Array:
    """A whole number gives `jax.random.key` of it, so that an estimator and its function agree."""
    whole = isinstance(random_state, numbers.Integral) and 0 <= int(random_state) < 2**32
    if not (whole or random_state is None or isinstance(random_state, np.random.RandomState)):
        raise ValueError(
            f"random_state must be None, a RandomState or a whole number from 0 to 2**32 - 1; got {random_state!r}."
        )
    return jax.random.key(int(random_state if whole else check_random_state(random_state).randint(2**31 - 1)))


class CellwiseEstimator(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """A subclass names its fit function, and says how to store and read its parameters."""

    verbose: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "flagged_")

    def _fewest_components(self) -> int:
        return 1

    def _solve(self, x: Values, scales: np.ndarray) -> tuple[Fit, dict[str, Any]]:
        """The fit of a table that may be padded, and the subclass's own fitted attributes."""
        raise NotImplementedError

    def _mixture(self) -> Params:
        raise NotImplementedError

    def _new_row_rule(self) -> tuple[np.ndarray, float, float, bool]:
        """The last four arguments of `judge`."""
        raise NotImplementedError

    def _plan(self, fit: Callable[..., Fit], x: Values, **overrides: Any) -> Job:
        """The job for `fit`, from those of the estimator's options that it takes."""
        wanted = inspect.signature(fit).parameters
        options = {name: value for name, value in self.get_params().items() if name in wanted} | overrides
        if "key" in wanted:
            options["key"] = as_key(self.random_state)
        # An option with an entry for each row must match the table as given.
        by_row = np.ndim(options.get("penalty", 0)) == 2 or not isinstance(options.get("start"), Params | None)
        return inspect.unwrap(fit)(x=x if by_row else inputs.pad_rows(x), **options)

    def _run(self, job: Job, n: int, quiet: bool = False) -> Fit:
        def to_host(rows: jax.Array) -> np.ndarray:
            copy = np.asarray(rows)[:n].copy()
            rows.delete()  # at once, so that a long table's results are never held twice
            return copy

        return jax.device_get(map_rows(to_host, run(job, progress=bool(self.verbose) and not quiet)))

    def fit(self, X: Any, y: None = None) -> Self:
        """Fit to an array or data frame in which NaN or null is missing. A failed fit changes nothing."""
        x = check_array(inputs.as_floats(X), dtype=np.float64, ensure_all_finite=False, estimator=self)
        columns = inputs.column_names(X) or list(range(x.shape[1]))
        scales = inputs.checked_scales(x, columns, self._fewest_components())
        with jax.enable_x64(True):
            fit, own = self._solve(x, scales)
        if int(fit.status) in _FAILURES:
            raise ValueError(f"The fit failed: {_FAILURES[Status(int(fit.status))]}.")
        if not fit.converged:
            message = (
                f"The fit had not converged after {fit.n_iter} iterations. Raise max_iter or tol, or use fewer "
                "components."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        validate_data(self, X if hasattr(X, "columns") else x, skip_check_array=True)
        self._x, self._rows, self._columns, self._scales = x, inputs.row_names(X), columns, scales
        self._shrinkage = float(fit.shrinkage)
        self._notes: dict[str, Any] = {}  # what the command line saves with a model
        self._responsibilities = np.array(fit.responsibilities)
        self.flagged_ = ~fit.reliable & ~np.isnan(x)
        self.imputed_, self.predictions_ = np.asarray(fit.imputed), np.asarray(fit.predictions)
        self.conditional_sd_, self.residuals_ = np.asarray(fit.conditional_sd), np.asarray(fit.residuals)
        self.converged_, self.n_iter_ = bool(fit.converged), int(fit.n_iter)
        self.objective_, self.history_ = float(fit.objective), np.array(fit.history[: self.n_iter_])
        self.__dict__.update(own)
        return self

    def _judge(self, X: Any) -> tuple[Values, dict[str, np.ndarray]]:
        check_is_fitted(self)
        x = check_array(inputs.as_floats(X), dtype=np.float64, ensure_all_finite=False, estimator=self)
        validate_data(self, X if hasattr(X, "columns") else x, skip_check_array=True, reset=False)
        with jax.enable_x64(True):
            fields = judge(inputs.pad_rows(x), self._mixture(), *self._new_row_rule())
            return x, {name: np.array(value)[: len(x)] for name, value in fields.items()}

    def _findings(self, X: Any = None) -> Findings:
        check_is_fitted(self)
        cells: tuple[np.ndarray, ...]
        if X is None:
            x, rows = self._x, self._rows
            cells = (self.flagged_, self.predictions_, self.conditional_sd_, self.residuals_, self._responsibilities)
        else:
            (x, fields), rows = self._judge(X), inputs.row_names(X)
            described = (fields[name] for name in ("predictions", "conditional_sd", "residuals", "responsibilities"))
            cells = ~fields["reliable"] & ~np.isnan(x), *described
        return Findings(x, list(range(len(x))) if rows is None else rows, self._columns, *cells)

    def flag(self, X: Any) -> Bool[np.ndarray, "n p"]:
        """Which cells of new rows are observed and not trusted."""
        x, fields = self._judge(X)
        return ~fields["reliable"] & ~np.isnan(x)

    def transform(self, X: Any) -> Values:
        """New rows, with their flagged and missing cells imputed."""
        return self._judge(X)[1]["imputed"]

    def score_samples(self, X: Any) -> Float[np.ndarray, "n"]:
        """Each row's log-density in its reliable cells, less a fixed charge for each flagged cell."""
        return self._judge(X)[1]["score"]

    def score(self, X: Any, y: None = None) -> float:
        """The mean of `score_samples`. At one `alpha` it compares numbers of components."""
        return float(self.score_samples(X).mean())

    def bic(self, X: Any) -> float:
        """The Bayesian information criterion, from `score_samples`. Lower is better."""
        x, fields = self._judge(X)
        n_fitted, n = ((~np.isnan(a)).any(1).sum() for a in (self._x, x))
        size = count_parameters(self._mixture().weights * n_fitted, x.shape[1], self._shrinkage)
        return float(-2 * fields["score"].sum() + size * np.log(max(n, 1)))

    def flagged_cells(self, X: Any = None) -> Any:
        """A pandas table of the flagged cells of the training table or of `X`, worst first."""
        return reports.flagged_cells(self._findings(X))

    def summary(self) -> str:
        """The fit in a few lines of text: clusters, flags by column and the worst cells."""
        findings = self._findings()
        ending = "converged" if self.converged_ else "did NOT converge"
        return reports.summary(findings, f"{type(self).__name__} {ending} in {self.n_iter_} iterations")

    def sample(self, n_samples: int = 1, random_state: Any = 0) -> tuple[Values, np.ndarray]:
        """Clean rows drawn from the fitted model, and their components."""
        check_is_fitted(self)
        return draws.sample(check_random_state(random_state), self._mixture(), whole_number("n_samples", n_samples))

    def sample_imputations(
        self, X: Any = None, n_draws: int = 5, random_state: Any = 0
    ) -> Float[np.ndarray, "draws n p"]:
        """Copies of the training table or of `X`, with flagged and missing cells drawn given the reliable ones."""
        found, random = self._findings(X), check_random_state(random_state)
        reliable = ~found.flagged & ~np.isnan(found.x)
        arguments = random, self._mixture(), found.x, reliable, found.responsibilities
        return np.stack([draws.complete(*arguments) for _ in range(whole_number("n_draws", n_draws))])

    def save(self, path: str | os.PathLike) -> None:
        """Write the fitted model, with its training table, to an `.npz` file that `cellgmm_jax.load` opens."""
        check_is_fitted(self)
        storage.save(self, path)
