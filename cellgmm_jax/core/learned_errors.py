"""A density of errors that is learned from the suspect cells, so that errors which resemble each other cost little.

To the two fixed kinds of `errors` it adds three histograms of the suspects: a narrow and a wide one for each column,
and a wider one for all the columns together. EM gives each of the five kinds its rate. A cell's suspicion is its
probability of being wrong, and a histogram's density at z is

    (the suspicion in z's bin - that of its most suspect cell) / (all the suspicion + 1) / the bin's width

averaged over two sets of bins half a width apart. Leaving one cell out of every bin stops a cell from being evidence
for its own flag. The density depends on the value alone, so new rows are judged as the fitted ones were.

Cells here are robustly scaled and in single precision.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.backend.reductions import add_up, gather, stored
from cellgmm_jax.core import errors
from cellgmm_jax.core.components import Components
from cellgmm_jax.core.evidence import component_penalties
from cellgmm_jax.core.settings import DEFAULT
from cellgmm_jax.core.types import Cells, Columns, ErrorModel, Scalar, Table

ByColumn = Float[Array, "p n"]
ByKind = Float[Array, "5 p n"]

# Model files hold heights in these bins, so they cannot change.
_WIDTHS = 0.05, 0.4, 1.5  # in spreads, near the centre
_BEND, _REACH = 4.0, 20.0  # bins are even in _BEND asinh(z / _BEND), up to _REACH, which is about 300 spreads
_SIZES = tuple(2 * round(2 * _REACH / width) + 3 for width in _WIDTHS)  # in half-bins, with an empty one at each end
_EDGES = np.cumsum([0, *_SIZES])
N_BINS, N_KINDS = int(_EDGES[-1]), 2 + len(_WIDTHS)
_TICKS = 2**29  # to a column; suspicion is added up in integers, whose sum does not depend on the order


class BinnedCells(NamedTuple):
    """All that the density reads of some cells."""

    fixed: Float[Array, "2 p n"]  # their densities under the two fixed kinds
    bins: Int[Array, "3 p n"]  # in the flattened histograms
    slope: ByColumn  # of the bent scale


class TrainingCells(NamedTuple):
    """The cells that the density is learned from."""

    binned: BinnedCells
    observed: ByColumn  # 1 or 0
    weights: Float[Array, "n"]  # 0 for an empty row
    votes: Float[Array, "n"]  # what a row counts for in a histogram
    as_strays: Float[Array, "n"]  # the log-probability of a row as one from no cluster
    n_rows: Scalar
    n_cells: Scalar


def first_model(table: Table, steps: Columns) -> ErrorModel:
    """With no suspects yet. No bin is narrower than two `steps` of the rounding, or every tie would seem an error."""
    least = 2 * jnp.stack([steps, steps, jnp.full_like(steps, steps.max())])
    widths = jnp.maximum(np.array(_WIDTHS, np.float32)[:, None], least)
    prior = np.array(DEFAULT.prior_errors)
    rates = jnp.asarray(DEFAULT.first_error_rate * prior / prior.sum(), jnp.float32)
    heights = jnp.zeros((len(steps), N_BINS), jnp.float32)
    return ErrorModel(rates=rates, profile=errors.own_profile(table.x, table.weights), widths=widths, heights=heights)


def _binned(model: ErrorModel, z: Cells) -> BinnedCells:
    clipped = jnp.clip(jnp.where(jnp.isnan(z.T), 0, z.T), -errors.LARGEST_CELL, errors.LARGEST_CELL)
    scaled = clipped.astype(jnp.float32) / _BEND
    stretch = jnp.sqrt(1 + scaled**2)
    bent = jnp.sign(scaled) * jnp.minimum(_BEND * jnp.log(jnp.abs(scaled) + stretch), _REACH)
    middles = np.asarray((_EDGES[:-1] + np.array(_SIZES) // 2)[:, None] + N_BINS * np.arange(z.shape[1]), np.int32)
    widths = jnp.asarray(model.widths, jnp.float32)[..., None]
    bins = jnp.round(2 * bent / widths).astype(jnp.int32) + middles[..., None]
    return BinnedCells(fixed=jnp.stack(errors.densities(model.profile, z)).mT, bins=bins, slope=1 / stretch)


def _votes(z: Cells, counted: Bool[Array, "n"]) -> Float[Array, "n"]:
    """Of a row's copies, as in a bootstrap sample, only the first votes, or they would pass for repeated errors."""
    bits = lax.bitcast_convert_type(jnp.where(jnp.isnan(z), np.float32(np.pi), z), jnp.uint32)
    mixed = (bits ^ (bits >> 15)) * (np.arange(1, 2 * z.shape[1], 2, dtype=np.uint32) * np.uint32(0x9E3779B1))
    digests = jnp.where(counted, add_up(mixed ^ (mixed >> 13), 1) | 1, 0)
    order = jnp.argsort(digests)
    is_first = jnp.diff(digests[order], prepend=jnp.uint32(0)) != 0
    return is_first[jnp.argsort(order)].astype(jnp.float32)


