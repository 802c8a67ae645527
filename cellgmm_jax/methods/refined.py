"""What the two refined methods share: `learned`, the default, and `level`, for a numeric `alpha`.

Both maximise cellGMM's penalized likelihood (Zaccaria et al., equation 9) plus a prior that the covariances are alike,
and both compare their starts on a pilot, which is a sample of a long table's rows.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from cellgmm_jax.backend.sharding import Axis
from cellgmm_jax.backend.trees import choose
from cellgmm_jax.core.expectation import Moments
from cellgmm_jax.core.tails import FIRST_FREEDOM, FREEDOMS
from cellgmm_jax.core.types import Data, Params, Scalar, Table
from cellgmm_jax.engine.method import Problem
from cellgmm_jax.engine.problem import budgeted, default_share, pose
from cellgmm_jax.starts import kmedians
from cellgmm_jax.starts.scales import median_and_spread, working_units
from cellgmm_jax.starts.subsample import Pilot, pilot_size, subsample


class RefinedOptions(NamedTuple):
    n_components: ArrayLike
    alpha: Scalar | None  # None to learn the errors
    min_reliable: Scalar
    max_ratio: Scalar
    standardize: Bool[Array, ""]
    max_iter: Array
    tol: Scalar
    shrinkage: Scalar
    # Whether those two only stand in. These are traced, so that giving either compiles nothing.
    budget_follows_errors: Bool[Array, ""] | bool = False
    estimates_shrinkage: Bool[Array, ""] | bool = True
    start: Params | None = None
    degrees_of_freedom: Scalar | None = None
    sketch: Bool[Array, ""] | bool = False  # only as much of a default fit as compares numbers of components


def pose_robustly(data: Data, options: RefinedOptions, axis: Axis) -> Problem[RefinedOptions, Any]:
    """Columns centred by their medians and scaled by their median absolute deviations."""
    units = working_units(*median_and_spread(data.x, axis, data.weights), options.standardize)
    return pose(data, units, options.n_components, options, axis)


def draw_pilot(
    key: PRNGKeyArray, problem: Problem[RefinedOptions, Any], slots: int, n_starts: int
) -> tuple[Pilot, Float[Array, "G tries candidates"]]:
    """With the random numbers that seed the starts."""
    seeds, for_pilot = kmedians.draw_uniforms(key, slots, n_starts, pilot_size(len(problem.units.scale)))
    return subsample(for_pilot, problem.table), seeds


def with_budgets(
    problem: Problem[RefinedOptions, Any], error_rate: Scalar | None = None
) -> Problem[RefinedOptions, Any]:
    """For the table and for its setup's pilot. Only the default method has an `error_rate`."""

    def limited(table: Table) -> Table:
        share = problem.options.min_reliable
        if error_rate is not None:
            followed = default_share(error_rate, table.count(table.observed))
            share = jnp.where(problem.options.budget_follows_errors, followed, share)
        return budgeted(table, problem.units, share)

    pilot = problem.setup.pilot._replace(table=limited(problem.setup.pilot.table))
    return problem._replace(table=limited(problem.table), setup=problem.setup._replace(pilot=pilot))


def pilot_in_place(table: Table, pilot: Pilot, wanted: Array) -> Table:
    """If `wanted`, the table with only the pilot's rows taking part. One compiled loop then serves both."""
    if pilot.is_whole(table):
        return table
    in_pilot = jnp.zeros_like(table.present).at[pilot.places].set(True, mode="drop")
    present, min_kept = choose(wanted, (in_pilot, pilot.table.min_kept), (table.present, table.min_kept))
    return table.replace(present=present, min_kept=min_kept)


def first_freedom(options: RefinedOptions, is_estimated: bool) -> Scalar | None:
    return jnp.full_like(options.tol, FIRST_FREEDOM) if is_estimated else options.degrees_of_freedom


def likeliest_freedom(moments: Moments) -> Scalar:
    return jnp.asarray(FREEDOMS, moments.counts.dtype)[jnp.asarray(moments.freedom_scores).sum(0).argmax()]
