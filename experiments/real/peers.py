"""Each method of the study, as a function of a raw numeric table."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from sklearn.ensemble import RandomForestRegressor
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import cellgmm_jax as cg
from cellgmm_jax.starts.ddc import detect_deviating_cells
from experiments.real_tables import spread

_CUTOFF = 3.0
_ddc = jax.jit(detect_deviating_cells)


class Detected(NamedTuple):
    suspicion: np.ndarray
    flagged: np.ndarray
    expected: np.ndarray
    probability: np.ndarray | None = None


def _forest() -> RandomForestRegressor:
    return RandomForestRegressor(40, max_features=0.5, min_samples_leaf=2, random_state=0)


def _by_residuals(x: np.ndarray, expected: np.ndarray) -> Detected:
    size = np.abs(x - expected) / spread(x - expected)
    return Detected(suspicion=size, flagged=size > _CUTOFF, expected=expected)


def cleaner(x: np.ndarray) -> Detected:
    model = cg.CellCleaner().fit(x)
    return Detected(
        suspicion=model.log_odds_, flagged=model.flagged_, expected=model.predictions_, probability=model.probability_
    )


def cellgmm(x: np.ndarray) -> Detected:
    model = cg.CellGMM().fit(x)
    # Residuals order the cells whose probability rounds to 1.
    suspicion = model.probability_ + 1e-9 * np.minimum(np.abs(model.residuals_), 1e3)
    return Detected(
        suspicion=suspicion, flagged=model.flagged_, expected=model.predictions_, probability=model.probability_
    )


def robust_z(x: np.ndarray) -> Detected:
    return _by_residuals(x, np.broadcast_to(np.nanmedian(x, 0), x.shape))


def ddc(x: np.ndarray) -> Detected:
    power = cg.RobustPowerTransformer().fit(x)
    found = jax.device_get(_ddc(z := power.transform(x)))
    return Detected(
        suspicion=np.abs(found.residuals),
        flagged=found.cells & ~np.isnan(z),
        expected=power.inverse_transform(found.predictions),
    )


def cellmcd(x: np.ndarray) -> Detected:
    power = cg.RobustPowerTransformer().fit(x)
    model = cg.CellMCD().fit(power.transform(x))
    return Detected(
        suspicion=np.abs(model.residuals_), flagged=model.flagged_, expected=power.inverse_transform(model.predictions_)
    )


def forest_residuals(x: np.ndarray) -> Detected:
    filled = SimpleImputer(strategy="median").fit_transform(x)
    forests = (
        _forest().set_params(oob_score=True).fit(np.delete(filled, j, 1), column) for j, column in enumerate(filled.T)
    )
    return _by_residuals(x, np.column_stack([forest.oob_prediction_ for forest in forests]))


def _scaled(imputer: Any) -> Callable[[np.ndarray], np.ndarray]:
    def impute(x: np.ndarray) -> np.ndarray:
        steps = make_pipeline(StandardScaler(), imputer)
        filled = steps.fit_transform(x)
        return steps[0].inverse_transform(filled)

    return impute


def _plain_mixture(x: np.ndarray, g: int) -> np.ndarray:
    steps = make_pipeline(
        SimpleImputer(strategy="median"), StandardScaler(), GaussianMixture(g, n_init=10, random_state=0)
    )
    return steps.fit_predict(x)


METHODS: dict[str, dict[str, Callable[..., Any]]] = {
    "detection": {
        "CellCleaner": cleaner,
        "CellGMM": cellgmm,
        "robust z": robust_z,
        "DDC": ddc,
        "cellMCD": cellmcd,
        "forest residuals": forest_residuals,
    },
    "imputation": {
        "CellCleaner": lambda x: cleaner(x).expected,
        "CellGMM": lambda x: cellgmm(x).expected,
        "IterativeImputer": _scaled(IterativeImputer(random_state=0)),
        "forest imputer": _scaled(IterativeImputer(_forest(), max_iter=3, random_state=0)),
        "KNNImputer": _scaled(KNNImputer()),
    },
    "clustering": {
        "CellGMM": lambda x, g: cg.CellGMM(g).fit_predict(x),
        "CellGMM, straightened": lambda x, g: cg.CellGMM(g).fit_predict(cg.RobustPowerTransformer().fit_transform(x)),
        "GaussianMixture": _plain_mixture,
    },
}
COMPILED = "CellCleaner", "CellGMM", "CellGMM, straightened", "DDC", "cellMCD"
