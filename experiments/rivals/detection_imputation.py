"""DI, the detection-imputation algorithm for one Gaussian (Raymaekers and Rousseeuw 2021, JDSSV 1)."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int
from scipy.stats import chi2

from cellgmm_jax import Fit, Params, Status
from cellgmm_jax.core.components import invert, prepare
from cellgmm_jax.core.expectation import describe, expect
from cellgmm_jax.core.types import Cells, Mask, unbudgeted
from cellgmm_jax.core.updates import em_update, no_ratio
from cellgmm_jax.methods.cellmcd import robust_units
from cellgmm_jax.starts.ddcw import ddcw
from experiments.rivals.mixtures import fit_from_params

_CUTOFF = float(chi2.ppf(0.99, 1))
_MOST_OF_COLUMN = 0.25
_TOLERANCE, _MOST_ITERATIONS = 0.01, 10

Row = Float[Array, "p"]


def lasso_path(centred: Row, precision: Float[Array, "p p"], sd: Row) -> tuple[Int[Array, "p"], Row]:
    """The cells in the order in which least angle regression moves them, and each one's drop in squared distance.

    Missing cells go first. Marginal outliers are cheaper to move.
    """
    missing, index = jnp.isnan(centred), jnp.arange(len(sd))
    centred = jnp.where(missing, 0, centred)
    ease = jnp.maximum(1, jnp.abs(centred) / (1.5 * sd))
    gram, score = precision * jnp.outer(ease, ease), ease * (precision @ centred)

    def add_cell(state: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
        gram, score, correlation, signs, moved = state
        forced, begun = (missing & ~moved).any(), (signs != 0).any()
        # Along the equiangular direction the moved cells' correlations fall at rate 1, and the others' at `rate`.
        level, rate = jnp.abs(jnp.where(signs != 0, correlation, 0)).max(), jnp.where(moved, signs, gram @ signs)
        meetings = jnp.stack([(level - correlation) / (1 - rate), (level + correlation) / (1 + rate)])
        steps = jnp.where(meetings >= 0, meetings, 1e300).min(0)
        merit = jnp.where(forced, missing, jnp.where(begun, -steps, jnp.abs(score)))
        cell = jnp.where(moved, -jnp.inf, merit).argmax()
        correlation = jnp.where(begun, correlation - jnp.minimum(steps[cell], level) * rate, score)
        pivot, drop = gram[cell, cell], score[cell] ** 2 / gram[cell, cell]
        column = jnp.where(index == cell, -1, gram[cell])
        swept = jnp.where((index == cell) | (index == cell)[:, None], 0, gram) - jnp.outer(column, column) / pivot
        signs = signs.at[cell].set(jnp.where(forced, 0, jnp.where(correlation[cell] < 0, -1, 1)))
        state = swept, score - column * score[cell] / pivot, correlation, signs, moved | (index == cell)
        return state, (cell, jnp.where(forced, jnp.inf, drop))

    return lax.scan(add_cell, (gram, score, score, jnp.zeros_like(sd), jnp.zeros_like(missing)), length=len(sd))[1]


def _detect(z: Cells, params: Params, most: float) -> Mask:
    """Cells are taken by falling evidence. A row is locked at its first cell that is weak or whose column is full."""
    (n, p), covariance = z.shape, params.covariances[0]
    precision, sd = invert(params.covariances)[0][0], jnp.sqrt(jnp.diag(covariance))
    order, drops = lax.map(lambda row: lasso_path(row, precision, sd), z - params.means, batch_size=32)
    evidence = lax.cummax(drops, 1, reverse=True).ravel()
    queue = jnp.argsort(-evidence, stable=True)

    def take(state: tuple) -> tuple:
        turn, flagged, counts, locked = state
        row, column = queue[turn] // p, order.ravel()[queue[turn]]
        taken = ~locked[row] & ((counts[column] < most * n) | jnp.isnan(z[row, column]))
        return turn + 1, flagged.at[row, column].set(taken), counts.at[column].add(taken), locked.at[row].set(~taken)

    first, strong = (0, jnp.zeros((n, p), bool), jnp.zeros(p, int), jnp.zeros(n, bool)), (evidence > _CUTOFF).sum()
    return lax.while_loop(lambda state: state[0] < strong, take, first)[1]


def fit_di(x: Cells) -> Fit:
    """From DDCW. In the end a cell stays flagged only if it is also far from what the unflagged ones predict."""
    units = robust_units(x)
    table = unbudgeted(z := units.convert(x))
    start = Params(jnp.ones(1), jnp.zeros_like(z[:1]), ddcw(z, jnp.asarray(0.75), jnp.asarray(1e-4))[None])

    def iterate(state: tuple) -> tuple:
        count, _, params = state
        moments = expect(table, prepare(params), ~_detect(z, params, _MOST_OF_COLUMN))[0]
        updated = em_update(params, moments, no_ratio(jnp.asarray(1e-4)))
        return count + 1, sum(((a - b) ** 2).sum() for a, b in zip(params, updated, strict=True)), updated

    _, change, params = lax.while_loop(
        lambda s: (s[0] < _MOST_ITERATIONS) & (s[1] > _TOLERANCE), iterate, (0, jnp.inf, start)
    )
    candidates = _detect(z, params, 1.0)
    found = describe(table, prepare(params), ~candidates, False)
    reliable = table.observed & ~(candidates & ((z - found.predictions) ** 2 > _CUTOFF * found.variances))
    status = jnp.select([jnp.isnan(change), change > _TOLERANCE], [Status.NON_FINITE, Status.ITERATION_LIMIT])
    return fit_from_params(x, units.to_data(params), reliable, reliable, status)
