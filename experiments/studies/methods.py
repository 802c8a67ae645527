"""The methods that a config can name, each run on a stack of samples."""

import dataclasses
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

import cellgmm_jax as cg
from cellgmm_jax.backend.trees import member
from cellgmm_jax.core.rules import LevelRule
from cellgmm_jax.core.types import Cells
from cellgmm_jax.engine.driver import planned_job
from cellgmm_jax.engine.new_rows import Standard, judge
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
    standard = Standard(start, centre, spread, LevelRule(jnp.asarray(alpha)))
    reliable = judge(False, False, x, standard).rows.reliable
    return fit_from_params(x, start, reliable, reliable)


def flag_nothing(x: Cells, start: cg.Params) -> cg.Fit:
    return fit_from_params(x, start, ~jnp.isnan(x), ~jnp.isnan(x))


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
    "mixture": fit_mixture,
    "sclust": fit_sclust,
    "di": fit_di,
    "2sgs": fit_2sgs,
    "slips": fit_with_slips,
    "truth": flag_with_truth,
    **dict.fromkeys(ESTIMATORS, flag_nothing),
}


def _resolved(value: Any, setting: dict[str, Any], samples: Sample) -> Any:
    """The cellGMM paper tunes by `$true_ratio` and `$true_contamination`; any other `$name` is the design's setting."""
    if isinstance(value, dict):
        return {name: _resolved(each, setting, samples) for name, each in value.items()}
    if value == "$true_ratio":
        values = np.linalg.eigvalsh(samples.params.covariances)
        return np.ceil(values.max((1, 2)) / values.min((1, 2))) + 5
    if value == "$true_contamination":
        return round(float(samples.outlying.mean()), 2)
    if isinstance(value, str) and value.startswith("$"):
        if value[1:] not in setting:
            names = ", ".join(setting)
            raise ValueError(f"{value} is not $true_ratio, $true_contamination or one of the settings, {names}.")
        return setting[value[1:]]
    return value


def _options(method: dict[str, Any], setting: dict[str, Any], samples: Sample) -> dict[str, Any]:
    options = _resolved({k: v for k, v in method.items() if k not in ("name", "fit", "then_fdr")}, setting, samples)
    if "n_components" in inspect.signature(FITS[method["fit"]]).parameters:
        return {"n_components": samples.params.weights.shape[1]} | options
    return options | ({"start": samples.params} if FITS[method["fit"]] in (flag_nothing, flag_with_truth) else {})


def check_method(method: dict[str, Any], setting: dict[str, Any], samples: Sample) -> None:
    """Raise as the fit would on these options, without fitting."""
    fit, options = FITS[method["fit"]], _options(method, setting, samples)
    arguments: dict[str, Any] = {
        k: member(v, 0) if k == "start" or isinstance(v, np.ndarray) else v for k, v in options.items()
    }
    arguments |= {"x": samples.x[0]} | (
        {"key": jax.random.key(0)} if "key" in inspect.signature(fit).parameters else {}
    )
    inspect.signature(fit).bind(**arguments)
    x = arguments.pop("x")
    if fit not in (flag_nothing, flag_with_truth, fit_di, fit_2sgs):
        planned_job(lambda x: fit(x=x, **arguments), x)


def run_method(method: dict[str, Any], setting: dict[str, Any], keys: PRNGKeyArray, samples: Sample) -> cg.Fit:
    options = _options(method, setting, samples)
    if estimate := ESTIMATORS.get(method["fit"]):
        covariances = np.stack([estimate(x) for x in samples.x])
        options["start"] = cg.Params._make(
            a[:, None] for a in (np.ones(len(keys)), np.median(samples.x, 1), covariances)
        )
    fits = cg.fit_batch(FITS[method["fit"]], keys, samples.x, **options)
    if not method.get("then_fdr"):
        return fits
    # One flagging step at the method's own parameters, as in the RobGMM paper's Tables 3 and 4.
    g = fits.params.weights.shape[1]
    flagged = cg.fit_batch(cg.fit_robgmm, keys, samples.x, n_components=g, start=fits.params, init="kmeans", max_iter=1)
    return dataclasses.replace(flagged, params=fits.params, status=fits.status)
