"""Choose each row's mask afresh, by a greedy search under every component in turn.

Flipping one cell at a time under the mixture leaves a row stuck in the wrong cluster with its good cells
flagged. This search has no memory, so it frees such rows, and it treats new rows exactly like fitted ones.

Under one Gaussian a mask's *value* is log weight + log-density of the kept cells - the flagged cells' penalties.
In the terms of `sweeps`, flipping cell j raises twice the value by

    direction (s_j^2 / |A_jj| - cutoff_j) - log |A_jj|,      cutoff_j = 2 penalty_j - log(2 pi unit_j^2)

Components with t tails are searched as Gaussians; the flagging step that follows takes back what that overdoes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.loops import repeat
from cellgmm_jax.backend.reductions import add_up, count, first_maximum, put, stored
from cellgmm_jax.core.components import Components
from cellgmm_jax.core.evidence import LEAST_GAIN, chi2_cutoff, component_penalties
from cellgmm_jax.core.kernel import Conditional, homes_of, posterior
from cellgmm_jax.core.settings import DEFAULT
from cellgmm_jax.core.sweeps import PerRow, Swept, Tile, Workspace, over_cells, sweep, unswept
from cellgmm_jax.core.tiles import Rows, Visited, condition_rows, label_prior, over_tiles
from cellgmm_jax.core.types import LOG_2PI, Cells, Mask, Scalar, Table

_SPARE_STEPS = 4  # beyond one flip a cell, for taking flags back
_LARGEST_RESIDUAL = 100.0  # marginal standard deviations; a cell this far is flagged, and clipping it saves digits
_LEAST_SCREENED = 3e6  # rows times columns squared


class _Search(NamedTuple):
    swept: Swept
    signs: Float[Array, "steps G 1 rows"]
    kept: Bool[Array, "G p rows"]
    value: PerRow
    moving: Bool[Array, ""]


def _search(
    components: Components, rows: Rows, workspace: Workspace, cutoff: Tile, charge: Array, far: Array
) -> tuple[Bool[Array, "p rows"], Bool[Array, "G rows"], Workspace]:
    """The best mask and its component. `cutoff` decides the flips, and `charge` is a flag's cost in the contest."""
    marginal_sd = components.marginal_sd
    distance = jnp.clip((rows.x - components.means) / marginal_sd, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    distance = jnp.where(rows.observed, distance, 0)
    centred = distance * (marginal_sd / components.unit)
    missing = ~rows.observed & rows.live
    n_missing, cutoff = count(missing, 0), cutoff.astype(jnp.float32)
    # Two related wrong cells can hide each other and make a good one look wrong, so marginal outliers go first.
    urgency = jnp.where(distance**2 > far, 1e4, 1).astype(jnp.float32)
    least_cost = LOG_2PI / 2 + jnp.log(components.unit)
    base = (components.log_weights + rows.log_prior - components.log_dets / 2)[:, None]

    def flip_best(step: Array, state: _Search) -> _Search:
        swept, kept = state.swept, state.kept
        # `ceiling` bounds what further flags can reach, so a component far below the best one can stop.
        ceiling = base - over_cells(jnp.where(kept, least_cost, jnp.where(missing, 0, charge))) - swept.log_det / 2
        value = ceiling - over_cells(jnp.where(kept, swept.score * centred, 0)) / 2
        hopeless = (step >= n_missing) & (ceiling + DEFAULT.unflagging_gain < value.max(0))
        # Single precision is ample for choosing a flip, and far cheaper.
        direction = jnp.where(kept, 1, -1).astype(jnp.float32)
        size, score = jnp.abs(swept.diagonal).astype(jnp.float32), swept.score.astype(jnp.float32)
        gain = direction * (score**2 / size - cutoff) - jnp.log(size)
        gain = jnp.where(missing, direction * jnp.inf, gain) * urgency
        allowed = ~hopeless & rows.live & (step < len(workspace))
        flipped = first_maximum(gain) & (gain > LEAST_GAIN) & allowed
        pivot = stored(flipped.astype(centred.dtype))
        taken = over_cells(jnp.where(kept, pivot, -pivot))
        signs = put(state.signs, step, taken)
        swept = sweep(components.precisions, swept, step, pivot, signs)
        return _Search(swept=swept, signs=signs, kept=kept ^ (pivot > 0), value=value, moving=(taken != 0).any())

    signs = jnp.zeros_like(workspace[:, :, :1])
    swept = unswept(components.precisions, centred, workspace)
    start = _Search(
        swept=swept, signs=signs, kept=jnp.ones(centred.shape, bool), value=signs[0], moving=jnp.bool_(True)
    )
    end = repeat(flip_best, start, lambda _, state: state.moving)
    best = first_maximum(end.value[:, 0])
    return (end.kept & best[:, None]).any(0) & rows.observed, best, end.swept.vectors


@paths.by_device
def search_at_level(table: Table, components: Components, alpha: Scalar) -> tuple[Mask, Cells]:
    """Each row's best mask under equation 12, and its best component's penalty. Ignores the budget."""
    penalties, cutoff = component_penalties(components, alpha), chi2_cutoff(alpha)
    # Components compete under the highest of their penalties, or a tight one would win by cheap flags.
    widest = jnp.where(components.log_weights > -jnp.inf, penalties, -jnp.inf).max(0)[:, None]

    def visit(components: Components, rows: Rows, workspace: Workspace) -> Visited:
        reliable, best, workspace = _search(components, rows, workspace, cutoff, widest, cutoff)
        return Visited(outputs=(reliable, penalties.T @ best.astype(penalties.dtype)), totals=None, workspace=workspace)

    outputs = table.observed, jnp.zeros_like(table.x)
    return over_tiles(visit, components, table, table.observed, outputs=outputs, spare_steps=_SPARE_STEPS)[0]


def search_at_penalty(table: Table, components: Components, penalty: Cells) -> Mask:
    """Each row's best mask when each cell has its own penalty. Ignores the budget."""

    def visit(components: Components, rows: Rows, workspace: Workspace) -> Visited:
        cutoff = 2 * (rows.extras - jnp.log(components.unit)) - LOG_2PI
        reliable, _, workspace = _search(
            components, rows, workspace, cutoff, rows.extras, jnp.asarray(DEFAULT.marginal_cutoff)
        )
        return Visited(outputs=reliable, totals=None, workspace=workspace)

    return over_tiles(visit, components, table, table.observed, penalty, table.observed, spare_steps=_SPARE_STEPS)[0]


def screen(table: Table, components: Components, penalty: Cells) -> Int[Array, "n"]:
    """The component that is far ahead for each row if correlations are ignored, or -1 if none is.

    A cell costs the less of its marginal surprise and its penalty, so that a few wrong cells decide nothing.
    """
    variances = components.marginal_sd[..., 0].astype(jnp.float32) ** 2
    x, penalty = table.x.astype(jnp.float32), penalty.astype(jnp.float32)

    def cost(component: tuple[Array, Array]) -> Float[Array, "n"]:
        mean, variance = component
        surprise = (x - mean) ** 2 * (0.5 / variance) + jnp.log(2 * jnp.pi * variance) / 2
        return add_up(jnp.where(jnp.isnan(x), 0, jnp.minimum(surprise, penalty)), 1)

    scores = components.log_weights - lax.map(cost, (components.means[..., 0].astype(jnp.float32), variances))
    if table.labels is not None:
        scores += label_prior(table.labels, len(scores), scores.dtype)
    close = scores > scores.max(0) - DEFAULT.clear_lead
    return jnp.where(count(close, 0) == 1, add_up(close * jnp.arange(len(scores), dtype=jnp.int32)[:, None], 0), -1)


@paths.by_device
def search_rows(table: Table, components: Components, penalty: Cells, screened: bool) -> tuple[Mask, Int[Array, "n"]]:
    """`search_at_penalty`, and each row's home or -1.

    If `screened`, a row is searched under the component that `screen` picks, and under all if that proves doubtful.
    """
    if not screened:
        return search_at_penalty(table, components, penalty), jnp.full(len(table.x), -1, jnp.int32)

    def confirm(components: Components, rows: Rows, conditional: Conditional) -> tuple[Array, None]:
        fits = count(rows.observed & ~rows.reliable, 0) <= DEFAULT.poor_fit * count(rows.observed, 0)
        return jnp.where(fits, homes_of(posterior(conditional)[0]), -1), None

    def one_round(_: int, state: tuple[Mask, Array, Array, Array]) -> tuple[Mask, Array, Array, Array]:
        reliable, homes, tried, waiting = state
        rows = table.replace(present=waiting)
        found = search_at_penalty(rows.replace(homes=tried), components, penalty)
        reliable = jnp.where(waiting[:, None], found, reliable)
        homes = condition_rows(confirm, components, rows, reliable, outputs=homes)[0]
        return reliable, homes, jnp.full_like(tried, -1), waiting & (tried >= 0) & (homes != tried)

    guess = screen(table, components, penalty)
    reliable, homes, _, _ = lax.fori_loop(0, 2, one_round, (table.observed, guess, guess, table.present))
    return reliable, homes


def is_worth_screening(shape: tuple[int, ...], g: int, after_trials: bool = False) -> bool:
    """Screening doubles the code to compile. With few columns it settles few rows.

    The default's trials find homes at no cost, so after them it pays in smaller tables.
    """
    n, p = shape
    is_large = n * p * p > _LEAST_SCREENED or (after_trials and n * p * p * g > _LEAST_SCREENED / 10)
    return g > 1 and p >= 8 and is_large
