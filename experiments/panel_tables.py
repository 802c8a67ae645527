"""Public tables whose rows belong together, by subject or in time. They need the `studies` extra."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from experiments import real_tables


class Panel(NamedTuple):
    package: str
    item: str
    groups: str | None
    order: str | bool
    credit: str


TABLES = {
    "investment": Panel("AER", "Grunfeld", "firm", "year", "Grunfeld 1958"),
    "petrol": Panel("plm", "Gasoline", "country", "year", "Baltagi and Griffin 1983"),
    "cigarettes": Panel("plm", "Cigar", "state", "year", "Baltagi and Levin 1992"),
    "countries": Panel("gapminder", "gapminder", "country", "year", "the Gapminder Foundation"),
    "employment": Panel("plm", "EmplUK", "firm", "year", "Arellano and Bond 1991"),
    "patients": Panel("survival", "pbcseq", "id", "day", "Murtaugh and others 1994"),
    "economy": Panel("ggplot2", "economics", None, "date", "the Federal Reserve Bank of St. Louis"),
    "air": Panel("datasets", "airquality", None, True, "Chambers and others 1983"),
}


def scores(name: str, seeds: Sequence[int], fit: Callable[..., Any]) -> dict[str, float]:
    """With 2% of the measurements spoilt, or 10% hidden. `fit` takes a frame, and the options `groups` and `order`."""
    panel = TABLES[name]
    frame = real_tables.read(panel.package, panel.item)
    names = real_tables.measured_columns(frame.drop(columns=[panel.groups, panel.order], errors="ignore"))
    x, places = frame[names].to_numpy(float), frame.columns.get_indexer(names)

    def results(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        model = fit(frame.assign(**dict(zip(names, values.T, strict=True))), groups=panel.groups, order=panel.order)
        return model.log_odds_[:, places], model.flagged_[:, places], model.predictions_[:, places].astype(float)

    rows = []
    for seed in seeds:
        spoilt, gappy = real_tables.plant(x, seed), real_tables.hide(x, seed)
        f1 = real_tables.detection(spoilt, *results(spoilt.x))["F1"]
        rows.append({"F1": f1, "imputation": real_tables.imputation(gappy, results(gappy.x)[2])})
    return pd.DataFrame(rows).mean().to_dict()
