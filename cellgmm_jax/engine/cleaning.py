"""A fitted cleaner, and its verdict on raw rows."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.compiling import compiled
from cellgmm_jax.backend.reductions import add_up, count, first_maximum, stored
from cellgmm_jax.core import categories, doubts, errors
from cellgmm_jax.core.components import prepare
from cellgmm_jax.core.ensemble import Membership
from cellgmm_jax.core.types import ByRows, Cells, Mask, Params, Responsibilities, Scalar, Table
from cellgmm_jax.core.verdicts import Case, predict, weigh
from cellgmm_jax.starts.survey import Survey

CERTAIN = 50.0  # the log-odds of a code for missing or an infinite cell, and minus those of a cell that is not judged
CHUNK = 1024
_INTERVAL, _TAIL = 1.96, 0.025
_GROUP_ODDS = 3.0  # a row is reported if company saves a cell that had these log-odds


class CleanerModel(NamedTuple):
    """Parameters are in the working units of `survey`."""

    survey: Survey
    membership: Membership
    params: Params
    freedom: Float[Array, "G"]
    counts: categories.Chances  # of each level in each component
    overall: Float[Array, "c K"]  # the frequency of each level
    profile: errors.Profile
    rates: errors.Rates
    references: Float[Array, "2 references p"]  # distinct training rows, as given and as cleaned

    @property
    def chances(self) -> categories.Chances:
        return categories.level_chances(self.counts, self.overall)


class Verdict(NamedTuple):
    log_odds: Cells
    expected: Cells
    low: Cells
    high: Cells
    unusual: Bool[Array, "n"]
    residuals: Cells
    centre: Cells  # of each numeric cell's prediction; this and the next two are in working units
    sd: Cells
    wrong_density: Cells
    shares: Responsibilities


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cleaned(ByRows):
    """The result of `fit_cleaner`, in the data's own units. `docs/reference.md` describes each field."""

    ROW_FIELDS = "log_odds", "probability", "flagged", "predictions", "low", "high", "imputed", "unusual"

    log_odds: Cells
    probability: Cells
    flagged: Mask
    predictions: Cells
    low: Cells
    high: Cells
    imputed: Cells
    unusual: Bool[Array, "n"]
    error_rate: Scalar
    status: Int[Array, ""]


def _likely_levels(values: Float[Array, "c K"], chances: categories.Levels) -> Float[Array, "3 n c"]:
    """The likeliest, and the lowest and highest that are plausible."""
    plausible = chances >= _TAIL
    likeliest = add_up(jnp.where(first_maximum(chances.mT).mT, values, 0), 2)
    low, high = jnp.where(plausible, values, jnp.inf).min(2), jnp.where(plausible, values, -jnp.inf).max(2)
    return jnp.stack([likeliest, low, high])


def _with_common_value(numbers: Float[Array, "3 n p"], common: Array, chance: Cells) -> Float[Array, "3 n p"]:
    """In a swamped column a cell has the common value by that chance, and is otherwise a number."""
    bounds = jnp.stack([jnp.minimum(common, numbers[1]), jnp.maximum(common, numbers[2])])
    bounds = jnp.where(chance > 1 - _TAIL, common, jnp.where(chance > _TAIL, bounds, numbers[1:]))
    return jnp.concatenate([jnp.where(chance > 0.5, common, numbers[:1]), bounds])


def judge_rows(model: CleanerModel, x: Cells, present: Bool[Array, "n"]) -> Verdict:
    survey, p = model.survey, len(model.survey.numeric)
    z, levels = survey.working(x), survey.levels(x).astype(x.dtype)
    penalty = errors.flag_cost(errors.densities(model.profile, z), model.rates).astype(jnp.float32)
    table, components = Table(z, present, jnp.zeros(p, jnp.int32)), prepare(model.params, model.freedom)
    case = Case(
        table, survey.numeric, model.membership, components, categories.level_prior(levels, model.chances), penalty
    )

    log_odds, observed = weigh(case), ~jnp.isnan(z) & survey.numeric
    reliable = ~jnp.isnan(z) & (log_odds <= 0)
    centre, sd, shares = predict(case, reliable)
    gap, wrong_density = z - centre, jnp.exp(-penalty) / model.rates.sum()
    company = doubts.company_density(z, reliable, gap, model.references)
    whole_row = doubts.log_odds_unusual(log_odds > 0, observed, model.rates.sum())
    in_group = count((company > 0) & (log_odds > _GROUP_ODDS), 1) > 0
    log_odds = doubts.tempered(log_odds, gap, doubts.oddity_density(gap, sd) + company, wrong_density)
    log_odds = jnp.where(observed, log_odds, -CERTAIN)

    chances, label_odds = categories.judge_levels(
        model.membership, model.params.weights, model.counts, model.overall, shares, levels
    )
    offsets = _INTERVAL * jnp.array([0, -1, 1], x.dtype)[:, None, None]
    numbers = stored(survey.holdable(stored(survey.straightening.back(centre + offsets * sd))))
    numbers = _with_common_value(numbers, survey.values[:p, 0], jnp.where(survey.swamped, chances[:, :p, 0], 0))
    log_odds = jnp.where(survey.swamped, jnp.logaddexp(log_odds, label_odds[:, :p]), log_odds)

    def widened(a: Array) -> Array:
        return jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, x.shape[1] - p)])

    numeric = widened(survey.numeric)
    modelled = numeric | survey.categorical
    log_odds = doubts.unless(jnp.where(numeric, widened(log_odds), label_odds), whole_row[:, None])
    log_odds = jnp.where(survey.is_code(x) | jnp.isinf(x), CERTAIN, jnp.clip(log_odds, 1 - CERTAIN, CERTAIN))
    log_odds = jnp.where(modelled & ~jnp.isnan(x), log_odds, -CERTAIN).astype(x.dtype)
    untouched = jnp.where(jnp.isnan(x), survey.values[:, 0], x)
    expected, low, high = jnp.where(
        numeric, widened(numbers), jnp.where(survey.categorical, _likely_levels(survey.values, chances), untouched)
    )
    residuals = jnp.where(observed, gap / sd, jnp.nan)
    return Verdict(
        log_odds, expected, low, high, (whole_row > 0) | in_group, residuals, centre, sd, wrong_density, shares
    )


judge_chunk = compiled()(judge_rows)


@paths.by_device
def judge_long(model: CleanerModel, x: Cells) -> Verdict:
    """Any number of rows, a chunk at a time."""
    n, size = len(x), min(len(x), CHUNK)
    rows = jnp.pad(x, ((0, -n % size), (0, 0)), constant_values=jnp.nan).reshape(-1, size, x.shape[1])
    present = (jnp.arange(len(rows) * size) < n).reshape(-1, size)
    chunks = lax.map(lambda chunk: judge_rows(model, *chunk), (rows, present))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:n], chunks)
