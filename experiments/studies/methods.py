"""The methods that a config can name."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

import cellgmm_jax as cg
from cellgmm_jax.backend.lapack import eigh
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.core.rules import LevelRule
from cellgmm_jax.core.types import Cells
from cellgmm_jax.engine.new_rows import FittedMixture, judge
from cellgmm_jax.engine.sensitivity import call_fit
from cellgmm_jax.methods.cellmcd import robust_units
from cellgmm_jax.simulate import Sample
from cellgmm_jax.starts.scales import median_and_spread
from experiments.rivals.covariances import ESTIMATORS
from experiments.rivals.detection_imputation import fit_di
from experiments.rivals.mixtures import fit_from_params, fit_mixture
from experiments.rivals.sclust import fit_sclust
from experiments.rivals.slips import fit_with_slips
from experiments.rivals.two_step import fit_2sgs


def flag_with_truth(x: Cells, start: cg.Params, alpha: float = 0.01) -> cg.Fit:
    """The refined method's search at the true parameters, flagging about `alpha` of the clean cells."""
    centre, spread = median_and_spread(x)
    standard = FittedMixture(params=start, centre=centre, spread=spread, rule=LevelRule(jnp.asarray(alpha)))
    reliable = judge(False, False, x, standard).rows.reliable
    return fit_from_params(x, start, reliable, reliable)


@jax.jit
def _flag_nothing(x: Cells, covariance: Array) -> cg.Fit:
    params = cg.Params(jnp.ones(1), jnp.median(x, 0)[None], covariance[None])
    return fit_from_params(x, params, ~jnp.isnan(x), ~jnp.isnan(x))


def _with_covariance(estimate: Callable[..., Any]) -> Callable[..., cg.Fit]:
    return lambda x: _flag_nothing(x, estimate(x))


def cellmcd(x: Cells, alpha: float = 0.01, min_reliable: float = 0.75, raw: bool = False) -> cg.Fit:
    """Unless `raw`, with the covariance that cellWise reports: the fit's correlations at the robust scales."""
    fit = cg.fit_cellmcd(x, alpha=alpha, min_reliable=min_reliable)
    factor = jnp.where(raw, 1, robust_units(x).scale / jnp.sqrt(jnp.diag(fit.params.covariances[0])))
    return dataclasses.replace(
        fit, params=fit.params._replace(covariances=fit.params.covariances * jnp.outer(factor, factor))
    )


FITS: dict[str, Any] = {
    "cellgmm": cg.fit_cellgmm,
    "robgmm": cg.fit_robgmm,
    "tclust": cg.fit_tclust,
    "cellmcd": cellmcd,
    "slips": fit_with_slips,
    # A study traces each method at each setting, and `jit` remembers the trace.
    "mixture": jax.jit(fit_mixture, static_argnames=("n_components", "family", "df", "max_iter")),
    "sclust": jax.jit(fit_sclust, static_argnames=("n_components", "trim", "iterations")),
    "di": jax.jit(fit_di),
    "2sgs": jax.jit(fit_2sgs),
    "truth": jax.jit(flag_with_truth),
    **{name: _with_covariance(estimate) for name, estimate in ESTIMATORS.items()},
}


def _resolved(value: Any, setting: dict[str, Any], outlying_share: float, truth: cg.Params) -> Any:
    """The cellGMM paper tunes by `$true_ratio` and `$true_contamination`; any other `$name` is the design's setting."""
    if isinstance(value, dict):
        return {name: _resolved(each, setting, outlying_share, truth) for name, each in value.items()}
    if value == "$true_ratio":
        values = eigh(truth.covariances)[0]
        return jnp.ceil(values.max() / values.min()) + 5
    if value == "$true_contamination":
        return round(outlying_share, 2)
    if isinstance(value, str) and value.startswith("$"):
        if value[1:] not in setting:
            names = ", ".join(setting)
            raise ValueError(f"{value} is not $true_ratio, $true_contamination or one of the settings, {names}.")
        return setting[value[1:]]
    return value


@dataclasses.dataclass(frozen=True, eq=False)
class Method:
    """A config's method at one setting. It is called as `simulate.study` calls a method."""

    entry: dict[str, Any]
    setting: dict[str, Any]
    outlying_share: float  # which every sample of a setting has

    def __call__(self, key: PRNGKeyArray, x: Cells, sample: Sample) -> cg.Fit:
        return self.fit(key, x, sample.params)

    def fit(self, key: PRNGKeyArray, x: Cells, truth: cg.Params) -> cg.Fit:
        function, g = FITS[self.entry["fit"]], len(truth.weights)
        given = {name: value for name, value in self.entry.items() if name not in ("name", "fit", "then_fdr")}
        options = _resolved(given, self.setting, self.outlying_share, truth)
        if "n_components" in inspect.signature(function).parameters:
            options = {"n_components": g} | options
        elif self.entry["fit"] == "truth":
            options["start"] = truth
        found = call_fit(function, key, x, options)
        if not self.entry.get("then_fdr"):
            return found
        # One flagging step at the method's own parameters, as in the RobGMM paper's Tables 3 and 4.
        flagged = cg.fit_robgmm(key, x, len(found.params.weights), start=found.params, init="kmeans", max_iter=1)
        return dataclasses.replace(flagged, params=found.params, status=found.status)

    @with_standard_settings  # as the fits are traced, so that this trace serves again
    def check(self, example: Sample) -> None:
        """Raise as the fit would on these options, without fitting."""
        if self.entry["fit"] not in ESTIMATORS:
            jax.eval_shape(lambda *args: self(*args), jax.random.key(0), example.x, example)
        elif unknown := self.entry.keys() - {"name", "fit", "then_fdr"}:
            raise ValueError(f"{self.entry['fit']} takes no option {unknown.pop()!r}.")
