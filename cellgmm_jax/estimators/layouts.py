"""What a model file holds for each estimator: every array, with its place in the model and its axes.

Renaming an attribute or a field must leave the file's names as they are. Each version only adds to the last.
"""

import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from cellgmm_jax.core.errors import KNOTS
from cellgmm_jax.core.learned_errors import N_BINS
from cellgmm_jax.core.types import ErrorModel, Params
from cellgmm_jax.engine.cleaning import CleanerModel
from cellgmm_jax.estimators.judgement import Judgement
from cellgmm_jax.estimators.parts import Part
from cellgmm_jax.starts.power import Straightening
from cellgmm_jax.starts.survey import Survey
from cellgmm_jax.tables.columns import Column, Kind, Role

Layout = dict[str, tuple[str, str]]

_SHARED: Layout = {
    "x": ("_x", "np"),
    "column_scales": ("_scales", "2p"),
    "responsibilities": ("_responsibilities", "ng"),
    "history": ("history_", "h"),
    **{name: (f"{name}_", "np") for name in ("flagged", "imputed", "predictions", "conditional_sd", "residuals")},
}
_MIXTURE: Layout = {
    "weights": ("weights_", "g"),
    "means": ("means_", "gp"),
    "covariances": ("covariances_", "gpp"),
    "labels": ("labels_", "n"),
}
_GAUSSIAN: Layout = {
    "location": ("location_", "p"),
    "covariance": ("covariance_", "pp"),
    "raw_covariance": ("raw_covariance_", "pp"),
    "mcd_scales": ("_mcd_scales", "2p"),
}
_ERRORS: Layout = {
    "probability": ("probability_", "np"),
    "error_rates": ("_errors.rates", "e"),
    "error_profile": ("_errors.profile", "pk"),
}
_HISTOGRAMS: Layout = {"error_widths": ("_errors.widths", "3p"), "error_heights": ("_errors.heights", "pb")}
_CLEANER: Layout = {
    "x": ("_x", "np"),
    "unusual": ("_judgement.unusual", "n"),
    **{
        name: (f"_judgement.{name}", "np")
        for name in ("log_odds", "expected", "low", "high", "residuals", "slips", "suggestions")
    },
}


def _fields_of(owner: str, **axes: str) -> Layout:
    return {name: (f"{owner}.{name}", each) for name, each in axes.items()}


_PART: Layout = {
    "columns": ("columns", "c"),
    **_fields_of("model.survey", numeric="p", swamped="p", categorical="c", values="cl", codes_beyond="2c"),
    **_fields_of("model.survey", rounding="p", per_unit="p", bounds="2p"),
    **_fields_of("model.survey.straightening", shift="p", unit="p", power="p", knee="p", centre="p", spread="p"),
    **_fields_of("model.params", weights="g", means="gp", covariances="gpp"),
    **_fields_of("model", membership="mg", freedom="g", counts="gcl", overall="cl", profile="pk", rates="2"),
    **_fields_of("model", references="2rp"),
}
KINDS = {
    "CellGMM": _SHARED | _MIXTURE,
    "RobGMM": _SHARED | _MIXTURE,
    "CellMCD": _SHARED | _GAUSSIAN,
    "CellCleaner": _CLEANER,
}
_VALUES = {
    **{name: f"_{name}" for name in ("rows", "columns", "shrinkage", "notes")},
    **{
        name: f"{name}_"
        for name in (
            "converged",
            "n_iter",
            "objective",
            "n_components",
            "selection",
            "error_rate",
            "degrees_of_freedom",
        )
    },
    "n_features": "n_features_in_",
}


def _gather(source: Any, layout: Layout, prefix: str = "") -> dict[str, Any]:
    return {prefix + name: operator.attrgetter(place)(source) for name, (place, _) in layout.items()}


def _layout(kind: str, has_errors: bool, has_histograms: bool) -> Layout:
    return KINDS[kind] | (_ERRORS if has_errors else {}) | (_HISTOGRAMS if has_histograms else {})


def take_apart(kind: str, model: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values for the header, and the arrays."""
    values = {name: getattr(model, attribute) for name, attribute in _VALUES.items() if attribute in vars(model)}
    errors = getattr(model, "_errors", None)
    arrays = _gather(model, _layout(kind, errors is not None, errors is not None and errors.heights is not None))
    if kind == "CellCleaner":
        values["kinds"] = [
            [str(c.kind), list(c.levels), c.is_single, *role]
            for c, role in zip(model._kinds, model._roles, strict=True)
        ]
        values["cells"], values["n_parts"] = (
            [None if c.cells is None else list(c.cells) for c in model._kinds],
            len(model._parts),
        )
        for number, part in enumerate(model._parts):
            arrays |= _gather(part, _PART, f"part{number}_")
    return values, arrays


def _read(archive: Mapping[str, Any], layout: Layout, sizes: dict[str, int], prefix: str = "") -> dict[str, Any]:
    """By their places in the model."""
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


def _under(arrays: dict[str, Any], place: str) -> dict[str, Any]:
    return {name.rpartition(".")[2]: a for name, a in arrays.items() if name.rpartition(".")[0] == place}


def _check_sound(params: Params) -> None:
    if not all(np.isfinite(a).all() for a in params):
        raise ValueError("its parameters are not sound")
    np.linalg.cholesky(params.covariances)


def _read_part(archive: Mapping[str, Any], number: int, n_columns: int) -> Part:
    arrays = _read(archive, _PART, {"2": 2}, f"part{number}_")
    survey = Survey(
        straightening=Straightening(**_under(arrays, "model.survey.straightening")), **_under(arrays, "model.survey")
    )
    _check_sound(params := Params(**_under(arrays, "model.params")))
    if arrays["columns"].max() >= n_columns:
        raise ValueError("it models a column that it does not have")
    return Part(arrays["columns"], CleanerModel(survey=survey, params=params, **_under(arrays, "model")))


def put_together(kind: str, model: Any, values: dict[str, Any], archive: Mapping[str, Any]) -> None:
    sizes = {"2": 2, "p": len(values["columns"])} | ({} if values["rows"] is None else {"n": len(values["rows"])})
    has_histograms = "error_heights" in archive
    sizes |= {"3": 3, "e": 5 if has_histograms else 2, "k": KNOTS, "b": N_BINS}
    arrays = _read(archive, _layout(kind, "error_rates" in archive, has_histograms), sizes)
    if kind == "CellGMM":  # what version 1 lacks
        vars(model).update(dict.fromkeys(["degrees_of_freedom_", "error_rate_", "probability_"]))
        model._errors = ErrorModel(**_under(arrays, "_errors")) if "error_rates" in archive else None
    vars(model).update(
        _under(arrays, "") | {attribute: values[name] for name, attribute in _VALUES.items() if name in values}
    )
    if kind != "CellCleaner":
        return _check_sound(model._fitted_mixture().params)
    described = list(zip(model._columns, model._x.T, values["kinds"], values["cells"], strict=True))
    model._kinds = [Column(name, Kind(k[0]), x, k[1], cells, k[2]) for name, x, k, cells in described]
    model._roles = [Role(*k[3:]) for k in values["kinds"]]
    model._parts = [_read_part(archive, number, sizes["p"]) for number in range(values["n_parts"])]
    model._publish(Judgement(**_under(arrays, "_judgement")))
