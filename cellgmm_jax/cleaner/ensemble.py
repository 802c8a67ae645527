"""The ensemble: a few t mixtures of different sizes. Their components lie side by side, so one kernel serves all."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cellgmm_jax.backend.reductions import add_up, count, stored
from cellgmm_jax.backend.trees import library
from cellgmm_jax.core.components import Components
from cellgmm_jax.core.errors import Rates
from cellgmm_jax.core.evidence import flip_changes
from cellgmm_jax.core.kernel import ByComponent, Conditional
from cellgmm_jax.core.sweeps import Tile
from cellgmm_jax.core.tails import tail
from cellgmm_jax.core.tiles import RULED_OUT
from cellgmm_jax.core.types import Params, Scalar

Ownership = Bool[Array, "mixtures G"]  # which components make up each mixture

_LOWEST = -1e30  # stands for minus infinity in a product


class Ensemble(NamedTuple):
    """The weights sum to 1 within each mixture. A component that no mixture owns has weight 0."""

    ownership: Ownership
    params: Params
    freedom: Float[Array, "G"]  # degrees of freedom, which a mixture's components share


def votes(ownership: Ownership) -> Float[Array, "mixtures"]:
    """Equal among the mixtures that have components."""
    used = ownership.any(1).astype("float32")
    return used / used.sum()


def to_components(ownership: Ownership, values: Float[Array, "mixtures *rest"]) -> Float[Array, "G *rest"]:
    """Each mixture's values, for each of its components. A product, since XLA cannot vectorise around a gather."""
    return library(ownership, values).tensordot(ownership.T.astype(values.dtype), values, 1)


def mixture_sums(ownership: Ownership, values: Float[Array, "G *rest"]) -> Float[Array, "mixtures *rest"]:
    return library(ownership, values).tensordot(ownership.astype(values.dtype), values, 1)


def within_mixture(ownership: Ownership, values: Float[Array, "G *rest"]) -> Float[Array, "G *rest"]:
    """For each component, the sum over its mixture."""
    return to_components(ownership, mixture_sums(ownership, values))


def mixture_peaks(ownership: Ownership, values: Float[Array, "G *rest"]) -> Float[Array, "mixtures *rest"]:
    owned = ownership.reshape(*ownership.shape, *[1] * (values.ndim - 1))
    return jnp.maximum(jnp.where(owned, values, _LOWEST).max(1), _LOWEST)


def error_rates(error_rate: Scalar) -> Rates:
    """Half the errors are taken to be values from other rows, and half wild ones."""
    return library(error_rate).stack([error_rate / 2, error_rate / 2])


def without_padding(components: Components, conditional: Conditional, numeric: Bool[Array, "p"]) -> Conditional:
    """A column of padding is independent and always kept at its mean, so it only adds to a t's count of cells."""
    tails, distance, padded = components.tails, conditional.distance, conditional.n_reliable
    real = padded - count(~numeric, 0)
    change = tail(tails, distance, real) - tail(tails, distance, padded)
    return conditional._replace(log_joint=conditional.log_joint + change, n_reliable=real)


def log_responsibilities(ownership: Ownership, log_joint: ByComponent) -> ByComponent:
    """r_g = w_g f_g(kept cells) / the sum of that over the component's own mixture."""
    log_joint = jnp.maximum(log_joint, RULED_OUT)
    shifted = log_joint - to_components(ownership, mixture_peaks(ownership, log_joint))
    shifted = jnp.where(ownership.any(0)[:, None], shifted, RULED_OUT)
    return shifted - jnp.log(jnp.maximum(within_mixture(ownership, jnp.exp(shifted)), 1))


class LeftOut(NamedTuple):
    """Of each cell of a tile, given the other kept cells of its row. In single precision."""

    surprise: Float[Array, "p rows"]  # minus the ensemble's log-density of the cell
    responsibilities: Tile


def leave_each_cell_out(
    ownership: Ownership, components: Components, kept: Array, conditional: Conditional, log_r: ByComponent
) -> LeftOut:
    """With d_g the change in component g's log-density if the cell were flipped, and the sum over mixture m,

        f_m(cell | the others) = sum r_g exp(d_g) for a dropped cell, and 1 over that for a kept one
        f(cell | the others) = (the mean over the mixtures of sqrt f_m)^2

    With the square roots, one mixture alone can neither flag a cell nor fully clear it.
    """
    log_r = log_r.astype(jnp.float32)[:, None]
    flipped = stored(log_r + flip_changes(components, kept, conditional, jnp.float32))
    peaks = mixture_peaks(ownership, flipped)
    terms = jnp.exp(jnp.minimum(flipped - to_components(ownership, peaks), 0))
    sums = jnp.maximum(mixture_sums(ownership, terms), 1)
    log_roots = stored(0.5 - kept.astype(jnp.float32)) * (peaks + stored(jnp.log(sums)))
    log_roots = jnp.where(
        ownership.any(1)[:, None, None], log_roots + jnp.log(votes(ownership))[:, None, None], -jnp.inf
    )
    top = log_roots.max(0)
    return LeftOut(
        surprise=-2 * (top + jnp.log(add_up(jnp.exp(log_roots - top), 0))),
        responsibilities=jnp.where(kept, terms / jnp.maximum(to_components(ownership, sums), 1), jnp.exp(log_r)),
    )
