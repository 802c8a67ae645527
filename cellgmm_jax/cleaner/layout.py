"""What a model file holds for a cleaner. `estimators/layouts.py` explains the tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cellgmm_jax.cleaner.ensemble import Ensemble
from cellgmm_jax.cleaner.evidence.blanks import Exemption, Level
from cellgmm_jax.cleaner.evidence.labels import LabelEvidence, Rule
from cellgmm_jax.cleaner.evidence.level_scales import LevelScale
from cellgmm_jax.cleaner.evidence.neighbours import N_TERMS, Predictor
from cellgmm_jax.cleaner.evidence.pile_ups import DISTANCES, PileUps
from cellgmm_jax.cleaner.evidence.relations import Relation
from cellgmm_jax.cleaner.levels import LevelModel
from cellgmm_jax.cleaner.model import CleanerModel
from cellgmm_jax.cleaner.parts import Part
from cellgmm_jax.cleaner.posterior import TablePosterior
from cellgmm_jax.cleaner.power import PowerTransform
from cellgmm_jax.cleaner.roles import Role, Use
from cellgmm_jax.cleaner.rows import RowModel
from cellgmm_jax.cleaner.slips import SLIPS
from cellgmm_jax.cleaner.subjects import Panel
from cellgmm_jax.cleaner.survey import Survey
from cellgmm_jax.cleaner.table import TableModel, rows_alone
from cellgmm_jax.cleaner.units import Units
from cellgmm_jax.core.types import Params
from cellgmm_jax.estimators.layouts import Layout, check_sound, gather, read, under
from cellgmm_jax.tables.columns import Column, Kind


def _own(**axes: str) -> Layout:
    return {name: (name, each) for name, each in axes.items()}


def _fields_of(owner: str, **axes: str) -> Layout:
    return {name: (f"{owner}.{name}", each) for name, each in axes.items()}


_TRANSFORM = "shift", "unit", "power", "knee", "centre", "spread"
OUTCOMES = _fields_of("_posterior", suspicion="np", grounds="np")  # not in version 2
TABLE: Layout = {
    "x": ("_x", "np"),
    **_fields_of("_posterior", log_odds="np", expected="np", low="np", high="np", residuals="np"),
    **_fields_of("_posterior", slips="np", suggestions="np", unusual="n"),
}
PART: Layout = {
    "columns": ("columns", "c"),
    **_fields_of("model.survey", numeric="p", categorical="c", rounding="p", per_unit="p", bounds="2p"),
    "swamped": ("model.survey.inflated", "p"),
    "values": ("model.survey.level_values", "cl"),
    "codes_beyond": ("model.survey.code_bounds", "2c"),
    **_fields_of("model.survey.transform", **dict.fromkeys(_TRANSFORM, "p")),
    **_fields_of("model.ensemble.params", weights="g", means="gp", covariances="gpp"),
    "membership": ("model.ensemble.ownership", "mg"),
    "freedom": ("model.ensemble.freedom", "g"),
    "counts": ("model.levels.counts", "gcl"),
    "overall": ("model.levels.frequencies", "cl"),
    **_fields_of("model", profile="pk", rates="2", references="2rp"),
}


def _read_part(archive: Mapping[str, np.ndarray], number: int, n_columns: int, n_predictors: int) -> Part:
    arrays = read(archive, PART, {"2": 2}, f"part{number}_")
    check_sound(params := Params(**under(arrays, "model.ensemble.params")))
    if arrays["columns"].max() >= n_columns + n_predictors:
        raise ValueError("it models a column that it does not have")
    # A version 2 file may hold its survey in single precision, where a level of 1.1 is 1.10000002.
    survey = {
        name: a.astype(str).astype(float) if a.dtype == np.float32 else a
        for name, a in under(arrays, "model.survey").items()
    }
    survey["trusted"] = survey["numeric"] & (arrays["columns"][: len(survey["numeric"])] >= n_columns)
    model = CleanerModel(
        survey=Survey(transform=PowerTransform(**under(arrays, "model.survey.transform")), **survey),
        ensemble=Ensemble(params=params, **under(arrays, "model.ensemble")),
        levels=LevelModel(**under(arrays, "model.levels")),
        **under(arrays, "model"),
    )
    return Part(columns=arrays["columns"], model=model)


# The other evidence. Each list is stored as `name0_…`, `name1_…`, and the header gives its length.
EVIDENCE: Layout = {
    "shared_slips": ("shared_slips", "ps"),
    "steadiness": ("steadiness", "p2"),
    "label_trust": ("labels.trust", "p"),
    "common_levels": ("labels.common_levels", "pl"),
    "pile_shares": ("piles.shares", "pd"),
    **_fields_of("piles", credence="", repeated="2r"),
}
LISTS: dict[str, Layout] = {
    "scale": {
        **_own(column="", label="", levels="k", counts="l"),
        **_fields_of("units", per_unit="l", least="l", most="l"),
        **_fields_of("units.transform", **dict.fromkeys(_TRANSFORM, "l")),
    },
    "predictor": _own(column="", reach="", slopes="t") | _fields_of("transform", **dict.fromkeys(_TRANSFORM, "")),
    "relation": _own(
        columns="k", coefficients="k", per_unit="k", constant="", on_logarithms="", noise="", is_binding="", trust=""
    ),
    "rule": _own(column="", predictor="", starts="b", ends="b", labels="b"),
    "exemption": _own(column="") | {"label": ("level.column", ""), "value": ("level.value", "")},
}
_POSITIONS = "column", "label", "columns", "predictor", "level.column"


def _lists(model: TableModel) -> dict[str, list[Any]]:
    lists = model.rows.scales, model.predictors, model.relations, model.labels.rules, model.exemptions
    return dict(zip(LISTS, lists, strict=True))


def model_contents(model: TableModel) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    arrays = gather(model._asdict(), EVIDENCE)
    for name, records in {"part": model.rows.parts, **_lists(model)}.items():
        for number, record in enumerate(records):
            arrays |= gather(record._asdict(), LISTS.get(name, PART), f"{name}{number}_")
    return {
        "n_parts": len(model.rows.parts),
        "lengths": {name: len(each) for name, each in _lists(model).items()},
    }, arrays


def _read_record(
    archive: Mapping[str, np.ndarray], layout: Layout, sizes: dict[str, int], prefix: str = ""
) -> dict[str, Any]:
    arrays = read(archive, layout, sizes, prefix)
    if any(((arrays[name] < 0) | (arrays[name] >= sizes["p"])).any() for name in _POSITIONS if name in arrays):
        raise ValueError("it models a column that it does not have")
    return {place: array if array.ndim else array.item() for place, array in arrays.items()}


def read_model(values: dict[str, Any], archive: Mapping[str, np.ndarray], p: int) -> TableModel:
    lengths = values.get("lengths", dict.fromkeys(LISTS, 0))
    lists = {
        name: [_read_record(archive, layout, {"p": p, "t": N_TERMS}, f"{name}{k}_") for k in range(lengths[name])]
        for name, layout in LISTS.items()
    }
    scales = [
        LevelScale(
            units=Units(transform=PowerTransform(**under(each, "units.transform")), **under(each, "units")),
            **under(each, ""),
        )
        for each in lists["scale"]
    ]
    parts = [_read_part(archive, number, p, lengths["predictor"]) for number in range(values["n_parts"])]
    rows = RowModel(parts=parts, scales=scales)
    if "lengths" not in values:
        return rows_alone(rows, p)
    arrays = _read_record(archive, EVIDENCE, {"2": 2, "p": p, "s": len(SLIPS), "d": len(DISTANCES)})
    return TableModel(
        rows=rows,
        predictors=[
            Predictor(transform=PowerTransform(**under(each, "transform")), **under(each, ""))
            for each in lists["predictor"]
        ],
        relations=[Relation(**each) for each in lists["relation"]],
        labels=LabelEvidence(rules=[Rule(**each) for each in lists["rule"]], **under(arrays, "labels")),
        piles=PileUps(**under(arrays, "piles")),
        exemptions=[
            Exemption(column=each["column"], level=Level(**under(each, "level"))) for each in lists["exemption"]
        ],
        **under(arrays, ""),
    )


def read_posterior(archive: Mapping[str, np.ndarray], sizes: dict[str, int]) -> tuple[np.ndarray, TablePosterior]:
    """With the table. An earlier file has no doubtful cells."""
    arrays = read(archive, TABLE | (OUTCOMES if "grounds" in archive else {}), sizes)
    fields = under(arrays, "_posterior")
    earlier = {"suspicion": fields["log_odds"], "grounds": np.zeros_like(fields["slips"])}
    return arrays["_x"], TablePosterior(**earlier | fields)


def table_contents(table: list[Column], roles: list[Role], panel: Panel) -> dict[str, Any]:
    described = zip(table, roles, strict=True)
    return {
        "kinds": [[str(c.kind), list(c.levels), c.is_single, str(r.use), r.reason] for c, r in described],
        "cells": [None if column.cells is None else list(column.cells) for column in table],
        "percent_rows": [list(column.percent_rows) for column in table],
        "panel": list(panel),
    }


def read_table(values: dict[str, Any], x: np.ndarray) -> tuple[list[Column], list[Role], Panel]:
    table, roles, percent_rows = [], [], values.get("percent_rows", [()] * x.shape[1])
    for name, own, described, cells, rows in zip(
        values["columns"], x.T, values["kinds"], values["cells"], percent_rows, strict=True
    ):
        kind, levels, is_single, use, reason = described
        table.append(
            Column(
                name=name,
                kind=Kind(kind),
                values=own,
                levels=levels,
                cells=cells,
                is_single=is_single,
                percent_rows=rows,
            )
        )
        roles.append(Role(use=Use(use), reason=reason))
    return table, roles, Panel(*values.get("panel", ()))
