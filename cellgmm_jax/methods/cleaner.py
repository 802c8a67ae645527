"""The cleaner: an ensemble of t mixtures on straightened columns, under the likelihood of errors.

1. Survey the columns: levels, codes for missing, a power for each, and the variance of its rounding.
2. Start every member by k-means on the rows as cleaned so far.
3. Iterate: each row flips at most one flag by the members' joint opinion, and each member takes an EM step.
4. Do 2 and 3 again. Nothing needs to converge.
5. Judge every row afresh, as a new one would be. `docs/cleaner.md` gives the reasons.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from cellgmm_jax.backend.order import sort_with
from cellgmm_jax.backend.reductions import add_up, count
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.sharding import Axis, automatic
from cellgmm_jax.core import categories, errors
from cellgmm_jax.core.components import Components, prepare
from cellgmm_jax.core.ensemble import (
    MEMBER_SIZES,
    Membership,
    component_votes,
    consult,
    ensemble_update,
    first_params,
    member_sizes,
)
from cellgmm_jax.core.expectation import Moments, gather_moments, no_moments, tile_moments
from cellgmm_jax.core.flagging import best_flip
from cellgmm_jax.core.implicit import without_derivative
from cellgmm_jax.core.kernel import Conditional
from cellgmm_jax.core.tiles import Rows, condition_rows
from cellgmm_jax.core.types import Cells, Columns, Data, Params, Scalar, Status, Table, unbudgeted
from cellgmm_jax.core.verdicts import first_mask
from cellgmm_jax.engine import options as check
from cellgmm_jax.engine.cleaning import CERTAIN, CHUNK, Cleaned, CleanerModel, judge_long
from cellgmm_jax.engine.driver import Job, run
from cellgmm_jax.engine.memory import fit_numbers
from cellgmm_jax.engine.method import Iterate, Method, Problem, Run, Step, fresh
from cellgmm_jax.engine.problem import has_sound_rows
from cellgmm_jax.starts.members import kmeans_shares
from cellgmm_jax.starts.power import Straightening
from cellgmm_jax.starts.scales import working_units
from cellgmm_jax.starts.subsample import subsample
from cellgmm_jax.starts.survey import AUTOMATIC, CATEGORICAL, IGNORED, NUMERIC, Survey, survey

MOST_ROWS = 8192  # that the ensemble learns from
MOST_LEVELS = 32
_ITERATIONS = 5, 8
_MOST_REFERENCES = 2048
_MOST_REPEATS = 5  # on average, that the weights may make of the distinct rows
_MOST_MISPLACED = 0.5
_NEWLY_FLAGGED = 0.1  # the weight of a row whose wrong cell is still in it


class CleanerOptions(NamedTuple):
    threshold: Scalar
    error_rate: Scalar | None  # None to estimate it
    power: Bool[Array, ""]
    kinds: Any = None  # one of `survey`'s kinds for each column


class _Setup(NamedTuple):
    survey: Survey
    weights: Float[Array, "n"]
    membership: Membership
    levels: categories.Levels
    overall: Float[Array, "c K"]
    informs: Bool[Array, "c"]
    profile: errors.Profile
    wrong: errors.Densities
    floor: Columns
    references: Int[Array, "references"]  # distinct rows; past the end for none
    seeds: Float[Array, "stages G"]


class _Carry(NamedTuple):
    freedom: Float[Array, "G"]
    counts: categories.Chances
    rates: errors.Rates
    completed: Cells


_Problem = Problem[CleanerOptions, _Setup]


def slots_for(n: int, p: int) -> int:
    """Room for the components of every member, in one of a few sizes."""
    return next(
        slots for slots in (10 if p > 16 else 0, 18, 34) if slots >= member_sizes(np.array(n), np.array(p)).sum()
    )


def _fingerprints(a: Float[Array, "n d"]) -> Float[Array, "n"]:
    return add_up(jnp.where(jnp.isnan(a), np.e, a) * np.sin(1.0 + np.arange(a.shape[1]) ** 2).astype(a.dtype), 1)


@dataclasses.dataclass(frozen=True)
class _Ensemble(Method[CleanerOptions, _Setup, _Carry, Any]):
    slots: int
    n_numeric: int  # the leading columns, which may hold numbers
    n_levels: int
    axis: Axis = None

    @property
    def n_stages(self) -> int:
        return len(_ITERATIONS)

    def max_iter(self, problem: _Problem, stage: Array) -> Array:
        return jnp.array(_ITERATIONS)[stage]

    def cost(self, n: int, p: int) -> int:
        return min(n, MOST_ROWS) * self.slots * self.n_numeric**2 // 16

    def numbers_held(self, n: int, p: int) -> int:
        surveyed = min(n, MOST_ROWS) * (p * (12 + 3 * self.n_levels) + self.slots * (len(MEMBER_SIZES) + 4))
        judged = min(n, CHUNK) * (min(n, _MOST_REFERENCES) + self.slots * p)
        return fit_numbers(n, self.n_numeric, self.slots, surveyed + (p * self.n_levels) ** 2, judged)

    def begin(self, key: PRNGKeyArray, data: Data, options: CleanerOptions) -> _Problem:
        p, dtype = self.n_numeric, data.x.dtype
        uniforms = jax.random.uniform(key, (self.n_stages * 64 + MOST_ROWS,), jnp.float32)
        pilot = subsample(uniforms[-MOST_ROWS:], unbudgeted(data.x, self.axis, data.weights)).table
        x, weights = pilot.x, jnp.where(pilot.present, 1 if pilot.weights is None else pilot.weights, 0).astype(dtype)
        found = survey(x, weights, options.kinds, p, self.n_levels, options.power)
        z, levels = found.working(x), found.levels(x).astype(dtype)

        # Rows go in an order of their own, so that neither their given order nor splitting a weight changes a draw.
        prints = _fingerprints(jnp.concatenate([z, levels.reshape(len(x), -1)], 1))
        prints, order = sort_with(jnp.where(weights > 0, prints, jnp.nan), jnp.arange(len(x), dtype=jnp.int32))
        z, levels, weights = z[order], levels[order], weights[order]
        is_new = (jnp.diff(prints, prepend=-jnp.inf) > 0) & (weights > 0)
        n_distinct, n_numeric = count(is_new, 0), count(found.numeric, 0)
        n_rows = jnp.where(n_numeric > 0, n_distinct, weights.sum())
        weights *= jnp.minimum(1, _MOST_REPEATS * n_rows / weights.sum())
        wanted = jnp.arange(n_references := min(len(x), _MOST_REFERENCES), dtype=jnp.int32)
        wanted = jnp.where(n_distinct > n_references, wanted * n_distinct // n_references, wanted)
        references = jnp.searchsorted(jnp.cumsum(is_new, dtype=jnp.int32), wanted + 1)

        sizes = member_sizes(n_rows, n_numeric)
        sizes = jnp.where(sizes.sum() > self.slots, jnp.maximum(sizes * (self.slots - 3) // sizes.sum(), 1), sizes)
        ends, slot = jnp.cumsum(sizes)[:, None], jnp.arange(self.slots)
        profile = errors.own_profile(z, weights)
        setup = _Setup(
            survey=found,
            weights=weights,
            membership=(slot < ends) & (slot >= ends - sizes[:, None]),
            levels=levels,
            overall=categories.frequencies(levels, weights),
            informs=categories.informative(levels, z, weights),
            profile=profile,
            wrong=errors.densities(profile, z),
            floor=found.rounding + max(1e-5, 2e3 * float(jnp.finfo(dtype).eps)),
            references=references,
            seeds=uniforms[:-MOST_ROWS].reshape(self.n_stages, -1)[:, : self.slots],
        )
        valid = (n_distinct > 0) & check.in_range(options) & has_sound_rows(data, 1, self.axis)
        units = working_units(jnp.zeros(p, dtype), jnp.ones(p, dtype))
        return Problem(Table(z, weights > 0, jnp.zeros(p, jnp.int32), None, weights), units, valid, options, setup)

    def blank(self, problem: _Problem) -> Iterate[_Carry]:
        z, g, p, rate = problem.table.x, self.slots, self.n_numeric, problem.options.error_rate
        reliable, zeros = first_mask(problem.table), jnp.zeros((g, p, p), z.dtype)
        counts = jnp.zeros((g, *problem.setup.overall.shape), z.dtype)
        rates = jnp.full(2, 0.01 if rate is None else rate / 2, z.dtype)
        carry = _Carry(jnp.full(g, 8, z.dtype), counts, rates, jnp.where(reliable, z, 0))
        return fresh(Params(zeros[:, 0, 0], zeros[:, 0], zeros), reliable, carry)

    def enter(self, problem: _Problem, run: Run[_Carry]) -> Iterate[_Carry]:
        setup, weights, carry = problem.setup, problem.setup.weights, run.current.carry
        rows, labels = jnp.clip(carry.completed, -5, 5), setup.levels * setup.informs[:, None]
        features = jnp.concatenate([rows, labels.reshape(len(rows), -1)], 1)
        shares = kmeans_shares(setup.seeds[run.stage], features, weights, setup.membership) * weights
        params = first_params(setup.membership, rows, weights, shares, setup.floor, setup.survey.numeric)
        counts = categories.level_counts(setup.levels, shares, setup.informs)
        return fresh(params, run.current.reliable, carry._replace(counts=counts))

    def step(self, problem: _Problem, state: Iterate[_Carry], stage: Array) -> Step[_Carry]:
        table, setup, carry, numeric = problem.table, problem.setup, state.carry, problem.setup.survey.numeric
        votes = component_votes(setup.membership)[:, None]

        def read(components: Components, rows: Rows, conditional: Conditional) -> tuple[tuple, Moments]:
            log_prior, penalty = rows.extras
            opinions = consult(setup.membership, components, rows, conditional, log_prior)
            flip = best_flip(opinions.surprise - penalty, rows.observed & numeric[:, None], rows.reliable)
            shares = opinions.shares * rows.weight * jnp.where((flip & rows.reliable).any(0), _NEWLY_FLAGGED, 1)
            by_component = components.means + conditional.completed * components.unit
            completed = add_up((votes * opinions.shares)[:, None] * by_component, 0)
            moments = tile_moments(components, conditional, shares, jnp.zeros_like(rows.weight))
            return (rows.reliable ^ flip, opinions.surprise, shares, completed), moments

        components, log_prior = (
            prepare(state.params, carry.freedom),
            categories.level_prior(setup.levels, categories.level_chances(carry.counts, setup.overall)),
        )
        extras = log_prior, errors.flag_cost(setup.wrong, carry.rates)
        outputs = state.reliable, jnp.zeros_like(table.x, jnp.float32), jnp.zeros_like(log_prior), carry.completed
        (reliable, surprise, shares, completed), moments = condition_rows(
            read, components, table, state.reliable, extras, outputs, no_moments(components), padding=count(~numeric, 0)
        )
        moments = gather_moments(table, components, moments)
        params, freedom = ensemble_update(setup.membership, state.params, moments, setup.floor, numeric)
        rates, numbers = carry.rates, table.replace(x=jnp.where(numeric, table.x, jnp.nan))
        if problem.options.error_rate is None:
            rates = errors.revised_rates(numbers, setup.wrong, surprise, rates, 2, _MOST_MISPLACED)
        carry = _Carry(freedom, categories.level_counts(setup.levels, shares.T, setup.informs), rates, completed)
        # There is no one objective, and a component that empties is dropped and not a failure.
        return Step(params, reliable, carry, rates.sum(), jnp.ones_like(freedom), jnp.bool_(False))

    def finish(self, problem: _Problem, data: Data, run: Run[_Carry]) -> Any:
        setup, carry = problem.setup, run.current.carry
        references = jnp.stack([problem.table.x, carry.completed]).at[:, setup.references].get(mode="fill")
        return CleanerModel(
            setup.survey,
            setup.membership,
            run.current.params,
            carry.freedom,
            carry.counts,
            setup.overall,
            setup.profile,
            carry.rates,
            references,
        )


@dataclasses.dataclass(frozen=True)
class Learner(_Ensemble):
    """Steps 1 to 4, for an estimator that judges its rows in chunks."""

    def blank_model(self, n: int, c: int, dtype: np.dtype) -> CleanerModel:
        """Zeros in the shapes of its result, so that the code that takes one can be compiled meanwhile."""
        g, p, k = self.slots, self.n_numeric, self.n_levels

        def zeros(*shape: int, dtype: Any = dtype) -> Any:
            return np.zeros(shape, dtype)

        flags, straight = zeros(p, dtype=bool), Straightening(*[zeros(p)] * len(Straightening._fields))
        found = Survey(
            flags, flags, zeros(c, dtype=bool), zeros(c, k), zeros(2, c), straight, zeros(p), zeros(p), zeros(2, p)
        )
        params, membership = Params(zeros(g), zeros(g, p), zeros(g, p, p)), zeros(len(MEMBER_SIZES), g, dtype=bool)
        references = zeros(2, min(n, _MOST_REFERENCES), p)
        return CleanerModel(
            found,
            membership,
            params,
            zeros(g),
            zeros(g, c, k),
            zeros(c, k),
            zeros(p, errors.KNOTS),
            zeros(2),
            references,
        )


@dataclasses.dataclass(frozen=True)
class _Cleaner(_Ensemble):
    result_type = Cleaned

    def cost(self, n: int, p: int) -> int:
        return super().cost(n, p) + n * self.slots * p // 4

    def finish(self, problem: _Problem, data: Data, run: Run[_Carry]) -> Cleaned:
        model, x = super().finish(problem, data, run), data.x
        verdict = judge_long(model, x)
        probability = jnp.where(verdict.log_odds > -CERTAIN, jax.nn.sigmoid(verdict.log_odds), 0)
        flagged = probability > problem.options.threshold
        status = jnp.where(run.current.status == Status.ITERATION_LIMIT, Status.CONVERGED, run.current.status)
        return Cleaned(
            log_odds=verdict.log_odds,
            probability=probability,
            flagged=flagged,
            predictions=verdict.expected,
            low=verdict.low,
            high=verdict.high,
            imputed=jnp.where(flagged | jnp.isnan(x), verdict.expected, x),
            unusual=verdict.unusual,
            error_rate=model.rates.sum(),
            status=jnp.where(problem.valid, status, Status.INVALID_INPUT).astype(jnp.int32),
        )


def cleaner_options(threshold: Any, error_rate: Any, power: Any, dtype: Any) -> CleanerOptions:
    rate = check.optional("error_rate", error_rate, dtype)
    return CleanerOptions(check.number("threshold", threshold, dtype), rate, check.switch("power", power))


def _marked(name: str, positions: Any, p: int) -> Bool[np.ndarray, "p"]:
    given = np.asarray(positions)
    if given.ndim != 1 or (given.size and (given.dtype.kind not in "iu" or given.min() < 0 or given.max() >= p)):
        raise ValueError(f"{name} must be a list of column positions, from 0 to {p - 1}; got {positions!r}.")
    return np.isin(np.arange(p), given)


@with_standard_settings
def fit_cleaner(
    key: PRNGKeyArray,
    x: Float[ArrayLike, "n p"],
    *,
    threshold: ArrayLike = 0.5,
    error_rate: ArrayLike | None = None,
    columns: Sequence[int] | None = None,
    categorical: Sequence[int] | str | None = "auto",
    power: bool = True,
    sample_weight: Float[ArrayLike, "n"] | None = None,
    mesh: Mesh | None = None,
) -> Cleaned:
    """Give every cell of `x` a probability of being wrong, an expected value and a 95% interval.

    Works under `jit`, `vmap` and `fit_batch`, in the dtype of `x`. Asking for its derivative raises.

    Args:
        key: A JAX random key, for the starts.
        x: The table, rows by columns; NaN is missing.
        threshold: A cell is flagged, and replaced in `imputed`, if its probability is above this.
        error_rate: The share of cells that are wrong. By default it is estimated.
        columns: The positions of the columns to model; by default all.
        categorical: The positions of the columns whose numbers are labels. `"auto"` takes those with at most 5 values.
        power: Whether to straighten skewed columns.
        sample_weight: How many times each row counts.
        mesh: Spread the rows over the devices of this mesh.
    """
    table, mesh = check.as_table(x), automatic(mesh)
    n, p = table.shape
    check.check_width(p)
    is_automatic = isinstance(categorical, str) and categorical == "auto"
    labels = _marked("categorical, if not 'auto',", [] if is_automatic or categorical is None else categorical, p)
    kinds = np.where(labels, CATEGORICAL, AUTOMATIC if is_automatic else NUMERIC)
    kinds = kinds if columns is None else np.where(_marked("columns", columns, p), kinds, IGNORED)
    options = cleaner_options(threshold, error_rate, power, table.dtype)._replace(kinds=kinds.astype(np.int32))
    method = _Cleaner(slots_for(n, p), p, MOST_LEVELS if labels.any() else 8, None if mesh is None else mesh.axis_names)
    data, options = without_derivative("fit_cleaner", (check.as_data(table, sample_weight), options))
    return run(Job(method, check.as_key(key), data, options, mesh))
