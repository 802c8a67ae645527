"""cellGMM's own start: Algorithms 1 and 2 of the supplement to Zaccaria et al., built on many small TCLUSTs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.order import quantile
from cellgmm_jax.backend.trees import take
from cellgmm_jax.core.components import invert
from cellgmm_jax.core.constraints import constrain
from cellgmm_jax.core.types import Cells, Mask, Params, Scalar
from cellgmm_jax.core.updates import Regularization
from cellgmm_jax.starts import tclust

_MOST_AT_ONCE, _MOST_DENSITIES = 24, 2**23  # on an accelerator: TCLUSTs side by side, and their rows' log-densities


class Trims(NamedTuple):
    """The supplement's alpha_tclust, alpha_1, alpha_2, alpha_A1 and alpha_A2, and the small TCLUSTs' ratio."""

    trim: Scalar
    marginal_share: Scalar
    pairwise_share: Scalar
    subset_trim: Scalar
    centre_trim: Scalar
    tclust_ratio: Scalar


class Effort(NamedTuple):
    """The supplement's q, n_rep, n_start and n_iter, and the random starts of each TCLUST."""

    subset_size: int
    n_subsets: int = 40
    n_centre_starts: int = 10
    n_centre_steps: int = 10
    n_tclust_starts: int = 24


def _fit(key: PRNGKeyArray, x: Cells, g: int, trim: Scalar, ratio: Scalar, floor: Scalar, effort: Effort) -> Params:
    problem = tclust.trimming(x, ~jnp.isnan(x).any(1), trim, ratio, floor)
    return tclust.search(key, problem, g, effort.n_tclust_starts, n_finalists=2, n_steps=10).params


