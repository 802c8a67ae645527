"""Choose each row's mask afresh, by a greedy search under every component in turn.

Flipping one cell at a time under the mixture leaves a row stuck in the wrong cluster with its good cells
flagged. This search has no memory, so it frees such rows, and it treats new rows exactly like fitted ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cellgmm_jax.core.evidence import chi2_cutoff, component_penalties
from cellgmm_jax.core.kernel import Components, Swept, Workspace, over_cells, prepare, swept_column
from cellgmm_jax.core.reductions import batch_max, diagonals, first_maximum, put
from cellgmm_jax.core.tiles import Rows, over_tiles
from cellgmm_jax.core.types import LOG_2PI, Cells, Mask, Params, Scalar, Table

_SPARE_STEPS = 4  # beyond one flip a cell, for taking flags back
_FARTHEST = 100.0  # marginal standard deviations; a cell this far is flagged, and clipping it saves digits
_LEAST_GAIN = 1e-4
_SLACK = 3.0  # about what taking one flag back can gain


class _Search(NamedTuple):
    step: Array
    swept: Swept
    signs: Float[Array, "steps G 1 rows"]
    kept: Bool[Array, "G p rows"]
    log_det: Float[Array, "G 1 rows"]
    value: Float[Array, "G 1 rows"]
    moving: Bool[Array, ""]


def _search_tile(
    components: Components, marginal_sd: Array, penalties: Array, cutoff: Scalar, rows: Rows, workspace: Workspace
) -> tuple[tuple[Array, Array], None, Workspace]:
    distance = jnp.where(rows.observed, jnp.clip((rows.x - components.means) / marginal_sd, -_FARTHEST, _FARTHEST), 0)
    centred = distance * (marginal_sd / components.unit)
    missing = ~rows.observed & rows.live
    # Two wrong neighbours vouch for each other and accuse a good one, so marginal outliers go first.
    urgency = jnp.where(distance**2 > cutoff, 1e4, 1).astype(jnp.float32)
    # Components compete under the highest of their penalties, or a tight one would win by cheap flags.
    widest = jnp.where(components.log_weights > -jnp.inf, penalties, -jnp.inf).max(0)[:, None]
    least_cost = LOG_2PI / 2 + jnp.log(components.unit)

    def flip_best(state: _Search) -> _Search:
        step, (vectors, diagonal, score), signs, kept, log_det, _, _ = state
        fixed_cost = over_cells(jnp.where(kept, least_cost, jnp.where(missing, 0, widest))) + log_det / 2
        ceiling = (components.log_weights - components.log_dets / 2)[:, None] - fixed_cost
        value = ceiling - over_cells(jnp.where(kept, score * centred, 0)) / 2
        # `ceiling` bounds what further flags can reach, so a component far below the best one can stop.
        filled = step >= n_missing
        hopeless = filled & (ceiling + _SLACK < value.max(0))
        sign = jnp.where(kept, 1, -1).astype(jnp.float32)
        # Single precision is ample for choosing a flip, and far cheaper.
        size = jnp.abs(diagonal).astype(jnp.float32)
        gain = sign * (score.astype(jnp.float32) ** 2 / size - cutoff.astype(jnp.float32)) - jnp.log(size)
        gain = jnp.where(missing, sign * jnp.inf, gain) * urgency
        go = ~hopeless & rows.live & (step < len(vectors))
        pivot = (first_maximum(gain) & (gain > _LEAST_GAIN) & go).astype(score.dtype)
        direction = over_cells(jnp.where(kept, pivot, -pivot))
        size = over_cells(pivot * jnp.abs(diagonal)) + (direction == 0)
        scale = lax.rsqrt(size)
        vector = (swept_column(components, vectors, step, pivot, signs) - direction * pivot) * scale
        swept = Swept(
            put(vectors, step, vector),
            diagonal - direction * (vector**2 + 2 * pivot),
            score - vector * (direction * over_cells(score * pivot) * scale),
        )
        signs = put(signs, step, direction)
        moving = batch_max((direction != 0).any())
        return _Search(step + 1, swept, signs, kept ^ (pivot > 0), log_det + jnp.log(size), value, moving)

    n_missing = missing.sum(0, dtype=jnp.int32)
    swept = Swept(workspace, jnp.ones_like(centred), components.precisions @ centred)
    zeros = jnp.zeros_like(workspace[:, :, :1])
    start = _Search(jnp.int32(0), swept, zeros, jnp.ones(centred.shape, bool), zeros[0], zeros[0], jnp.bool_(True))
    end = lax.while_loop(lambda state: state.moving, flip_best, start)
    best = first_maximum(end.value[:, 0])
    reliable = (end.kept & best[:, None]).any(0) & rows.observed
    return (reliable, penalties.T @ best.astype(centred.dtype)), None, end.swept.vectors


def reassign(table: Table, params: Params, alpha: Scalar) -> tuple[Mask, Cells]:
    """Each row's best mask over the components, and that component's penalty. Ignores the budget."""
    components = prepare(params)
    penalties = component_penalties(components, alpha)
    marginal_sd = jnp.sqrt(diagonals(params.covariances))[..., None]
    cutoff = chi2_cutoff(alpha)
    return over_tiles(
        lambda rows, workspace: _search_tile(components, marginal_sd, penalties, cutoff, rows, workspace),
        components,
        table.x,
        table.observed,
        table.present,
        outputs=(table.observed, jnp.zeros_like(table.x)),
        spare_steps=_SPARE_STEPS,
    )[0]
