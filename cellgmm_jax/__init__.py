"""Cluster a table, find its wrong cells and impute them: cellwise robust Gaussian mixtures in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from cellgmm_jax.backend import forks as _forks  # noqa: F401

if TYPE_CHECKING:
    from cellgmm_jax.cleaner.estimator import CellCleaner
    from cellgmm_jax.cleaner.function import fit_cleaner
    from cellgmm_jax.cleaner.transformer import RobustPowerTransformer
    from cellgmm_jax.core.density import log_likelihood, masked_logpdf
    from cellgmm_jax.core.types import Fit, Params, Status
    from cellgmm_jax.engine.alignment import align
    from cellgmm_jax.engine.batch import fit_batch
    from cellgmm_jax.engine.sensitivity import cell_influence, standard_errors
    from cellgmm_jax.estimators.base import load
    from cellgmm_jax.estimators.cellgmm import CellGMM
    from cellgmm_jax.estimators.cellmcd import CellMCD
    from cellgmm_jax.estimators.mixtures import RobGMM
    from cellgmm_jax.methods.cellgmm import fit_cellgmm
    from cellgmm_jax.methods.cellmcd import fit_cellmcd
    from cellgmm_jax.methods.gradient import fit_gradient, gradient_init, gradient_step
    from cellgmm_jax.methods.robgmm import fit_robgmm
    from cellgmm_jax.methods.tclust import fit_tclust

__version__ = "0.2.0"
__all__ = [
    "CellCleaner",
    "CellGMM",
    "CellMCD",
    "Fit",
    "Params",
    "RobGMM",
    "RobustPowerTransformer",
    "Status",
    "align",
    "cell_influence",
    "fit_batch",
    "fit_cellgmm",
    "fit_cellmcd",
    "fit_cleaner",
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

# Each module loads on first use, so that nobody waits for JAX, scikit-learn or matplotlib without needing them.
_MODULES = {
    "core.density": ["log_likelihood", "masked_logpdf"],
    "core.types": ["Fit", "Params", "Status"],
    "methods.cellgmm": ["fit_cellgmm"],
    "methods.cellmcd": ["fit_cellmcd"],
    "methods.robgmm": ["fit_robgmm"],
    "methods.tclust": ["fit_tclust"],
    "methods.gradient": ["fit_gradient", "gradient_init", "gradient_step"],
    "engine.sensitivity": ["cell_influence", "standard_errors"],
    "engine.alignment": ["align"],
    "engine.batch": ["fit_batch"],
    "estimators.cellgmm": ["CellGMM"],
    "estimators.mixtures": ["RobGMM"],
    "estimators.cellmcd": ["CellMCD"],
    "cleaner.estimator": ["CellCleaner"],
    "cleaner.transformer": ["RobustPowerTransformer"],
    "cleaner.function": ["fit_cleaner"],
    "estimators.base": ["load"],
}


def __getattr__(name: str) -> Any:
    if name in ("plots", "simulate", "steps"):
        return importlib.import_module(f"{__name__}.{name}")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "plots", "simulate", "steps"]
