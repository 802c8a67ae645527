"""The cleaner on a whole table: its columns are packed into parts of a few shapes, and each is fitted."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from cellgmm_jax.backend.threads import workers
from cellgmm_jax.backend.trees import take
from cellgmm_jax.core.types import Data
from cellgmm_jax.engine.cleaning import CHUNK, CleanerModel, Verdict, judge_chunk
from cellgmm_jax.engine.driver import Job, run
from cellgmm_jax.estimators import inputs
from cellgmm_jax.estimators.findings import Values
from cellgmm_jax.methods.cleaner import MOST_LEVELS, MOST_ROWS, CleanerOptions, Learner, slots_for
from cellgmm_jax.starts.survey import CATEGORICAL, IGNORED, NUMERIC
from cellgmm_jax.tables.columns import Role

MOST_NUMERIC, MOST_CATEGORICAL = 64, 64  # in one part; time grows with the cube of the first
_ROW_SIZES = 512, 2048, 4096, MOST_ROWS
_NUMERIC_SIZES = 8, 10, 16, 24, 32, 48, MOST_NUMERIC
_CATEGORICAL_SIZES = 0, 8, 32, MOST_CATEGORICAL
_LONG_TABLE = 200_000  # rows; in a shorter table a smaller model would not repay its compiling
_AS_WELL = 1.02, 1.08  # the ratio of mean absolute errors: on average over the columns, and in the worst


class Part(NamedTuple):
    columns: Int[np.ndarray, "c"]  # the table's column in each of the model's; -1 for padding
    model: CleanerModel

    def pack(self, x: Values, length: int) -> Values:
        return _pack(x, self.columns, length, self.model.rates.dtype)

    def judge(self, x: Values) -> Verdict:
        """At most a chunk of rows."""
        packed = self.pack(x, CHUNK)
        return take(jax.device_get(judge_chunk(self.model, packed, np.arange(CHUNK) < len(x))), slice(len(x)))

    def verdict(self, x: Values) -> Verdict:
        return inputs.by_chunks(lambda rows: self.judge(x[rows]), len(x), CHUNK)


def _pack(x: Values, columns: np.ndarray, length: int, dtype: Any) -> Values:
    packed = np.full((length, len(columns)), np.nan, dtype)
    with np.errstate(over="ignore"):
        packed[: len(x), columns >= 0] = x[:, columns[columns >= 0]]
    return packed


def _rounded_up(size: int, sizes: tuple[int, ...]) -> int:
    return next(each for each in sizes if each >= size)


def _related_groups(x: Values, columns: np.ndarray, n_groups: int) -> list[np.ndarray]:
    """Each group is a column and those that go most closely with it, by the signs about their medians."""
    signs = np.sign(np.nan_to_num(x[:, columns] - np.nanmedian(x[:, columns], 0))).astype(np.float32)
    left, groups = np.arange(len(columns)), list[np.ndarray]()
    for size in map(len, np.array_split(left, n_groups)):
        order = np.argsort(-np.abs(signs[:, left[0]] @ signs[:, left]), kind="stable") if size else left
        groups, left = [*groups, columns[np.sort(left[order[:size]])]], np.sort(left[order[size:]])
    return groups


def _alone(model: CleanerModel, index: int, slots: Any = slice(None)) -> CleanerModel:
    """With one member's vote only, and only those slots."""
    membership = model.membership & (np.arange(len(model.membership)) == index)[:, None]
    kept = take((model.params, model.freedom, model.counts), slots)
    return model._replace(membership=membership[:, slots], params=kept[0], freedom=kept[1], counts=kept[2])


def _lightened(part: Part, unseen: Values) -> Part:
    """The smallest member that predicts unseen numbers as well as the whole ensemble does, if there is one."""
    whole, numeric = part.verdict(unseen), part.model.survey.numeric
    z = part.model.survey.working(part.pack(unseen, len(unseen)))
    right = (whole.log_odds[:, : len(numeric)] < 0) & numeric & np.isfinite(z)

    def misses(verdict: Verdict) -> np.ndarray:
        return np.where(right, np.abs(z - verdict.centre), 0).sum(0)[numeric]

    for index in range(len(part.model.membership) - 1):
        ratios = misses(part._replace(model=_alone(part.model, index)).verdict(unseen)) / (misses(whole) + 1e-9)
        if ratios.mean() <= _AS_WELL[0] and ratios.max() <= _AS_WELL[1]:
            # The first slot stays, since the reasons are read from it.
            return part._replace(
                model=_alone(part.model, index, np.union1d(0, np.flatnonzero(part.model.membership[index])))
            )
    return part


def fit_parts(
    key: np.ndarray,
    x: Values,
    weights: np.ndarray | None,
    roles: list[Role],
    options: CleanerOptions,
    dtype: np.dtype,
    verbose: bool,
) -> list[Part]:
    numeric, categorical = (np.flatnonzero([role.use == use for role in roles]) for use in ("numeric", "categorical"))
    weights = np.ones(len(x)) if weights is None else weights
    rows = np.flatnonzero((weights > 0) & ~np.isnan(x)[:, np.append(numeric, categorical)].all(1))
    drawn = np.random.default_rng(key).choice(rows, min(len(rows), MOST_ROWS + CHUNK), replace=False)
    unseen, rows = x[drawn[MOST_ROWS:]] if len(rows) > _LONG_TABLE else None, np.sort(drawn[:MOST_ROWS])
    x, weights = x[rows], weights[rows]
    n_parts = max(-(-len(numeric) // MOST_NUMERIC), -(-len(categorical) // MOST_CATEGORICAL))
    if not n_parts:
        return []
    length, parts = _rounded_up(len(x), _ROW_SIZES), []
    groups = _related_groups(x, numeric, n_parts) if n_parts > 1 else [numeric]
    for numbers, labels in zip(groups, np.array_split(categorical, n_parts), strict=True):
        p, c = _rounded_up(len(numbers), _NUMERIC_SIZES), _rounded_up(len(labels), _CATEGORICAL_SIZES)
        columns = np.concatenate([inputs.pad_rows(numbers, p, -1), inputs.pad_rows(labels, c, -1)])
        kinds = np.where(columns < 0, IGNORED, np.where(np.arange(p + c) < p, NUMERIC, CATEGORICAL)).astype(np.int32)
        n_levels = max([2, *(len(np.unique(x[:, j])) for j in labels)])
        learner = Learner(slots_for(len(x), len(numbers)), p, MOST_LEVELS if n_levels > 8 else 8 if c else 2)
        data = Data(_pack(x, columns, length, dtype), inputs.pad_rows(weights, length, 0).astype(dtype))  # type: ignore[arg-type]
        with workers(1) as submit:
            # Both programs compile at once.
            blank = learner.blank_model(length, p + c, dtype), np.empty((CHUNK, p + c), dtype), np.empty(CHUNK, bool)
            ready = submit(judge_chunk.program, *blank)
            model = jax.device_get(run(Job(learner, key, data, options._replace(kinds=kinds)), progress=verbose))
            ready.result()
        if not all(np.isfinite(a).all() for a in model.params):
            raise ValueError(
                "The fit failed: its estimates were not finite. Use dtype='float64', or rescale the columns."
            )
        part = Part(columns, model)
        parts.append(part if unseen is None or len(labels) else _lightened(part, unseen))
    return parts
