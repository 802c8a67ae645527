"""2SGS: filter each column's tails, then a generalized S-estimate of what is left.

Agostinelli, Leung, Yohai and Zamar (2015, TEST 24), with the estimator of Danilov, Yohai and Zamar (2012, JASA 107).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erf
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.optimize import brentq
from scipy.stats import chi2

from cellgmm_jax import Fit, Params, Status
from cellgmm_jax.backend.order import median, sort
from cellgmm_jax.core.components import Components, prepare
from cellgmm_jax.core.expectation import Moments, expect, gather_moments, no_moments, tile_moments
from cellgmm_jax.core.kernel import Conditional, summed_uncertainty
from cellgmm_jax.core.tiles import Rows, condition_rows
from cellgmm_jax.core.types import LOG_2PI, Cells, Mask, Scalar, Table, unbudgeted
from cellgmm_jax.core.updates import em_update, no_ratio, recentred
from cellgmm_jax.starts.scales import median_and_spread, working_units
from experiments.rivals.mixtures import fit_from_params

_TAIL = 1.96
_SUBSAMPLES, _CONCENTRATION_STEPS = 50, 5
_TOLERANCE, _MOST_ITERATIONS = 1e-4, 150

ByRow = Float[Array, "n"]


def filtered(z: Cells) -> Mask:
    """Gervini and Yohai's filter: each column loses as many of its largest cells as its tail has beyond a normal's."""
    ordered, n = sort(jnp.abs(z.T)), (~jnp.isnan(z)).sum(0)[:, None]
    excess = erf(ordered / np.sqrt(2)) * n - jnp.arange(len(z))
    lost = jnp.floor(
        jnp.where((ordered >= _TAIL) & jnp.isfinite(ordered), excess, 0).max(1, keepdims=True, initial=0) + 1e-6
    )
    return jnp.abs(z) <= jnp.take_along_axis(ordered, n - 1 - lost.astype(int), 1).T


@functools.cache
def _bisquare_constants(p: int) -> np.ndarray:
    """For 0 to p cells, the c for which E rho(chi-square / c) = 1/2, where rho(u) = 1 - (1 - u)^3 up to 1."""

    def excess(c: float, k: int) -> float:
        below = [np.prod(k + 2 * np.arange(m)) * chi2.cdf(c, k + 2 * m) / c**m for m in (1, 2, 3)]
        return 3 * below[0] - 3 * below[1] + below[2] + chi2.sf(c, k) - 0.5

    return np.array([0] + [brentq(excess, 0.1, 20 * k, (k,)) for k in range(1, p + 1)])


def _distances(table: Table, params: Params) -> tuple[ByRow, ByRow]:
    """Each row's squared distance in its observed cells, and their covariance's determinant to the power 1 / cells."""

    def read(components: Components, rows: Rows, found: Conditional) -> tuple[tuple, None]:
        log_det = -2 * found.log_joint[0] - found.distance[0] - found.n_reliable * LOG_2PI
        return (found.distance[0], jnp.exp(log_det / found.n_reliable)), None

    blank = jnp.zeros(len(table.x)), jnp.ones(len(table.x))
    return condition_rows(read, prepare(params), table, table.observed, outputs=blank)[0]


def _start(key: PRNGKeyArray, table: Table) -> Params:
    """An extended minimum volume ellipsoid: the best of random subsamples, then concentration steps."""
    (n, p), cells = table.x.shape, table.observed.sum(1)
    typical = jnp.asarray(chi2.median(np.maximum(np.arange(p + 1), 1)))[cells]

    def judged(params: Params) -> tuple[Scalar, Params, ByRow]:
        distance, size = _distances(table, params)
        relative = jnp.where(table.present, distance / typical, jnp.nan)
        volume = jnp.log(median(relative)) + cells @ jnp.log(size) / cells.sum()
        return volume, params._replace(covariances=params.covariances * median(relative)), relative

    def from_subsample(key: PRNGKeyArray) -> tuple[Scalar, Params, ByRow]:
        rows = jnp.nan_to_num(table.x)[jax.random.permutation(key, n)[: 2 * (p + 1)]]
        return judged(Params(jnp.ones(1), rows.mean(0)[None], jnp.cov(rows.T).reshape(1, p, p)))

    def concentrate(_: int, state: tuple) -> tuple:
        half = table.replace(present=state[2] <= median(state[2]))
        return judged(
            em_update(state[1], expect(half, prepare(state[1]), table.observed)[0], no_ratio(jnp.asarray(1e-6)))
        )

    tries = lax.map(from_subsample, jax.random.split(key, _SUBSAMPLES))
    best = jax.tree.map(lambda a: a[jnp.nanargmin(tries[0])], tries)
    return lax.fori_loop(0, _CONCENTRATION_STEPS, concentrate, best)[1]


def _m_scale(distance: ByRow, constants: ByRow) -> Scalar:
    def refine(_: int, scale: Scalar) -> Scalar:
        rho = 1 - jnp.maximum(1 - distance / jnp.maximum(constants * scale, 1e-300), 0) ** 3
        return scale * 2 * (constants @ rho) / constants.sum()

    return lax.fori_loop(0, 60, refine, distance.sum() / constants.sum())


def fit_2sgs(key: PRNGKeyArray, x: Cells) -> Fit:
    """The cells that it filters count as flagged."""
    units = working_units(*median_and_spread(x))
    kept = filtered(units.convert(x))
    table = unbudgeted(jnp.where(kept, units.convert(x), jnp.nan))
    start, cells = _start(key, table), kept.sum(1)
    constants, start_size = jnp.asarray(_bisquare_constants(x.shape[1]))[cells], _distances(table, start)[1]

    def read(components: Components, rows: Rows, found: Conditional) -> tuple[None, Moments]:
        weight, spread = (each[None] * rows.weight for each in rows.extras)
        moments = tile_moments(components, found, weight, rows.weight)
        return None, moments._replace(uncertainty=summed_uncertainty(found, spread), counts=spread.sum(1))

    def iterate(state: tuple) -> tuple:
        count, before, _, params = state
        distance, size = _distances(table, params)
        scale, components = _m_scale(distance * size / start_size, constants), prepare(params)
        ratio = size / start_size
        weight = ratio * jnp.maximum(1 - distance * ratio / jnp.maximum(constants * scale, 1e-300), 0) ** 2
        extras = weight, weight * distance / jnp.maximum(cells, 1)
        moments = condition_rows(read, components, table, kept, extras, None, no_moments(components))[1]
        shift, scatter = recentred(moments := gather_moments(table, components, moments))
        return (
            count + 1,
            scale,
            jnp.abs(scale / before - 1),
            Params(params.weights, params.means + shift, scatter / moments.counts),
        )

    first = 0, jnp.inf, jnp.inf, start
    _, _, change, params = lax.while_loop(lambda s: (s[0] < _MOST_ITERATIONS) & (s[2] > _TOLERANCE), iterate, first)
    params = params._replace(covariances=params.covariances * _m_scale(_distances(table, params)[0], constants))
    status = jnp.select([jnp.isnan(change), change > _TOLERANCE], [Status.NON_FINITE, Status.ITERATION_LIMIT])
    return fit_from_params(x, units.to_data(params), kept, kept, status)
