"""What a model file holds for a cleaner. `estimators/layouts.py` explains the tables."""

from collections.abc import Mapping

import numpy as np

from cellgmm_jax.cleaner.ensemble import Ensemble
from cellgmm_jax.cleaner.levels import LevelModel
from cellgmm_jax.cleaner.model import CleanerModel
from cellgmm_jax.cleaner.parts import Part
from cellgmm_jax.cleaner.power import PowerTransform
from cellgmm_jax.cleaner.survey import Survey
from cellgmm_jax.cleaner.table import TablePosterior
from cellgmm_jax.core.types import Params
from cellgmm_jax.estimators.layouts import Layout, check_sound, read, under


def _fields_of(owner: str, **axes: str) -> Layout:
    return {name: (f"{owner}.{name}", each) for name, each in axes.items()}


TABLE: Layout = {
    "x": ("_x", "np"),
    **_fields_of("_posterior", unusual="n", **{name: "np" for name in TablePosterior._fields if name != "unusual"}),
}
PART: Layout = {
    "columns": ("columns", "c"),
    **_fields_of("model.survey", numeric="p", categorical="c", rounding="p", per_unit="p", bounds="2p"),
    "swamped": ("model.survey.inflated", "p"),
    "values": ("model.survey.level_values", "cl"),
    "codes_beyond": ("model.survey.code_bounds", "2c"),
    **_fields_of("model.survey.transform", shift="p", unit="p", power="p", knee="p", centre="p", spread="p"),
    **_fields_of("model.ensemble.params", weights="g", means="gp", covariances="gpp"),
    "membership": ("model.ensemble.ownership", "mg"),
    "freedom": ("model.ensemble.freedom", "g"),
    "counts": ("model.levels.counts", "gcl"),
    "overall": ("model.levels.frequencies", "cl"),
    **_fields_of("model", profile="pk", rates="2", references="2rp"),
}


def read_part(archive: Mapping[str, np.ndarray], number: int, n_columns: int) -> Part:
    arrays = read(archive, PART, {"2": 2}, f"part{number}_")
    check_sound(params := Params(**under(arrays, "model.ensemble.params")))
    if arrays["columns"].max() >= n_columns:
        raise ValueError("it models a column that it does not have")
    # A version 2 file may hold its survey in single precision, where a level of 1.1 is 1.10000002.
    survey = {
        name: a.astype(str).astype(float) if a.dtype == np.float32 else a
        for name, a in under(arrays, "model.survey").items()
    }
    model = CleanerModel(
        survey=Survey(transform=PowerTransform(**under(arrays, "model.survey.transform")), **survey),
        ensemble=Ensemble(params=params, **under(arrays, "model.ensemble")),
        levels=LevelModel(**under(arrays, "model.levels")),
        **under(arrays, "model"),
    )
    return Part(columns=arrays["columns"], model=model)
