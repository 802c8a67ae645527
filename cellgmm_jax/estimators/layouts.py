"""What a model file holds. A *layout* gives each array's name in the file, its place in the model and its axes.

Renaming an attribute or a field must leave the file's names as they are. Each version only adds to the last.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from cellgmm_jax.core.types import Params

Layout = dict[str, tuple[str, str]]

_SHARED: Layout = {
    "x": ("_x", "np"),
    "column_scales": ("_scales", "2p"),
    "responsibilities": ("_responsibilities", "ng"),
    "history": ("history_", "h"),
    **{name: (f"{name}_", "np") for name in ("flagged", "imputed", "predictions", "conditional_sd", "residuals")},
}
MIXTURE: Layout = _SHARED | {
    "weights": ("weights_", "g"),
    "means": ("means_", "gp"),
    "covariances": ("covariances_", "gpp"),
    "labels": ("labels_", "n"),
}
GAUSSIAN: Layout = _SHARED | {
    "location": ("location_", "p"),
    "covariance": ("covariance_", "pp"),
    "raw_covariance": ("raw_covariance_", "pp"),
    "mcd_scales": ("_mcd_scales", "2p"),
}
ERRORS: Layout = {
    "probability": ("probability_", "np"),
    "error_rates": ("_errors.rates", "e"),
    "error_profile": ("_errors.profile", "pk"),
}
HISTOGRAMS: Layout = {"error_widths": ("_errors.widths", "3p"), "error_heights": ("_errors.heights", "pb")}
_FITTED = "converged", "n_iter", "objective", "n_components", "selection", "error_rate", "degrees_of_freedom"
# What the header holds, of the attributes that a model has.
VALUES = {
    **{name: f"_{name}" for name in ("rows", "columns", "shrinkage", "notes")},
    **{name: f"{name}_" for name in _FITTED},
    "n_features": "n_features_in_",
}


def gather(state: Mapping[str, Any], layout: Layout, prefix: str = "") -> dict[str, np.ndarray]:
    """By their names in the file."""
    paths = {prefix + name: place.split(".") for name, (place, _) in layout.items()}
    return {name: functools.reduce(getattr, path[1:], state[path[0]]) for name, path in paths.items()}


def read(archive: Mapping[str, np.ndarray], layout: Layout, sizes: dict[str, int], prefix: str = "") -> dict[str, Any]:
    """By their places in the model. An axis that is not yet in `sizes` is added to it."""
    arrays = {}
    for name, (place, axes) in layout.items():
        array = arrays[place] = archive[prefix + name]
        if (
            array.dtype.kind not in "bif"
            or array.ndim != len(axes)
            or array.shape != tuple(map(sizes.setdefault, axes, array.shape))
        ):
            raise ValueError(f"{prefix}{name} has the wrong shape or type")
    return arrays


def under(arrays: dict[str, Any], place: str) -> dict[str, Any]:
    """The fields of the record at that place."""
    return {name.rpartition(".")[2]: a for name, a in arrays.items() if name.rpartition(".")[0] == place}


def check_sound(params: Params) -> None:
    if not all(np.isfinite(a).all() for a in params):
        raise ValueError("its parameters are not sound")
    np.linalg.cholesky(params.covariances)
