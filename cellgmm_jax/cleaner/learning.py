"""Fit the ensemble by a few iterations of EM. Nothing needs to converge.

All the mixtures share one mask and one error rate e. In each iteration

1. every row is conditioned on its kept cells, by the matrix products of `core/products.py`;
2. it flips the one flag that gains most, by the ensemble's density and the cost of a flag in `core/errors.py`;
3. each mixture takes an EM step, and e becomes the cells' mean probability of being wrong.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.loops import repeat
from cellgmm_jax.backend.reductions import add_up, count, diagonals
from cellgmm_jax.backend.trees import T
from cellgmm_jax.cleaner import ensemble, levels
from cellgmm_jax.cleaner.arrays import safe_log
from cellgmm_jax.cleaner.ensemble import Ensemble, to_components, within_mixture
from cellgmm_jax.cleaner.training import SLOTS, Task, Training
from cellgmm_jax.core import errors, products
from cellgmm_jax.core.components import Components, prepare
from cellgmm_jax.core.expectation import Moments, gather_moments, no_moments
from cellgmm_jax.core.flagging import best_flip
from cellgmm_jax.core.tails import FIRST_FREEDOM, FREEDOMS
from cellgmm_jax.core.types import Data, Params, Scalar, Table
from cellgmm_jax.core.updates import recentred
from cellgmm_jax.engine.method import Iterate, Method, Options, Problem, Run, Step, fresh
from cellgmm_jax.starts.kmedians import draw_rows
from cellgmm_jax.starts.scales import working_units

_BLOCK_ON_CPU, _BLOCK_ON_ACCELERATOR = 128, 2048  # rows
_RIDGE = 2e-4  # as a share of each variance; it keeps the covariances invertible in single precision


class Setup(NamedTuple):
    task: Task
    seeds: Float[Array, "G"]  # uniform, to draw each component's first centre
    training: Training | None = None  # kept by a method that goes on to judge the rows


class _Rows(NamedTuple):
    z: Float[Array, "p n"]
    weights: Float[Array, "n"]
    has_level: Bool[Array, "L n"]


class _Cleaning(NamedTuple):
    kept: Bool[Array, "p n"]
    cleaned: Float[Array, "p n"]  # with the ensemble's expectations in the other cells


class _Sums(NamedTuple):
    moments: Moments
    level_counts: Float[Array, "G L"]
    n_wrong: Scalar  # expected
    n_cells: Scalar


class Carry(NamedTuple):
    cleaning: _Cleaning
    freedom: Float[Array, "G"]
    level_counts: Float[Array, "G L"]
    error_rate: Scalar


class Learned(NamedTuple):
    ensemble: Ensemble
    level_counts: Float[Array, "G L"]
    error_rate: Scalar
    cleaned: Float[Array, "p n"]


def block_size(n: int) -> int:
    return min(n, _BLOCK_ON_ACCELERATOR if paths.on_accelerator() else _BLOCK_ON_CPU)


def _over_blocks(
    visit: Callable[[_Rows, _Cleaning], tuple[_Cleaning, _Sums]], rows: _Rows, cleaning: _Cleaning, zeros: _Sums
) -> tuple[_Cleaning, _Sums]:
    """As far as the last row with a weight, so that padding takes no time."""
    n, n_used = len(rows.weights), count(rows.weights > 0, 0)
    size = block_size(n)

    def one_block(index: Array, state: tuple[_Cleaning, _Sums]) -> tuple[_Cleaning, _Sums]:
        first = jnp.minimum(index * size, n - size)
        block, before = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, size, -1), (rows, state[0]))
        is_new = first + jnp.arange(size) >= index * size  # the last block may overlap the one before
        after, sums = visit(block._replace(weights=block.weights * is_new), before)

        def store(whole: Array, new: Array, old: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(whole, jnp.where(is_new, new, old), first, -1)

        return jax.tree.map(store, state[0], after, before), jax.tree.map(jnp.add, state[1], sums)

    return repeat(one_block, (cleaning, zeros), lambda index, _: index * size < n_used)


def flip_and_expect(
    task: Task, components: Components, log_levels: Array, error_rate: Scalar, rows: _Rows, cleaning: _Cleaning
) -> tuple[_Cleaning, _Sums]:
    """Steps 1 and 2, and the sums for step 3. `log_levels` is log P(level | component)."""
    observed = ~jnp.isnan(rows.z) & (task.numeric & ~task.trusted)[:, None]
    z = jnp.where(jnp.isnan(rows.z), 0, rows.z)
    dropped, has_level = 1 - cleaning.kept.astype(z.dtype), rows.has_level.astype(z.dtype)
    conditional = products.condition(components, z, products.Masks(dropped=dropped, filled=cleaning.cleaned))
    conditional = ensemble.without_padding(components, conditional, task.numeric)
    log_r = ensemble.log_responsibilities(task.ownership, conditional.log_joint + log_levels @ has_level)
    surprise = ensemble.leave_each_cell_out(task.ownership, components, cleaning.kept, conditional, log_r).surprise
    log_odds = surprise - errors.flag_cost(errors.densities(task.profile, z.T), ensemble.error_rates(error_rate)).T
    kept = cleaning.kept ^ best_flip(log_odds, observed, cleaning.kept)

    votes = to_components(task.ownership, ensemble.votes(task.ownership))[:, None] * jnp.exp(log_r)
    expected = add_up(votes[:, None] * (components.means + conditional.completed * components.unit), 0)
    weights = jnp.exp(log_r) * rows.weights
    # A cell that has just been flagged already counts as wrong, or the mixtures would learn it once more.
    moments = products.soft_moments(
        components, conditional, dropped, 1 - kept.astype(z.dtype), weights, jnp.zeros_like(rows.weights)
    )
    return _Cleaning(kept=kept, cleaned=jnp.where(kept, z, expected)), _Sums(
        moments=moments,
        level_counts=weights @ has_level.T,
        n_wrong=add_up(jnp.where(observed, jax.nn.sigmoid(log_odds), 0), 0) @ rows.weights,
        n_cells=add_up(observed.astype(z.dtype), 0) @ rows.weights,
    )


def update(task: Task, params: Params, moments: Moments, is_pooled: Bool[Array, ""]) -> Ensemble:
    """The M-step. With S_g a component's scatter, n_g its rows, and W = sum S_g / sum n_g over its mixture,

        covariance_g = (1 - b) S_g / n_g + b W + the variance of the rounding,    b = k / (n_g + k),  k = `pooling` p

    While it `is_pooled`, b is 1. In a short table W's correlations are multiplied by n^d / (n^d + p^d), for
    d = `short_table_power`. Each mixture takes the likeliest of a few degrees of freedom.
    """
    (shift, scatter), counts, ownership, numeric = recentred(moments), moments.counts, task.ownership, task.numeric
    identity, p = jnp.eye(len(numeric), dtype=counts.dtype), jnp.maximum(numeric.sum(dtype=counts.dtype), 1)
    n, rows = (a[:, None, None] for a in (jnp.maximum(within_mixture(ownership, counts), 1), jnp.maximum(counts, 1e-9)))
    damping = 1 / (1 + (p / n) ** task.settings.short_table_power)
    pooled = within_mixture(ownership, scatter) / n * (identity + damping * (1 - identity))
    borrowed = jnp.where(is_pooled, 1, 1 - rows / (rows + task.settings.pooling * p))
    covariances = (1 - borrowed) * scatter / rows + borrowed * pooled
    covariances = jnp.where(numeric[:, None] & numeric, (covariances + covariances.mT) / 2, 0)
    floor = jnp.where(numeric, task.rounding + _RIDGE * diagonals(covariances) + 1e-5, 1)  # padding stays independent

    scores = within_mixture(ownership, jnp.asarray(moments.freedom_scores))
    largest = to_components(ownership, ensemble.mixture_peaks(ownership, counts))
    sizes = jnp.where(ownership.any(0) & (counts >= jnp.minimum(task.settings.fewest_rows, largest)), counts + 1, 0)
    return Ensemble(
        ownership=ownership,
        params=Params(
            weights=sizes / jnp.maximum(within_mixture(ownership, sizes), 1),
            means=params.means + shift,
            covariances=covariances + floor[..., None] * identity,
        ),
        freedom=jnp.asarray(FREEDOMS, counts.dtype)[scores.argmax(1)],
    )


class EnsembleMethod(Method[Options, Setup, Carry]):
    """The iterations. A subclass says where the rows come from, and what is made of the result."""

    def for_kernel(self, arrays: T) -> T:
        """In the precision of steps 1 and 2. The rows' weights, and so all sums over rows, keep the fit's own."""
        return arrays

    def pose(self, key: PRNGKeyArray, data: Data, task: Task, options: Options) -> Problem[Options, Setup]:
        ones, weights = jnp.ones_like(data.x[0]), jnp.asarray(data.weights)
        return Problem(
            table=Table(x=data.x, present=weights > 0, min_kept=jnp.zeros(len(ones), jnp.int32), weights=weights),
            units=working_units(jnp.zeros_like(ones), ones),
            valid=(weights > 0).any(),
            options=options,
            setup=Setup(task=task, seeds=jax.random.uniform(key, (SLOTS,), jnp.float32)),
        )

    def blank(self, problem: Problem[Options, Setup]) -> Iterate[Carry]:
        """Each component begins as a ball of one spread around one row, with that row's labels."""
        table, task, dtype = problem.table, problem.setup.task, problem.table.x.dtype
        kept = jnp.abs(table.x) < jnp.where(task.trusted, jnp.inf, task.settings.first_cutoff)
        cleaned, owned = jnp.where(kept, table.x, 0), task.ownership.astype(dtype)
        # A mixture's centres come from equal strata of the sorted rows, so that they are spread out.
        weights = to_components(task.ownership, 1 / jnp.maximum(owned.sum(1), 1))
        strata = (owned * (jnp.cumsum(owned, 1) - 1)).sum(0)
        centres = draw_rows((strata + problem.setup.seeds) * weights, table.row_weights)
        ball = jnp.eye(len(task.numeric), dtype=dtype)
        carry = Carry(
            cleaning=_Cleaning(kept=kept.T, cleaned=self.for_kernel(cleaned.T)),
            freedom=jnp.full(SLOTS, FIRST_FREEDOM, dtype),
            level_counts=task.has_level[:, centres].T.astype(dtype),
            error_rate=jnp.asarray(
                task.settings.first_error_rate if task.error_rate is None else task.error_rate, dtype
            ),
        )
        params = Params(weights=weights, means=cleaned[centres], covariances=jnp.tile(ball, (SLOTS, 1, 1)))
        return fresh(params, jnp.zeros(0, bool), carry)

    def max_iter(self, problem: Problem[Options, Setup], stage: Array) -> Array:
        return jnp.asarray(problem.setup.task.settings.iterations)

    def step(self, problem: Problem[Options, Setup], state: Iterate[Carry], stage: Array) -> Step[Carry]:
        table, task, carry = problem.table, problem.setup.task, state.carry
        components = prepare(state.params, carry.freedom)
        totals = carry.level_counts @ (task.level_columns[:, None] == task.level_columns).astype(table.x.dtype)
        log_levels = safe_log(levels.smoothed(carry.level_counts, totals, task.frequencies, task.settings))
        rows = _Rows(z=self.for_kernel(table.x.T), weights=table.row_weights, has_level=task.has_level)
        visit = functools.partial(flip_and_expect, *self.for_kernel((task, components, log_levels, carry.error_rate)))
        zero = jnp.zeros_like(carry.error_rate)
        zeros = _Sums(moments=no_moments(components), level_counts=jnp.zeros_like(totals), n_wrong=zero, n_cells=zero)
        cleaning, sums = _over_blocks(visit, rows, carry.cleaning, zeros)

        is_early = state.n_iter < task.settings.pooled_iterations
        updated = update(task, state.params, gather_moments(table, components, sums.moments), is_early)
        estimate = jnp.clip(sums.n_wrong / jnp.maximum(sums.n_cells, 1), errors.LEAST_RATE, errors.MOST_RATE)
        rate = estimate if task.error_rate is None else carry.error_rate
        return Step(
            params=updated.params,
            reliable=state.reliable,
            carry=Carry(cleaning=cleaning, freedom=updated.freedom, level_counts=sums.level_counts, error_rate=rate),
            objective=rate,  # the mixtures have no one objective
            counts=jnp.ones(SLOTS),  # a component that empties is dropped, and is no failure
            converged=jnp.bool_(False),
        )

    def learned(self, problem: Problem[Options, Setup], run: Run[Carry]) -> Learned:
        state, carry = run.current, run.current.carry
        return Learned(
            ensemble=Ensemble(ownership=problem.setup.task.ownership, params=state.params, freedom=carry.freedom),
            level_counts=carry.level_counts,
            error_rate=carry.error_rate,
            cleaned=carry.cleaning.cleaned,
        )


@dataclasses.dataclass(frozen=True)
class Learner(EnsembleMethod[Task]):
    """For the estimator, which prepares the rows and judges them in NumPy."""

    def for_kernel(self, arrays: T) -> T:
        """A sixth faster. `fit_cleaner` forgoes that, so that a mesh gives one device's result to more digits."""
        return products.in_single_precision(arrays)

    def cost(self, n: int, p: int) -> int:
        return n * p * SLOTS // 8

    def begin(self, key: PRNGKeyArray, data: Data, options: Task) -> Problem[Task, Setup]:
        return self.pose(key, data, options, options)

    def finish(self, problem: Problem[Task, Setup], data: Data, run: Run[Carry]) -> Learned:
        return self.learned(problem, run)
