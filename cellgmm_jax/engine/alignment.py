"""`align`: undo the arbitrary numbering of a fit's components."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.trees import T
from cellgmm_jax.core.arguments import as_params
from cellgmm_jax.core.matching import best_pairing, bhattacharyya
from cellgmm_jax.core.types import Fit, Params


def _order(params: Params, reference: Params) -> Int[Array, "G"]:
    """The log keeps a component that is far from all from deciding the others' pairs. Weights settle a tie."""
    costs = jnp.log1p(jnp.maximum(bhattacharyya(reference, params), 0))
    costs += 0.01 * jnp.abs(reference.weights[:, None] - params.weights)
    known = jnp.isfinite(costs)
    order = best_pairing(jnp.where(known, costs, 1 + costs.max(where=known, initial=0)))
    return jnp.where(known.any(), order, jnp.arange(len(order), dtype=order.dtype))


@jax.jit
@with_standard_settings
def _aligned(params: Params, reference: Params, by_row: tuple[Array, Array] | None) -> tuple[Params, Any]:
    batch = params.weights.shape[:-1]
    reference = jax.tree.map(lambda a, like: jnp.broadcast_to(a, like.shape), reference, params)

    def one(params: Params, reference: Params, by_row: tuple[Array, Array] | None) -> tuple[Params, Any]:
        order = _order(*lax.stop_gradient((params, reference)))
        if by_row is not None:
            responsibilities, labels = by_row
            by_row = (
                responsibilities[:, order],
                jnp.where(labels < 0, labels, order.argsort().astype(labels.dtype)[labels]),
            )
        return jax.tree.map(lambda a: a[order], params), by_row

    for _ in batch:
        one = jax.vmap(one)
    return one(params, reference, by_row)


@with_standard_settings
def align(fits: T, reference: Params | Fit) -> T:
    """The same fits, renumbered so that each one's component g is its match for the reference's component g.

    A mixture is the same in any order of its components, and fits of similar tables often differ in it. Align them
    before you take a mean or a spread over fits. The pairing has the least total of log(1 + Bhattacharyya distance),
    so the columns' units do not matter. `params`, `responsibilities` and `labels` change, and a label of -1 stays.

    Args:
        fits: A `Fit` or `Params`, a batch of either as from `fit_batch`, or a list of them.
        reference: `Params` or a `Fit`, such as the truth or the fit of the whole table; or one for each member.
    """
    if isinstance(fits, list):
        return [align(each, reference) for each in fits]  # type: ignore[return-value]
    if not isinstance(fits, Fit | Params):
        raise ValueError(f"fits must be a Fit or Params, or a batch of them; got {type(fits).__name__}.")
    params = as_params("fits", fits.params if isinstance(fits, Fit) else fits, batched=True)
    target = as_params("reference", getattr(reference, "params", reference), dtype=params.means.dtype, batched=True)
    ours, theirs = np.shape(params.means), np.shape(target.means)
    if theirs != ours[-len(theirs) :]:
        raise ValueError(
            f"reference.means must have shape {' or '.join(dict.fromkeys(map(str, (ours[-2:], ours))))}, as the fits' "
            f"do; got {theirs}."
        )
    if not isinstance(fits, Fit):
        return _aligned(params, target, None)[0]
    params, (responsibilities, labels) = _aligned(params, target, (fits.responsibilities, fits.labels))
    return dataclasses.replace(fits, params=params, responsibilities=responsibilities, labels=labels)  # type: ignore[return-value]