def fits_at_once(n: int, g: int, effort: Effort) -> int:
    """How many of the small TCLUSTs of n rows run side by side."""
    return (
        int(np.clip(_MOST_DENSITIES // (effort.n_tclust_starts * g * n), 1, _MOST_AT_ONCE))
        if paths.on_accelerator()
        else 1
    )


def _in_rounds(n_fits: int, at_once: int) -> Int[np.ndarray, "rounds size"]:
    """The fits' numbers in rounds of one size. Those past the last fit only fill out its round."""
    n_rounds = -(-n_fits // at_once)
    return np.arange(n_rounds * -(-n_fits // n_rounds), dtype=np.int32).reshape(n_rounds, -1)


@paths.by_device
def initial_mask(
    key: PRNGKeyArray, x: Cells, pilot: Cells, g: int, trims: Trims, regularization: Regularization, effort: Effort
) -> Mask:
    """Algorithm 1: flag the cells farthest from clusters of single columns, then of pairs of columns."""

    def add_distances(cells: Cells, groups: np.ndarray, key: PRNGKeyArray) -> Cells:
        """For each cell, the sum over its groups of columns of the squared distance to the nearest cluster."""

        def distances(columns: Array, key: PRNGKeyArray) -> Float[Array, "n"]:
            params = _fit(key, pilot[:, columns], g, trims.trim, trims.tclust_ratio, regularization.floor, effort)
            centred = cells[:, columns].T - params.means[..., None]
            squared = ((invert(params.covariances)[0] @ centred) * centred).sum(1)
            nearest = jnp.where(params.weights[:, None] > 0, squared, jnp.inf).min(0)
            return jnp.where(jnp.isfinite(nearest) & ~jnp.isnan(centred[0]).any(0), nearest, 0)

        def add(total: Cells, fits: tuple[Any, PRNGKeyArray, Any]) -> tuple[Cells, None]:
            columns, keys, is_real = fits
            takes_part = (columns[..., None] == jnp.arange(cells.shape[1])).any(1) & is_real[:, None]
            # Not as a product, which XLA fails to compile for a GPU when there are few columns.
            return total + jnp.where(takes_part[:, None], jax.vmap(distances)(columns, keys)[..., None], 0).sum(0), None

        rounds = _in_rounds(len(groups), fits_at_once(len(cells), g, effort))
        fits = take((groups, jax.random.split(key, len(groups))), np.minimum(rounds, len(groups) - 1))
        total = lax.scan(add, jnp.zeros_like(cells), (*fits, rounds < len(groups)))[0]
        return jnp.where(jnp.isnan(cells), jnp.nan, total)

    def drop_farthest(cells: Cells, groups: np.ndarray, share: Scalar, key: PRNGKeyArray) -> Cells:
        distances = add_distances(cells, groups, key)
        return jnp.where(distances > quantile(distances.ravel(), 1 - share), jnp.nan, cells)

    p, (first, second) = x.shape[1], jax.random.split(key)
    x = drop_farthest(x, np.arange(p)[:, None], trims.marginal_share, first)
    if p > 1:
        pairs = np.transpose(np.triu_indices(p, 1))
        x = drop_farthest(x, pairs, trims.pairwise_share / (1 - trims.marginal_share), second)
    return ~jnp.isnan(x)


def _mean_by_group(groups: Bool[Array, "G m"], values: Float[Array, "m *shape"]) -> Float[Array, "G *shape"]:
    """NaN is skipped, and is the result where a group has nothing else."""
    weights, known = groups.astype(values.dtype), ~jnp.isnan(values)
    return jnp.tensordot(weights, jnp.where(known, values, 0), 1) / jnp.tensordot(
        weights, known.astype(values.dtype), 1
    )


def _group_centres(
    centres: Float[Array, "m p"], seeds: Float[Array, "G p"], trim: Scalar, steps: int
) -> tuple[Array, Scalar]:
    """Trimmed k-means of centres that each know only some columns: the groups, and their total distance."""

    def improve(_: int, state: tuple[Array, Array, Scalar]) -> tuple[Array, Array, Scalar]:
        distances = jnp.nan_to_num(jnp.nanmean((centres - state[0][:, None]) ** 2, 2), nan=jnp.inf, posinf=jnp.inf)
        nearest = jnp.where(jnp.isfinite(distances.min(0)), distances.min(0), jnp.nan)
        kept = nearest <= quantile(nearest, 1 - trim)
        groups = (distances.argmin(0) == jnp.arange(len(seeds))[:, None]) & kept
        total = jnp.where(groups.any(1).all(), jnp.where(kept, nearest, 0).sum(), jnp.inf)
        return _mean_by_group(groups, centres), groups, total

    start = seeds, jnp.zeros((len(seeds), len(centres)), bool), jnp.zeros((), seeds.dtype)
    return lax.fori_loop(0, steps, improve, start)[1:]


@paths.by_device
def initial_params(
    key: PRNGKeyArray, x: Cells, g: int, trims: Trims, regularization: Regularization, effort: Effort
) -> Params:
    """Step 2.1 and Algorithm 2, on rows whose flagged cells are NaN: cluster random subsets of the columns,
    then cluster their centres.
    """
    p = x.shape[1]

    def fit_subset(key: PRNGKeyArray, columns: Array) -> tuple[Array, Array]:
        params = _fit(key, x[:, columns], g, trims.subset_trim, trims.tclust_ratio, regularization.floor, effort)
        found = jnp.where(params.weights > 0, 0, jnp.nan)[:, None].astype(x.dtype)
        means = jnp.full((g, p), jnp.nan, x.dtype).at[:, columns].set(params.means + found)
        covariances = jnp.full((g, p, p), jnp.nan, x.dtype).at[:, columns[:, None], columns].set(params.covariances)
        return means, covariances

    keys = jax.random.split(key, 1 + effort.n_subsets)
    subsets = jnp.argsort(jax.random.uniform(keys[0], (effort.n_subsets, p), jnp.float32))[:, : effort.subset_size]
    rounds = np.minimum(_in_rounds(effort.n_subsets, fits_at_once(len(x), g, effort)), effort.n_subsets - 1)
    fitted = lax.map(lambda fits: jax.vmap(fit_subset)(*fits), (keys[1:][rounds], subsets[rounds]))
    means, covariances = (a.reshape(-1, *a.shape[2:])[: effort.n_subsets] for a in fitted)
    centres = means.reshape(-1, p)
    # The subsets are already in random order, so the first few serve as the random seeds.
    groups, totals = jax.vmap(_group_centres, (None, 0, None, None))(
        centres, means[: effort.n_centre_starts], trims.centre_trim, effort.n_centre_steps
    )
    groups = take(groups, totals.argmin())
    means = jnp.nan_to_num(_mean_by_group(groups, centres))
    covariances = _mean_by_group(groups, covariances.reshape(-1, p, p))
    covariances = jnp.where(jnp.isnan(covariances), jnp.eye(p, dtype=x.dtype), covariances)
    nearest = jnp.nansum((x - means[:, None]) ** 2, 2).argmin(0)
    counts = jnp.maximum(((nearest == jnp.arange(g)[:, None]) & ~jnp.isnan(x).all(1)).sum(1, dtype=x.dtype), 1)
    return Params(
        counts / counts.sum(), means, constrain(covariances, counts, regularization.max_ratio, regularization.floor)
    )
