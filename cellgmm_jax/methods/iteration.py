"""The iteration that the three papers share: flag by columns, then update as if the flagged cells were missing.

While the flags change it is the papers' own. Once the mask has settled it is plain EM, which is slow when many cells
are left out, so its steps are then extrapolated. Every iteration still flags, and a change of the mask begins the
extrapolation afresh. So a fit can end only where the papers' iteration would stay.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.backend.loops import when
from cellgmm_jax.backend.trees import choose
from cellgmm_jax.core.acceleration import Trail, begin_trail, is_acceptable, next_estimate, observe
from cellgmm_jax.core.column_flagging import ColumnRule, Costs, Statistic, expect_with_gains, flag_columns
from cellgmm_jax.core.components import Components
from cellgmm_jax.core.convergence import scaled_tolerance
from cellgmm_jax.core.expectation import Moments, expect
from cellgmm_jax.core.types import Mask, Params, Responsibilities, Table
from cellgmm_jax.core.updates import Regularization, unbounded_update, within_bounds
from cellgmm_jax.engine.method import Iterate

# What a step may add to the log-likelihood of each 1,000 rows or fewer. Earlier leaps would often flag other cells than
# plain steps do, and so end at another of the paper's fixed points.
_SETTLED_GAIN = 0.05
PLAIN_STEPS = 25  # before a leap of cellMCD or RobGMM. Most of their fits end sooner, and so are the papers' exactly


class Expectation(NamedTuple):
    """What the flagging step and the E-step found."""

    reliable: Mask
    has_changed: Bool[Array, ""]  # the mask
    moments: Moments
    responsibilities: Responsibilities
    counts: Float[Array, "G"]  # of the components' rows, which a leap that is taken back does not decide
    trail: Trail  # whose objective is the log-likelihood of the kept cells
    is_settled: Bool[Array, ""]  # the mask is still, and plain steps have come to gain little under it
    is_accepted: Bool[Array, ""]  # if not, the last leap did harm, and the moments and responsibilities are of no use


def flag_and_expect(
    table: Table,
    components: Components,
    state: Iterate,
    trail: Trail,
    statistic: Statistic,
    costs: Costs,
    rule: ColumnRule,
    order: Int[Array, "p"] | None = None,
) -> Expectation:
    def em_image(moments: Moments) -> Array:
        return ravel_pytree(unbounded_update(state.params, moments, None))[0]

    # A leap is judged under the mask that it was made for, and one that did harm changes no flag.
    moments, responsibilities, gains = expect_with_gains(table, components, state.reliable, statistic, costs)
    image = em_image(moments)
    is_accepted = is_acceptable(trail, image, moments.log_likelihood)
    is_held = ~is_accepted | state.has_ended
    reliable = flag_columns(table, components, state.reliable, statistic, costs, rule, order, gains, is_held)

    def expect_again(_: tuple) -> tuple[Moments, Responsibilities, Array]:
        moments, responsibilities = expect(table, components, reliable)
        return moments, responsibilities, em_image(moments)

    has_changed = (reliable != state.reliable).any()
    moments, responsibilities, image = when(has_changed, expect_again, (moments, responsibilities, image))
    gain = moments.log_likelihood - trail.objective
    is_slow = gain < scaled_tolerance(_SETTLED_GAIN, table.count(table.present).astype(gain.dtype))
    is_settled = ~has_changed & (trail.has_leapt | is_slow)
    trail = choose(has_changed, begin_trail(trail.point), trail)
    return Expectation(
        reliable=reliable,
        has_changed=has_changed,
        moments=moments,
        responsibilities=responsibilities,
        counts=jnp.where(is_accepted, moments.counts, state.params.weights * table.count(table.present)),
        trail=observe(trail, image, moments.log_likelihood)[0],
        is_settled=is_settled,
        is_accepted=is_accepted,
    )


def update(
    state: Iterate, trail: Trail, regularization: Regularization, max_iter: Array, may_leap: Array
) -> tuple[Params, Trail]:
    """The M-step, or a leap beyond it if iterations are left to take a bad one back."""
    estimate, trail = next_estimate(trail, state.params, may_leap & (state.n_iter + 2 < max_iter))
    return within_bounds(estimate, estimate.weights, regularization), trail
