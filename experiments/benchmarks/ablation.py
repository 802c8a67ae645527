"""What each of the cleaner's settings earns."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import cellgmm_jax as cg
from cellgmm_jax.cleaner.settings import CleanerSettings
from experiments import awkward_tables, natural_tables, panel_tables, real_tables
from experiments.benchmarks.cleaning import random_tables, swapped_labels
from experiments.benchmarks.timing import Row

Fit = Callable[..., Any]

# For each setting, the value that takes its rule out; or, where one is needed, a very different value.
TAKEN_OUT: dict[str, Any] = {
    "inflated_share": 2.0,
    "code_repeats": 10**9,
    "code_leap": 0.0,
    "negative_code_gap": 1.0,
    "bend_charge": 0.0,
    "mixture_sizes": (1, 1, 1),
    "fewest_rows": 0.0,
    "pooling": 0.0,
    "short_table_power": 1000.0,
    "iterations": 5,
    "pooled_iterations": 0,
    "first_error_rate": 0.005,
    "first_cutoff": 1e5,
    "median_steps": 0,
    "tail_values": 0.0,
    "typical_error_rate": 0.005,
    "calibration_power": 0.0,
    "negligible_error": 0.0,
    "group_neighbours": 100,
    "group_tolerance": 0.02,
    "group_values": 0.0,
    "shared_value_weight": 0.0,
    "unusual_rows": 0.0,
    "least_chance_rate": 0.0,
    "association_score": -100.0,
    "level_prior_rows": 0.01,
    "unrelated_labels": 0.0,
    "wrong_labels": 1e-9,
    "well_explained": 1e-9,
    "explained_power": 0.0,
    "scarcity_power": 0.0,
    "decimal_slips": (0.0, 0.0, 0.0),
    "sign_slips": 0.0,
    "digit_slips": 0.0,
    "slip_freedom": 100.0,
    "pile_margin": 0.0,
    "own_errors": 0.0,
    "company_reach": 1.0,
    "surplus_weight": 0.0,
    "clear_leap": 1e9,
    "gross_error": 1e9,
    "tail_rate": 0.0,
    "plain_error": 1e9,
    "stray_flags": 1.0,
    "few_errors": 1.0,
    "plausible_distance": 1.5,
    "zero_gap": 1e9,
    "nearly_all": 0.5,
    "undetermined": 1e9,
    "relation_evidence": 0.0,
    "negligible_gap": 0.0,
    "scale_ratio": 1.0,
    "scale_gain": 0.0,
    "neighbour_reach": 1e9,
    "least_correlation": 1.0,
    "step_share": 1.0,
    "shifted_share": 1.0,
    "panel_gain": 0.0,
}


def _planted(fit: Fit) -> Row:
    scores, gaps = [], []
    for x in (real_tables.load(name).numbers.to_numpy() for name in real_tables.TABLES):
        for rate, seed in ((0.02, 0), (0.02, 1), (0.1, 2)):
            model = fit((case := real_tables.plant(x, seed, rate)).x)
            scores.append(real_tables.detection(case, model.log_odds_, model.flagged_, model.predictions_))
        gaps.append(real_tables.imputation(gappy := real_tables.hide(x, 0), fit(gappy.x).predictions_))
    return pd.DataFrame(scores)[["AP", "F1", "left"]].mean().to_dict() | {"imputation": np.mean(gaps)}


def _counts(flags: list[tuple[np.ndarray, np.ndarray]], name: str) -> Row:
    missed, others = np.sum([((wrong & ~flagged).sum(), (flagged & ~wrong).sum()) for flagged, wrong in flags], 0)
    return {f"{name} missed": missed, f"{name} others": others}


def _awkward(fit: Fit) -> Row:
    cases = [
        make(seed) for make in awkward_tables.KINDS if make is not awkward_tables.total_by_formula for seed in range(8)
    ]
    flags = [(fit(case.x).flagged_, case.bad) for case in cases]
    for x in (awkward_tables.rare_rows(seed, *shape) for shape in awkward_tables.RARE_ROWS for seed in range(6)):
        flags.append((fit(x).flagged_, np.zeros(x.shape, bool)))
    return _counts(flags, "awkward")


def _with_random_labels(fit: Fit, name: str) -> float:
    gappy = real_tables.hide(real_tables.load(name).numbers.to_numpy(), 0)
    noise = pd.DataFrame(np.random.default_rng(0).choice(list("abcd"), (len(gappy.x), 10))).add_prefix("noise")
    predictions = fit(pd.DataFrame(gappy.x).add_prefix("x").join(noise)).predictions_
    return real_tables.imputation(gappy, predictions[:, : gappy.x.shape[1]].astype(float))


def _labels(fit: Fit) -> Row:
    tables = (real_tables.read("modeldata", "penguins"), "species"), (real_tables.read("datasets", "iris"), "Species")
    return {
        "label F1": np.mean([swapped_labels(*table, seed, fit) for table in tables for seed in range(8)]),
        "imputation, random labels": np.mean(
            [_with_random_labels(fit, name) for name in ("cars", "crabs", "penguins")]
        ),
    }


def _panels(fit: Fit) -> Row:
    scores = pd.DataFrame([panel_tables.scores(name, [0, 1], fit) for name in panel_tables.TABLES])
    return scores.mean().add_prefix("panel ").to_dict()


def ablation() -> Iterator[Row]:
    """The cleaner without each of its settings in turn, on spoilt, awkward, natural and untouched tables and panels."""
    natural = [source.make() for source in natural_tables.TABLES.values()]
    untouched = [frame for _, frame in random_tables(200, seed=1)]
    for name in ("none", *TAKEN_OUT):

        class Changed(cg.CellCleaner):
            _settings = dataclasses.replace(CleanerSettings(), **({} if name == "none" else {name: TAKEN_OUT[name]}))

        def fit(table: Any, **options: Any) -> Any:
            return Changed(**options).fit(table)

        as_given = _counts([(fit(frame).flagged_, wrong) for frame, wrong in natural], "natural")
        as_given["untouched %"] = 100 * np.mean([fit(frame).flagged_.mean() for frame in untouched])
        yield {"taken out": name} | _planted(fit) | _awkward(fit) | _labels(fit) | _panels(fit) | as_given
