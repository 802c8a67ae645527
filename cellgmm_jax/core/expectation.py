"""The E-step: sufficient statistics for an update, and each cell's prediction for the result."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.reductions import add_up, stored
from cellgmm_jax.core.components import Components
from cellgmm_jax.core.kernel import ByComponent, Conditional, posterior, summed_uncertainty
from cellgmm_jax.core.sweeps import Tile
from cellgmm_jax.core.tails import FREEDOMS, freedom_scores, precision_weights
from cellgmm_jax.core.tiles import Rows, condition_rows, label_prior
from cellgmm_jax.core.types import Cells, Mask, Matrices, Responsibilities, Scalar, Table


class Moments(NamedTuple):
    """Responsibility-weighted sums over rows, about the current means."""

    log_likelihoods: Float[Array, "G"]
    counts: Float[Array, "G"]
    masses: Float[Array, "G"]  # the counts, with each row scaled by its tightness, as in the next two
    sums: Float[Array, "G p"]
    outer: Matrices  # of the completed rows
    uncertainty: Matrices  # the conditional covariances of the unreliable cells
    freedom_scores: Float[Array, "G freedoms"] | None = None  # for t components

    @property
    def log_likelihood(self) -> Scalar:
        return self.log_likelihoods.sum()


class Description(NamedTuple):
    """What a mixture says about each row and cell."""

    log_likelihood: Float[Array, "n"]
    responsibilities: Responsibilities
    predictions: Cells
    variances: Cells


def no_moments(components: Components) -> Moments:
    each, matrices = jnp.zeros_like(components.log_dets[:, 0]), jnp.zeros_like(components.precisions)
    scores = None if components.tails is None else jnp.zeros((len(each), len(FREEDOMS)), each.dtype)
    return Moments(
        log_likelihoods=each,
        counts=each,
        masses=each,
        sums=matrices[:, 0],
        outer=matrices,
        uncertainty=matrices,
        freedom_scores=scores,
    )


def tile_moments(
    components: Components,
    conditional: Conditional,
    weights: ByComponent,
    log_likelihood: Array,
    uncertainty: Matrices | None = None,
) -> Moments:
    """`weights` are the responsibilities, times the rows' own weights."""
    tails, distance, k = components.tails, conditional.distance, conditional.n_reliable
    masses = weights * precision_weights(tails, distance, k)
    weighted = stored(conditional.completed * masses[:, None])
    return Moments(
        log_likelihoods=add_up(jnp.where(weights == 0, 0, weights * log_likelihood), 1),
        counts=add_up(weights, 1),
        masses=add_up(masses, 1),
        sums=add_up(weighted, 2),
        outer=weighted @ conditional.completed.mT,
        uncertainty=summed_uncertainty(conditional, weights) if uncertainty is None else uncertainty,
        freedom_scores=None if tails is None else freedom_scores(weights, distance, k, weighted.shape[1]),
    )


def gather_moments(table: Table, components: Components, local: Moments) -> Moments:
    """Sum over devices, and leave the kernel's units."""
    moments, unit = table.total(local), components.unit
    return moments._replace(
        sums=moments.sums * unit[..., 0],
        outer=moments.outer * unit * unit.mT,
        uncertainty=moments.uncertainty * unit * unit.mT,
    )


def empty_row_responsibilities(table: Table, components: Components) -> Responsibilities:
    weights = jnp.exp(components.log_weights)
    if table.labels is None:
        return jnp.tile(weights.T, (len(table.x), 1))
    return jax.nn.softmax(components.log_weights + label_prior(table.labels, len(weights), weights.dtype), 0).T


def expect(
    table: Table, components: Components, reliable: Mask, fixed: Responsibilities | None = None
) -> tuple[Moments, Responsibilities]:
    """Moments and responsibilities under a mask. Responsibilities that are `fixed` weight the moments."""

    def read(components: Components, rows: Rows, conditional: Conditional) -> tuple[Array, Moments]:
        responsibilities, log_likelihood = posterior(conditional)
        weights = (responsibilities if fixed is None else rows.extras) * rows.weight
        return responsibilities, tile_moments(components, conditional, weights, log_likelihood)

    responsibilities, moments = condition_rows(
        read, components, table, reliable, fixed, empty_row_responsibilities(table, components), no_moments(components)
    )
    return gather_moments(table, components, moments), responsibilities


def blend(
    responsibilities: ByComponent, means: Tile, variances: Tile, by_label: bool
) -> tuple[Float[Array, "p rows"], Float[Array, "p rows"]]:
    """A cell's mean and variance over the components, or in the likeliest one alone."""
    if by_label:
        responsibilities = jax.nn.one_hot(responsibilities.argmax(0), len(means), dtype=means.dtype, axis=0)
    weights = responsibilities[:, None]
    mean = (weights * means).sum(0)
    return mean, (weights * (variances + (means - mean) ** 2)).sum(0)


def inflation(freedom: Array, distance: Array, k: Array) -> Array:
    """A t's conditional variance over the Gaussian's, given k cells at that distance. Finite, though it may not be."""
    return (freedom + jnp.maximum(distance, 0)) / jnp.maximum(freedom + k - 2, 0.5)


def cell_moments(components: Components, rows: Rows, conditional: Conditional) -> tuple[Tile, Tile]:
    """Each cell's mean and variance under each component, given the row's other reliable cells."""
    own = jnp.where(rows.reliable, conditional.residual, 0)
    means = components.means + (conditional.completed - own) * components.unit
    variances = conditional.variance * components.unit**2
    if components.tails is not None:
        others = conditional.distance[:, None] - own**2 / conditional.variance
        variances *= inflation(components.tails.freedom[..., None], others, conditional.n_reliable - rows.reliable)
    return means, variances


@paths.by_device
def describe(table: Table, components: Components, reliable: Mask, by_label: bool) -> Description:
    """Predict every cell from the other reliable cells of its row."""

    def read(components: Components, rows: Rows, conditional: Conditional) -> tuple[Description, None]:
        responsibilities, log_likelihood = posterior(conditional)
        means, variances = blend(responsibilities, *cell_moments(components, rows, conditional), by_label)
        return Description(
            log_likelihood=log_likelihood, responsibilities=responsibilities, predictions=means, variances=variances
        ), None

    prior, variances = empty_row_responsibilities(table, components), components.marginal_sd**2
    if components.tails is not None:
        variances *= inflation(components.tails.freedom[..., None], jnp.zeros(()), jnp.zeros((), int))
    weights = jnp.exp(components.log_weights) if table.labels is None else prior.T
    means, variances = (
        jnp.broadcast_to(a.T, table.x.shape) for a in blend(weights, components.means, variances, by_label)
    )
    empty_rows = Description(
        log_likelihood=jnp.zeros_like(table.x[:, 0]), responsibilities=prior, predictions=means, variances=variances
    )
    return condition_rows(read, components, table.replace(homes=None), reliable, outputs=empty_rows)[0]