def training_cells(model: ErrorModel, table: Table) -> TrainingCells:
    weights = table.row_weights
    binned, observed = _binned(model, table.x), table.observed.T.astype(jnp.float32)
    unrelated = jnp.log((binned.fixed[0] + binned.fixed[1]) / 2)
    return TrainingCells(
        binned=binned,
        observed=observed,
        weights=weights,
        votes=_votes(table.x, weights > 0),
        as_strays=np.log(DEFAULT.stray_rows).item() + add_up(observed * unrelated, 0),
        n_rows=weights.sum(),
        n_cells=jnp.maximum(add_up(observed, 0) @ weights, 1),
    )


def odds_by_kind(model: ErrorModel, cells: BinnedCells) -> ByKind:
    """e_k h_k(z) / (1 - e), for each kind's rate e_k and density h_k."""
    heights = gather(jnp.asarray(model.heights, jnp.float32), cells.bins)
    learned = heights * cells.slope * (1 / jnp.asarray(model.widths, jnp.float32))[..., None]
    odds = (model.rates / (1 - model.rates.sum())).astype(jnp.float32)
    return odds[:, None, None] * jnp.concatenate([cells.fixed, learned])


def flag_cost(odds: ByKind) -> ByColumn:
    return -jnp.log(sum(odds))


def cell_costs(model: ErrorModel, z: Cells) -> Cells:
    return flag_cost(odds_by_kind(model, _binned(model, z))).T


def log_likelihood(
    model: ErrorModel,
    components: Components,
    cells: TrainingCells,
    row_values: Float[Array, "n"],
    probability: ByColumn,
) -> Scalar:
    """From each row's log-density in its kept cells less the costs of its flags, and each cell's chance of being wrong.

    Summing over a cell's two states, in place of choosing one, would add -log max(chance, 1 - chance). Without that,
    errors that hide among good cells never pay. But in a column that the others do not predict, nothing tells such
    errors from its good tails. So that credit is discounted by the share of its variance that they leave unexplained.

    A row may also be a stray, whose cells are all errors of the two fixed kinds. Otherwise such a row
    would cost so much that any component which took in a few of them would win.
    """
    unexplained = sum(jnp.exp(components.log_weights)[..., None] * (components.unit / components.marginal_sd) ** 2)
    credit = -(1 - DEFAULT.unexplained_discount * unexplained) * jnp.log(jnp.maximum(probability, 1 - probability))
    by_cell = jnp.log1p(-model.rates.sum()) + credit
    in_a_cluster = row_values + add_up(stored(cells.observed * by_cell), 0)
    return jnp.logaddexp(in_a_cluster + np.log1p(-DEFAULT.stray_rows).item(), cells.as_strays) @ cells.weights


def leniency(components: Components, cost: Cells) -> Cells:
    """How far below even log-odds a cell is still flagged.

    A wrong cell that is kept bends the estimates, whereas a good one that is left out costs only a little precision.
    So a probability of 0.17 is enough, for a cell whose residual is also significant by equation 12 at 0.5%.
    """
    levels = component_penalties(components, jnp.asarray(DEFAULT.lenient_level, cost.dtype))
    return jnp.clip(cost - jnp.exp(components.log_weights[:, 0]) @ levels, 0, DEFAULT.leniency)


def with_suspects(model: ErrorModel, cells: TrainingCells, suspicion: ByColumn) -> ErrorModel:
    """With the histograms of these suspects. All three are made at once, side by side."""
    p, suspicion, bins = len(suspicion), suspicion * cells.observed * cells.votes, cells.binned.bins
    totals, shared = add_up(suspicion, 1), _EDGES[2]
    tick = (totals[:, None] + 1) / _TICKS
    ticks = jnp.broadcast_to((suspicion / tick + 0.5).astype(jnp.int32), bins.shape)
    empty = jnp.zeros(p * N_BINS, jnp.int32).at[bins]
    sums, peaks = (each(ticks, mode="promise_in_bounds").reshape(p, -1) for each in (empty.add, empty.max))

    def others(sums: Array, peaks: Array) -> Float[Array, "k bins"]:
        """The mean over the two bins that hold each half-bin."""
        in_bins = sums[:, 1:] + sums[:, :-1] - jnp.maximum(peaks[:, 1:], peaks[:, :-1])
        return jnp.pad(in_bins[:, 1:] + in_bins[:, :-1], ((0, 0), (1, 1))).astype(jnp.float32) / 2

    own = others(sums[:, :shared], peaks[:, :shared]) / _TICKS
    pooled = others(add_up(sums[:, shared:] * tick, 0)[None], (peaks[:, shared:] * tick).max(0, keepdims=True))
    return model._replace(heights=jnp.concatenate([own, jnp.tile(pooled / (totals.sum() + 1), (p, 1))], 1))


def with_rates(model: ErrorModel, cells: TrainingCells, odds: ByKind, probability: ByColumn) -> ErrorModel:
    """One EM step, from each cell's probability of being wrong. All columns share the rates, so that a real cluster
    which differs in one column cannot pass cheaply for a kind of error.
    """
    found = odds.reshape(len(odds), -1) @ stored(cells.observed * probability * cells.weights / sum(odds)).ravel()
    shares = found + np.array(DEFAULT.prior_errors, np.float32)
    shares = jnp.where(np.arange(len(odds)) == 0, jnp.minimum(shares, DEFAULT.most_misplaced * shares[1]), shares)
    rate = jnp.clip(found.sum() / cells.n_cells, errors.LEAST_RATE, errors.MOST_RATE)
    return model._replace(rates=rate * shares / shares.sum())
