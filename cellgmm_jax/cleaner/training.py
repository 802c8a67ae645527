"""The rows that an ensemble learns from, and what else it needs to know of their table."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.backend.order import sort_with
from cellgmm_jax.backend.reductions import add_up, count
from cellgmm_jax.backend.trees import library
from cellgmm_jax.cleaner.arrays import Index, as_array
from cellgmm_jax.cleaner.ensemble import Ownership
from cellgmm_jax.cleaner.levels import Frequencies, indicators, is_informative, level_frequencies
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.survey import Survey
from cellgmm_jax.core import errors
from cellgmm_jax.core.types import Cells, Columns, Data, Scalar

MOST_ROWS = 8192
SLOTS = 16  # components in all; one number for every table, so that tables share their compiled code
MOST_REFERENCES = 2048  # rows among which small groups are looked for
_MOST_REPEATS = 5  # that weights may make of the distinct rows, on average; more would claim false certainty


class Task(NamedTuple):
    """All that `learning` reads beside the rows' numbers and weights."""

    numeric: Bool[Array, "p"]
    trusted: Bool[Array, "p"]
    rounding: Columns
    profile: errors.Profile
    ownership: Ownership
    # Of the L levels that inform other columns:
    has_level: Bool[Array, "L n"]
    frequencies: Float[Array, "L"]
    level_columns: Int[Array, "L"]
    error_rate: Scalar | None  # None to estimate it
    settings: CleanerSettings


class Training(NamedTuple):
    data: Data  # in working units; the rows of weight 0 come last
    task: Task
    # For the fitted model:
    survey: Survey
    frequencies: Frequencies
    level_places: Index  # of the task's levels, in the flattened (columns, K)
    references: Int[Array, "references"]  # distinct rows; n for none


def ownership_of(sizes: tuple[int, ...]) -> Ownership:
    ends = np.cumsum(sizes)[:, None]
    return as_array((np.arange(SLOTS) < ends) & (np.arange(SLOTS) >= ends - np.array(sizes)[:, None]))


def _fingerprints(a: Float[Array, "n d"]) -> Float[Array, "n"]:
    """A fixed projection, in which equal rows agree and others almost never do."""
    xp = library(a)
    return add_up(xp.where(xp.isnan(a), np.e, a) * np.sin(1.0 + np.arange(a.shape[1]) ** 2).astype(a.dtype), 1)


def prepare_training(
    x: Cells, weights: Float[Array, "n"], survey: Survey, error_rate: Scalar | None, settings: CleanerSettings
) -> Training:
    xp, z, levels = library(x), survey.working(x), survey.levels(x)
    # Sorted by their fingerprints, so that neither their given order nor splitting a weight changes a random draw.
    keys = xp.where(weights > 0, _fingerprints(z) + np.pi * _fingerprints(levels.astype(z.dtype) + 1), np.nan)
    keys, order = sort_with(keys, xp.arange(len(x), dtype=np.int32))
    z, levels, weights = z[order], levels[order], weights[order]

    is_new = (xp.diff(keys, prepend=-np.inf) > 0) & (weights > 0)
    n_distinct, n_numeric = count(is_new, 0), count(survey.numeric, 0)
    n_rows = xp.where(n_numeric > 0, n_distinct, weights.sum()).astype(weights.dtype)  # labels alone must repeat
    weights = weights * xp.minimum(1, _MOST_REPEATS * n_rows / weights.sum())
    ranks = xp.arange(size := min(len(x), MOST_REFERENCES), dtype=np.int32)
    ranks = xp.where(n_distinct > size, ranks * n_distinct // size, ranks)

    frequencies = level_frequencies(levels, weights, survey.level_values.shape[1])
    wanted = (frequencies > 0) & is_informative(levels, frequencies, z, weights, settings)[:, None]
    has_level, places = indicators(levels, wanted)
    task = Task(
        numeric=survey.numeric,
        trusted=survey.trusted,
        rounding=survey.rounding,
        profile=errors.own_profile(z, weights),
        ownership=ownership_of(settings.mixture_sizes),
        has_level=has_level.T,
        frequencies=frequencies.ravel()[places],
        level_columns=xp.asarray(places // wanted.shape[1], np.int32),
        error_rate=error_rate,
        settings=settings,
    )
    references = xp.searchsorted(xp.cumsum(is_new, dtype=np.int32), ranks + 1)
    return Training(
        data=Data(x=z, weights=weights),
        task=task,
        survey=survey,
        frequencies=frequencies,
        level_places=places,
        references=references,
    )
