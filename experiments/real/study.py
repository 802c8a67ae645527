"""Read the study's config and run it. Each table's results for one method are saved whole, so a run resumes."""

import hashlib
import itertools
import time
import tomllib
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score, precision_recall_curve
from tqdm.auto import tqdm

from experiments import natural_tables, panel_tables, real_tables
from experiments.real.peers import COMPILED, METHODS

RECALLS = np.linspace(0.025, 1, 40)
BINS = np.array([0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95, 1])
_KEYS = "design", "tables", *METHODS, "natural", "panels"
_MISSING = "at random", "by another column"


class Task(NamedTuple):
    name: str
    methods: list[str]
    levels: list[Any]  # the shares spoilt, or the ways in which cells go missing
    seeds: list[int]


class RealStudy(NamedTuple):
    name: str
    tables: list[str]
    tasks: list[Task]
    natural: list[str]  # tables with errors of their own
    panels: list[str]
    panel_seeds: list[int]


def _listed(section: dict[str, Any], key: str, is_sound: Any, words: str) -> list[Any]:
    if not isinstance(values := section.get(key), list) or not values or not all(map(is_sound, values)):
        raise ValueError(f"{key} must be a list of {words}; got {values!r}.")
    return values


def _among(section: dict[str, Any], key: str, allowed: Any) -> list[str]:
    return _listed(section, key, lambda name: name in list(allowed), f"some of {', '.join(allowed)}")


def _seeds(section: dict[str, Any], quick: bool, samples: int | None) -> list[int]:
    seeds = _listed(section, "seeds", lambda seed: type(seed) is int and seed >= 0, "whole numbers")
    return list(range(samples)) if samples else seeds[: 1 if quick else None]


def read_real_study(path: Path, quick: bool = False, samples: int | None = None) -> RealStudy:
    """`quick` keeps the first table and one seed."""
    config, tasks = tomllib.loads(path.read_text(encoding="utf-8")), []
    if unknown := set(config) - set(_KEYS):
        raise ValueError(f"The key {unknown.pop()!r} is not one of: {', '.join(_KEYS)}.")
    for name in (name for name in METHODS if name in config):
        section = config[name]
        if name == "imputation":
            levels = _among(section, "missing", _MISSING)
        else:
            levels = _listed(section, "spoilt", lambda s: type(s) in (int, float) and 0 <= s <= 0.3, "shares up to 0.3")
            if name == "detection" and 0 in levels:
                raise ValueError("spoilt must be above 0 for detection, or there is nothing to find.")
        seeds = _seeds(section, quick, samples)
        tasks.append(Task(name=name, methods=_among(section, "methods", METHODS[name]), levels=levels, seeds=seeds))
    tables = _among(config, "tables", real_tables.TABLES)[: 1 if quick else None]
    real_tables.load(tables[0])
    natural, panels = (
        _among(config[name], "tables", known)[: 1 if quick else None] if name in config else []
        for name, known in (("natural", natural_tables.TABLES), ("panels", panel_tables.TABLES))
    )
    seeds = _seeds(config["panels"], quick, samples) if panels else []
    return RealStudy(name=path.stem, tables=tables, tasks=tasks, natural=natural, panels=panels, panel_seeds=seeds)


def _curves(case: Any, found: Any) -> dict[str, float]:
    seen = np.isfinite(case.x)
    precision, recall, _ = precision_recall_curve(case.bad[seen], np.nan_to_num(found.suspicion[seen]))
    curves = {f"precision {i}": precision[recall >= level].max() for i, level in enumerate(RECALLS)}
    for i, (low, high) in enumerate(itertools.pairwise(BINS) if found.probability is not None else ()):
        within = (found.probability > low) & (found.probability <= high)
        curves |= {
            f"cells {i}": within.sum(),
            f"stated {i}": found.probability[within].sum(),
            f"planted {i}": case.bad[within].sum(),
        }
    return curves


def _one_case(task: str, method: str, table: real_tables.RealTable, level: Any, seed: int) -> dict[str, float]:
    x, work = table.numbers.to_numpy(), METHODS[task][method]
    case = (
        real_tables.hide(x, seed, by_value=level != _MISSING[0])
        if task == "imputation"
        else real_tables.plant(x, seed, level)
    )
    began = time.perf_counter()
    found = work(case.x, len(np.unique(table.classes))) if task == "clustering" else work(case.x)  # type: ignore[arg-type]
    seconds = {"seconds": time.perf_counter() - began}
    if task == "detection":
        return seconds | real_tables.detection(case, *found[:3]) | _curves(case, found)
    if task == "imputation":
        return seconds | {"error": real_tables.imputation(case, found)}
    return seconds | {"ARI": adjusted_rand_score(table.classes, found)}


def _saved_block(folder: Path, name: str, task: Task, method: str) -> pd.DataFrame:
    digest = hashlib.sha256(repr((name, task.name, task.levels, task.seeds, method)).encode()).hexdigest()[:16]
    if not (path := folder / "blocks" / f"{digest}.csv").exists():
        table, cases = real_tables.load(name), list(itertools.product(task.levels, task.seeds))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if method in COMPILED:
                _one_case(task.name, method, table, *cases[0])
            rows = [
                {"level": level, "seed": seed} | _one_case(task.name, method, table, level, seed)
                for level, seed in cases
            ]
        pd.DataFrame(rows).to_csv(path.with_suffix(".draft"), index=False)
        path.with_suffix(".draft").replace(path)
    return pd.read_csv(path).assign(task=task.name, table=name, method=method)


def run_real_study(study: RealStudy, folder: Path) -> pd.DataFrame:
    """A row for each task, table, method, level and seed."""
    (folder / "blocks").mkdir(parents=True, exist_ok=True)
    blocks = [
        (name, task, method)
        for name, task in itertools.product(study.tables, study.tasks)
        for method in task.methods
        if task.name != "clustering" or real_tables.TABLES[name][3]
    ]
    return pd.concat(
        [_saved_block(folder, *block) for block in tqdm(blocks, study.name, disable=None)], ignore_index=True
    )
