"""Each number's odds of being wrong, and what it should be, given the rest of its row. Each row is judged alone.

With the row's other flags taken as right, flagging a cell has the log-odds

    gain = -log f(cell | the row's kept cells) - the cost of its flag

1. A row flips the flag that gains most, until none gains.
2. A flag may have fallen on the wrong one of two cells that contradict each other. So each flagged cell j is restored
   in turn, and shares its probability with the kept cells k, at their gains in that restored row:

       P(j is wrong) = exp(gain_j) / (1 + exp(gain_j) + sum exp(gain_k)),    and likewise for each k
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from cellgmm_jax.backend.compiling import compiled
from cellgmm_jax.backend.loops import repeat
from cellgmm_jax.backend.reductions import add_up, first_maximum
from cellgmm_jax.backend.trees import choose
from cellgmm_jax.cleaner import ensemble
from cellgmm_jax.cleaner.ensemble import Ensemble
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.core import errors
from cellgmm_jax.core.components import Components, prepare
from cellgmm_jax.core.expectation import cell_moments
from cellgmm_jax.core.flagging import best_flip
from cellgmm_jax.core.kernel import Conditional
from cellgmm_jax.core.sweeps import Tile
from cellgmm_jax.core.tiles import Rows, condition_rows
from cellgmm_jax.core.types import Cells, Mask, Responsibilities, Table


class NumberModel(NamedTuple):
    """In working units."""

    ensemble: Ensemble
    numeric: Bool[Array, "p"]  # the other columns are padding
    trusted: Bool[Array, "p"]  # columns that inform the others, and are never flagged
    profile: errors.Profile
    rates: errors.Rates


class Prediction(NamedTuple):
    """From the other kept cells of the row, in working units."""

    centre: Cells
    sd: Cells
    responsibilities: Responsibilities


class NumberPosterior(NamedTuple):
    log_odds: Cells
    prediction: Prediction
    error_density: Cells  # h, at the cell's value


class _Search(NamedTuple):
    kept: Mask
    moving: Bool[Array, "n"]  # rows that are still in step 1
    to_restore: Mask  # flags that await step 2
    log_odds: Cells
    blame: Cells  # a kept cell's largest share in step 2
    prediction: Prediction


def _centre_and_sd(weights: Tile, means: Tile, variances: Tile, settings: CleanerSettings) -> tuple[Array, Array]:
    """Of a mixture over the first axis. Its mean could fall between two groups, so the centre is nearer its median.

    Weiszfeld's steps minimise the sum of w_g sqrt(variance_g + (mean_g - centre)^2), a smooth mean absolute error.
    """
    mean = means[0] + add_up(weights * (means - means[0]), 0)
    offsets, variances = (means - mean).astype(weights.dtype), variances.astype(weights.dtype)

    def towards_median(_: int, shift: Array) -> Array:
        pull = weights * lax.rsqrt(variances + (offsets - shift) ** 2)
        return add_up(pull * offsets, 0) / add_up(pull, 0)

    shift = lax.fori_loop(0, settings.median_steps, towards_median, jnp.zeros_like(offsets[0]))
    return mean + shift, jnp.sqrt(add_up(weights * (variances + offsets**2), 0)).astype(mean.dtype)


def _shared(search: _Search, restored: Mask, gains: Cells) -> _Search:
    """Step 2, for the cell of each row that was `restored` when the `gains` were found."""
    own = add_up(jnp.where(restored, gains, 0), 1)[:, None]
    rivals = jnp.where(search.kept & restored.any(1, keepdims=True), gains, -jnp.inf)
    peak = jnp.maximum(rivals.max(1, keepdims=True), 0)
    otherwise = peak + jnp.log(jnp.exp(-peak) + add_up(jnp.exp(rivals - peak), 1)[:, None])
    return search._replace(
        to_restore=search.to_restore & ~restored,
        log_odds=jnp.where(restored, own - otherwise, search.log_odds),
        blame=jnp.maximum(search.blame, jnp.exp(rivals - jnp.logaddexp(otherwise, own))),
    )


@compiled()
def number_posterior(
    model: NumberModel, z: Cells, present: Bool[Array, "n"], log_prior: Responsibilities, settings: CleanerSettings
) -> NumberPosterior:
    """`log_prior` is what each row's labels add to the components' log weights."""
    ownership, p = model.ensemble.ownership, z.shape[1]
    components = prepare(model.ensemble.params, model.ensemble.freedom)
    observed = ~jnp.isnan(z) & model.numeric & ~model.trusted
    cost = errors.flag_cost(errors.densities(model.profile, z), model.rates).astype(jnp.float32)
    votes = ensemble.to_components(ownership, ensemble.votes(ownership))[:, None, None]

    def read(components: Components, rows: Rows, conditional: Conditional) -> tuple[tuple[Array, Prediction], None]:
        conditional = ensemble.without_padding(components, conditional, model.numeric)
        log_r = ensemble.log_responsibilities(ownership, conditional.log_joint + rows.extras)
        left_out = ensemble.leave_each_cell_out(ownership, components, rows.reliable, conditional, log_r)
        weights = votes * left_out.responsibilities
        centre, sd = _centre_and_sd(weights, *cell_moments(components, rows, conditional), settings)
        return (left_out.surprise, Prediction(centre=centre, sd=sd, responsibilities=jnp.exp(log_r))), None

    def one_pass(turn: Array, search: _Search) -> _Search:
        """Both steps share the pass, so that the kernel is compiled once."""
        restored = first_maximum(search.to_restore.T.astype(z.dtype)).T & search.to_restore
        moving = search.moving[:, None]
        rows = Table(x=z, present=search.moving | restored.any(1), min_kept=jnp.zeros(p, jnp.int32))
        outputs = cost, search.prediction
        surprise, prediction = condition_rows(read, components, rows, search.kept | restored, log_prior, outputs)[0]
        gains = jnp.where(observed, surprise - cost, -jnp.inf)

        # The mixtures together have no one likelihood, so flips could go round in a circle.
        flipped = best_flip(gains.T, observed.T, search.kept.T).T & moving & (turn < 2 * p)
        has_settled = moving & ~flipped.any(1, keepdims=True)
        search = _shared(search, restored, gains)
        return _Search(
            kept=search.kept ^ flipped,
            moving=flipped.any(1),
            to_restore=search.to_restore | (has_settled & observed & ~search.kept),
            log_odds=jnp.where(moving, gains, search.log_odds),
            blame=search.blame,
            prediction=choose(moving, prediction, search.prediction),
        )

    start = _Search(
        kept=jnp.abs(z) < jnp.where(model.trusted, jnp.inf, settings.first_cutoff),
        moving=present,
        to_restore=jnp.zeros_like(observed),
        log_odds=jnp.full_like(cost, -jnp.inf),
        blame=jnp.zeros_like(cost),
        prediction=Prediction(
            centre=jnp.zeros_like(z), sd=jnp.ones_like(z), responsibilities=jnp.zeros_like(log_prior)
        ),
    )
    end = repeat(one_pass, start, lambda _, search: search.moving.any() | search.to_restore.any())
    blame = jnp.minimum(end.blame, 1 - 1e-6)
    return NumberPosterior(
        log_odds=jnp.where(end.kept, jnp.logaddexp(end.log_odds, jnp.log(blame / (1 - blame))), end.log_odds),
        prediction=end.prediction,
        error_density=jnp.exp(-cost) / model.rates.sum(),
    )
