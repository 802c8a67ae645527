"""The E-step: sufficient statistics for an update, and each cell's prediction for the result."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cellgmm_jax.core.kernel import Components, Conditional, expected_scatter, posterior, prepare
from cellgmm_jax.core.reductions import add_up, diagonals
from cellgmm_jax.core.tiles import Rows, condition_rows
from cellgmm_jax.core.types import Cells, Mask, Matrices, Memberships, Params, Scalar, Table


class Moments(NamedTuple):
    """Responsibility-weighted sums over rows, about the current means."""

    log_likelihood: Scalar
    counts: Float[Array, "G"]
    sums: Float[Array, "G p"]
    outer: Matrices  # of the completed rows
    uncertainty: Matrices  # the conditional covariances of the unreliable cells


class Description(NamedTuple):
    """What a mixture says about each row and cell."""

    log_likelihood: Float[Array, "n"]
    responsibilities: Memberships
    predictions: Cells
    variances: Cells


def no_moments(params: Params) -> Moments:
    return jax.tree.map(jnp.zeros_like, Moments(params.weights[0], *params, params.covariances))


def tile_moments(
    conditional: Conditional,
    responsibilities: Float[Array, "G rows"],
    log_likelihood: Float[Array, "rows"],
    include: Array,
) -> Moments:
    weights = jnp.where(include, responsibilities, 0)
    return Moments(
        add_up(jnp.where(include, log_likelihood, 0), 0),
        add_up(weights, 1),
        add_up(conditional.completed * weights[:, None], 2),
        *expected_scatter(conditional, weights),
    )


def gather_moments(table: Table, components: Components, local: Moments) -> Moments:
    """Sum over devices, and leave the kernel's units."""
    moments, unit = table.total(local), components.unit
    return moments._replace(
        sums=moments.sums * unit[..., 0],
        outer=moments.outer * unit * unit.mT,
        uncertainty=moments.uncertainty * unit * unit.mT,
    )


def expect(
    table: Table, params: Params, reliable: Mask, held: Memberships | None = None
) -> tuple[Moments, Memberships]:
    """Moments and responsibilities under a mask. Responsibilities that are `held` weight the moments."""

    def read(rows: Rows, conditional: Conditional) -> tuple[Array, Moments]:
        responsibilities, log_likelihood = posterior(conditional)
        weights = responsibilities if held is None else rows.extras
        return responsibilities, tile_moments(conditional, weights, log_likelihood, rows.live)

    components = prepare(params)
    prior = jnp.tile(params.weights, (len(table.x), 1))
    responsibilities, moments = condition_rows(
        read, components, table.x, reliable, table.present, held, prior, no_moments(params)
    )
    return gather_moments(table, components, moments), responsibilities


def blend(
    responsibilities: Float[Array, "G rows"],
    means: Float[Array, "G p rows"],
    variances: Float[Array, "G p rows"],
    by_label: bool,
) -> tuple[Float[Array, "p rows"], Float[Array, "p rows"]]:
    """A cell's mean and variance over the components, or in the likeliest one alone."""
    if by_label:
        responsibilities = jax.nn.one_hot(responsibilities.argmax(0), len(means), dtype=means.dtype, axis=0)
    weights = responsibilities[:, None]
    mean = (weights * means).sum(0)
    return mean, (weights * (variances + (means - mean) ** 2)).sum(0)


def describe(table: Table, params: Params, reliable: Mask, by_label: bool) -> Description:
    """Predict every cell from the other reliable cells of its row."""
    components = prepare(params)

    def read(rows: Rows, conditional: Conditional) -> tuple[Description, None]:
        responsibilities, log_likelihood = posterior(conditional)
        kept = jnp.where(rows.reliable, conditional.residual, 0)
        means = components.means + (conditional.completed - kept) * components.unit
        cells = blend(responsibilities, means, conditional.variance * components.unit**2, by_label)
        return Description(log_likelihood, responsibilities, *cells), None

    variances = diagonals(params.covariances)[..., None]
    mean, variance = blend(params.weights[:, None], components.means, variances, by_label)
    empty_row = Description(jnp.zeros((), table.x.dtype), params.weights, mean[:, 0], variance[:, 0])
    empty_rows = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(table.x), *a.shape)), empty_row)
    return condition_rows(read, components, table.x, reliable, table.present, outputs=empty_rows)[0]
