"""Cluster a table, find its wrong cells and impute them: cellwise robust Gaussian mixtures in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from cellgmm_jax.core.density import log_likelihood, masked_logpdf
from cellgmm_jax.core.types import Fit, Params, Status
from cellgmm_jax.methods.cellgmm import fit_cellgmm
from cellgmm_jax.methods.cellmcd import fit_cellmcd
from cellgmm_jax.methods.robgmm import fit_robgmm
from cellgmm_jax.methods.sensitivity import cell_influence, standard_errors
from cellgmm_jax.methods.tclust import fit_tclust
from cellgmm_jax.parallel.batch import fit_batch

if TYPE_CHECKING:
    from cellgmm_jax.estimators.cellmcd import CellMCD
    from cellgmm_jax.estimators.mixtures import CellGMM, RobGMM
    from cellgmm_jax.estimators.storage import load
    from cellgmm_jax.methods.gradient import fit_gradient, gradient_init, gradient_step

__version__ = "0.1.0"
__all__ = [
    "CellGMM",
    "CellMCD",
    "Fit",
    "Params",
    "RobGMM",
    "Status",
    "cell_influence",
    "fit_batch",
    "fit_cellgmm",
    "fit_cellmcd",
    "fit_gradient",
    "fit_robgmm",
    "fit_tclust",
    "gradient_init",
    "gradient_step",
    "load",
    "log_likelihood",
    "masked_logpdf",
    "standard_errors",
]

# Imported on first use: these bring in scikit-learn, pandas, matplotlib or optax.
_DEFERRED = {
    **dict.fromkeys(["CellGMM", "RobGMM"], "estimators.mixtures"),
    "CellMCD": "estimators.cellmcd",
    "load": "estimators.storage",
    **dict.fromkeys(["fit_gradient", "gradient_init", "gradient_step"], "methods.gradient"),
}


def __getattr__(name: str) -> Any:
    if name in ("plots", "simulate"):
        return importlib.import_module(f"{__name__}.{name}")
    if name in _DEFERRED:
        return getattr(importlib.import_module(f"{__name__}.{_DEFERRED[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "plots", "simulate"]
