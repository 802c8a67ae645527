"""Draw a table from a mixture, and spoil some of its cells."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray
from scipy.special import chdtri

from cellgmm_jax.backend.lapack import cholesky
from cellgmm_jax.backend.order import smallest
from cellgmm_jax.core.components import invert
from cellgmm_jax.core.types import Cells, Mask, Params

_MOST_REDRAWS = 200


class Sample(NamedTuple):
    """A simulated table and the truth about it."""

    x: Cells
    clean: Cells
    labels: Int[Array, "n"]
    outlying: Mask
    params: Params


def autoregressive(p: int, correlation: float) -> Float[Array, "p p"]:
    return jnp.power(correlation, jnp.abs(jnp.arange(p)[:, None] - jnp.arange(p))).astype(float)


def draw(key: PRNGKeyArray, params: Params, n: int, labels: Int[Array, "n"] | None = None) -> Sample:
    for_labels, for_noise = jax.random.split(key)
    if labels is None:
        labels = jax.random.choice(for_labels, len(params.weights), (n,), p=params.weights)
    noise = jax.random.normal(for_noise, (n, params.means.shape[1]), params.means.dtype)

    def fill(x: Cells, component: tuple[Array, Array, Array]) -> tuple[Cells, None]:
        index, mean, root = component
        return jnp.where((labels == index)[:, None], mean + noise @ root.T, x), None

    components = jnp.arange(len(params.weights)), params.means, cholesky(params.covariances)
    x = lax.scan(fill, noise, components)[0]
    return Sample(x, x, labels, jnp.zeros(x.shape, bool), params)


def pick(key: PRNGKeyArray, eligible: Bool[Array, "*shape"], count: ArrayLike) -> Bool[Array, "*shape"]:
    """That many of the eligible entries, rounded, at random."""
    lots = jnp.where(eligible, jax.random.uniform(key, eligible.shape), jnp.nan)
    return smallest(lots.ravel(), jnp.round(count).astype(jnp.int32)).reshape(eligible.shape)


def _within_a_component(params: Params, x: Cells) -> Bool[Array, "n"]:
    def distances(component: tuple[Array, Array]) -> Array:
        centred = x - component[0]
        return ((centred @ component[1]) * centred).sum(1)

    return lax.map(distances, (params.means, invert(params.covariances)[0])).min(0) <= chdtri(x.shape[1], 0.01)


def contaminate(
    key: PRNGKeyArray,
    sample: Sample,
    share: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    redraw: bool,
    shift: bool = False,
) -> Sample:
    """Replace a share of the cells by uniform values, or `shift` them by such values.

    With `redraw`, a row's values are drawn again until it lies outside every component's 99% ellipsoid.
    """
    for_cells, for_values = jax.random.split(key)
    outlying = pick(for_cells, jnp.ones_like(sample.outlying), share * sample.x.size)

    def spoil(state: tuple[Array, Cells, Array]) -> tuple[Array, Cells, Array]:
        turn, x, rows = state
        values = jax.random.uniform(jax.random.fold_in(for_values, turn), x.shape, x.dtype, low, high)
        x = jnp.where(outlying & rows[:, None], values + sample.clean if shift else values, x)
        return turn + 1, x, rows & (_within_a_component(sample.params, x) if redraw else False)

    x = lax.while_loop(lambda s: s[2].any() & (s[0] < _MOST_REDRAWS), spoil, (jnp.int32(0), sample.x, outlying.any(1)))[
        1
    ]
    return sample._replace(x=x, outlying=outlying)


def remove(key: PRNGKeyArray, sample: Sample, share: ArrayLike) -> Sample:
    """Make a share of the cells missing, none of them outlying."""
    return sample._replace(x=jnp.where(pick(key, ~sample.outlying, share * sample.x.size), jnp.nan, sample.x))
