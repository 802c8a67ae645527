"""Draw a table from a mixture, and make some of its cells missing."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray

from cellgmm_jax.backend.lapack import cholesky
from cellgmm_jax.backend.order import smallest
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.trees import is_traced
from cellgmm_jax.core.arguments import as_float, as_mask, as_numbers, as_params, default_float, with_shape
from cellgmm_jax.core.types import Cells, Mask, Params, Scalar
from cellgmm_jax.engine import options as check


class Sample(NamedTuple):
    """A simulated table and the truth about it."""

    x: Cells
    clean: Cells
    labels: Int[Array, "n"]
    outlying: Mask
    params: Params


def random_key(key: Any) -> PRNGKeyArray:
    return check.typed_key(check.as_key(key))


def as_sample(sample: Any) -> Sample:
    if not isinstance(sample, Sample):
        raise ValueError(f"sample must be a Sample, as simulate.draw returns; got {type(sample).__name__}.")
    x = as_float(as_numbers("sample.x", sample.x))
    if x.ndim != 2:
        raise ValueError(f"sample.x must have rows and columns; got shape {x.shape}. Map over a batch with jax.vmap.")
    return Sample(
        x=x,
        clean=as_float(with_shape("sample.clean", sample.clean, x.shape), x.dtype),
        labels=_whole_numbers("sample.labels", sample.labels, len(x)),
        outlying=as_mask("sample.outlying", sample.outlying, x.shape),
        params=as_params("sample.params", sample.params, x.shape[1], x.dtype),
    )


def _whole_numbers(name: str, value: Any, n: int) -> Any:
    values = with_shape(name, value, (n,))
    if not jnp.issubdtype(values.dtype, jnp.integer):
        raise ValueError(f"{name} must hold integers; got {values.dtype}.")
    return values


def _refuse_improper(params: Params) -> None:
    weights, means, covariances = map(np.asarray, params)
    if not (np.isfinite(weights).all() and weights.min() >= 0 and abs(weights.sum() - 1) < 1e-3):
        raise ValueError(f"params.weights must be 0 or more, and add up to 1; got {weights}.")
    for index, (mean, matrix) in enumerate(zip(means, covariances, strict=True)):
        if not (np.isfinite(mean).all() and np.isfinite(matrix).all()):
            raise ValueError(f"params must be finite, but component {index} is not.")
        try:
            np.linalg.cholesky((matrix + matrix.T) / 2)
        except np.linalg.LinAlgError:
            raise ValueError(f"params.covariances[{index}] must be positive definite.") from None


@functools.partial(jax.jit, static_argnums=2)
@with_standard_settings
def _draw(key: PRNGKeyArray, params: Params, n: int, labels: Int[Array, "n"] | None) -> Sample:
    for_labels, for_noise = jax.random.split(key)
    if labels is None:
        labels = jax.random.choice(for_labels, len(params.weights), (n,), p=params.weights)
    noise = jax.random.normal(for_noise, (n, params.means.shape[1]), params.means.dtype)

    def fill(x: Cells, component: tuple[Array, Array, Array]) -> tuple[Cells, None]:
        index, mean, root = component
        return jnp.where((labels == index)[:, None], mean + noise @ root.T, x), None

    components = jnp.arange(len(params.weights)), params.means, cholesky(params.covariances)
    x = lax.scan(fill, jnp.full_like(noise, jnp.nan), components)[0]
    return Sample(x=x, clean=x, labels=labels, outlying=jnp.zeros(x.shape, bool), params=params)


@with_standard_settings
def draw(key: PRNGKeyArray, params: Params, n: int, *, labels: Int[ArrayLike, "n"] | None = None) -> Sample:
    """Draw `n` clean rows from a mixture, in its dtype.

    Args:
        labels: Each row's component, for clusters of fixed sizes. By default they are drawn by the weights.
    """
    params, n = as_params("params", params), check.whole_number("n", n)
    if not any(map(is_traced, params)):
        _refuse_improper(params)
    if labels is not None:
        labels, g = _whole_numbers("labels", labels, n), len(params.weights)
        if not is_traced(labels) and not np.isin(labels, np.arange(g)).all():
            raise ValueError(f"labels must be components, from 0 to {g - 1}; got {np.unique(labels)}.")
    return _draw(random_key(key), params, n, labels)


def pick(key: PRNGKeyArray, eligible: Bool[Array, "*shape"], count: ArrayLike) -> Bool[Array, "*shape"]:
    """That many of the eligible entries, rounded, at random; or all of them if there are fewer."""
    lots = jnp.where(eligible, jax.random.uniform(key, eligible.shape), jnp.nan)
    wanted = jnp.minimum(jnp.round(count).astype(jnp.int32), eligible.sum(dtype=jnp.int32))
    return smallest(lots.ravel(), wanted).reshape(eligible.shape)


def untouched(sample: Sample) -> Mask:
    return ~sample.outlying & ~jnp.isnan(sample.x)


@jax.jit
@with_standard_settings
def _remove(key: PRNGKeyArray, sample: Sample, share: Scalar) -> Sample:
    return sample._replace(x=jnp.where(pick(key, untouched(sample), share * sample.x.size), jnp.nan, sample.x))


@with_standard_settings
def remove(key: PRNGKeyArray, sample: Sample, share: ArrayLike) -> Sample:
    """Make that share of all the cells missing, at random among those that are not outlying or missing already."""
    return _remove(random_key(key), as_sample(sample), check.number("share", share, default_float()))
