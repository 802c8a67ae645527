"""Judge rows by an ensemble: each cell's odds of being wrong, and what it should be. Each row is judged alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from cellgmm_jax.backend.loops import repeat
from cellgmm_jax.backend.reductions import add_up, count, first_maximum
from cellgmm_jax.core.components import Components
from cellgmm_jax.core.ensemble import Membership, component_votes, consult
from cellgmm_jax.core.expectation import cell_moments
from cellgmm_jax.core.flagging import best_flip
from cellgmm_jax.core.kernel import Conditional
from cellgmm_jax.core.tiles import Rows, condition_rows
from cellgmm_jax.core.types import Cells, Mask, Responsibilities, Table

_NEAR_MISS = 1.0  # in log-odds
_MEDIAN_SMOOTHING = 1.5
_FAR = 3.5  # spreads; a cell beyond this begins flagged, or two such could vouch for each other


class Case(NamedTuple):
    """Rows, and all that is needed to judge them."""

    table: Table
    numeric: Bool[Array, "p"]  # the other columns are padding
    membership: Membership
    components: Components
    log_prior: Responsibilities
    penalty: Cells

    @property
    def padding(self) -> Array:
        return count(~self.numeric, 0)


def first_mask(table: Table) -> Mask:
    return jnp.abs(table.x) < _FAR


def _gains(case: Case, reliable: Mask, chosen: Array, gains: Cells) -> Cells:
    """Each cell's log-odds of being wrong, if the other cells' flags are right; in the chosen rows."""

    def read(components: Components, rows: Rows, conditional: Conditional) -> tuple[Array, None]:
        log_prior, penalty = rows.extras
        gain = consult(case.membership, components, rows, conditional, log_prior).surprise - penalty
        return jnp.where(rows.observed & case.numeric[:, None], gain, -jnp.inf), None

    extras, rows = (case.log_prior, case.penalty), case.table.replace(present=chosen)
    return condition_rows(read, case.components, rows, reliable, extras, gains, padding=case.padding)[0]


def weigh(case: Case) -> Cells:
    """Each cell's log-odds of being wrong.

    A flag may have fallen on the wrong one of two cells that contradict each other. So each is taken back in turn,
    and its probability is shared with the cells that could take its place.
    """
    observed, p = ~jnp.isnan(case.table.x), len(case.numeric)
    most_flips = 6 + p // 4

    def flip(turn: Array, state: tuple[Mask, Array, Cells]) -> tuple[Mask, Array, Cells]:
        reliable, stale, gains = state
        gains = _gains(case, reliable, stale, gains)
        # Near misses are flagged for now, so that they too meet their rivals.
        flipped = best_flip(gains.T + _NEAR_MISS, observed.T, reliable.T).T & (turn < most_flips)
        return reliable ^ flipped, flipped.any(1), gains

    start = first_mask(case.table), case.table.present, jnp.full_like(case.penalty, -jnp.inf)
    reliable, _, gains = repeat(flip, start, lambda _, state: state[1].any())

    def rival(_: Array, state: tuple[Mask, Cells, Cells]) -> tuple[Mask, Cells, Cells]:
        waiting, log_odds, blame = state
        weakest = first_maximum(jnp.where(waiting, -gains, -jnp.inf).T).T & waiting
        others = _gains(case, reliable | weakest, weakest.any(1), gains)
        own = add_up(jnp.where(weakest, gains, 0), 1)[:, None]
        # Relative to the row with that cell kept: the odds of flagging nothing more, or each other cell.
        alternatives = jnp.where(reliable & weakest.any(1, keepdims=True), others, -jnp.inf)
        peak = jnp.maximum(alternatives.max(1, keepdims=True), 0)
        instead = peak + jnp.log(jnp.exp(-peak) + add_up(jnp.exp(alternatives - peak), 1)[:, None])
        blame = jnp.maximum(blame, jnp.exp(alternatives - jnp.logaddexp(instead, own)))
        return waiting & ~weakest, jnp.where(weakest, own - instead, log_odds), blame

    first = observed & ~reliable, gains, jnp.zeros_like(gains)
    _, log_odds, blame = repeat(rival, first, lambda _, state: state[0].any())
    blame = jnp.minimum(blame, 1 - 1e-6)
    return jnp.where(reliable, jnp.logaddexp(log_odds, jnp.log(blame / (1 - blame))), log_odds)


class Predicted(NamedTuple):
    centre: Cells
    sd: Cells
    shares: Responsibilities


def predict(case: Case, reliable: Mask) -> Predicted:
    """Each cell's distribution given the other reliable cells of its row, over all members."""
    vote = component_votes(case.membership)[:, None, None]

    def read(components: Components, rows: Rows, conditional: Conditional) -> tuple[Predicted, None]:
        opinions = consult(case.membership, components, rows, conditional, rows.extras)
        means, variances = cell_moments(components, rows, conditional)
        weights = (opinions.shares_without * vote).astype(jnp.float32)
        mean = means[0] + add_up(weights * (means - means[0]), 0)
        offsets, variances = (means - mean).astype(jnp.float32), variances.astype(jnp.float32)
        sd = jnp.sqrt(add_up(weights * (variances + offsets**2), 0)).astype(mean.dtype)

        # Steps towards the median, which lies in the likelier group where a mean would fall between two.
        def towards_median(_: int, shift: Array) -> Array:
            pull = weights * lax.rsqrt(_MEDIAN_SMOOTHING * variances + (offsets - shift) ** 2)
            return add_up(pull * offsets, 0) / add_up(pull, 0)

        shift = lax.fori_loop(0, 3, towards_median, jnp.zeros_like(offsets[0]))
        return Predicted(mean + shift, sd, opinions.shares), None

    blank = Predicted(*(jnp.zeros_like(a) for a in (case.table.x, case.table.x, case.log_prior)))
    return condition_rows(read, case.components, case.table, reliable, case.log_prior, blank, padding=case.padding)[0]
