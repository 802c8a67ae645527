"""Mixtures fitted by EM with missing values: Gaussian, Student's t, and contaminated normal."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammainc, gammaln
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from cellgmm_jax import Fit, Params, Status
from cellgmm_jax.core.components import Components, prepare
from cellgmm_jax.core.constraints import constrain
from cellgmm_jax.core.expectation import Moments, gather_moments, no_moments, tile_moments
from cellgmm_jax.core.kernel import Conditional, summed_uncertainty
from cellgmm_jax.core.tiles import Rows, condition_rows
from cellgmm_jax.core.types import Cells, Mask, Scalar, unbudgeted
from cellgmm_jax.engine.results import report
from cellgmm_jax.starts.kmeans import kmeans_start
from cellgmm_jax.starts.scales import working_units

FAMILIES = "gaussian", "t", "contaminated"
_OUTLYING_SHARE = 0.25  # the cellGMM paper's setting for its rivals

ByRow = Float[Array, "G rows"]


def fit_from_params(
    x: Cells, params: Params, used: Mask, reliable: Mask, status: Array | int = 0, imputes: bool = True
) -> Fit:
    """A `Fit` that predicts from the `used` cells, and reports `reliable` as its mask."""
    units, zero = working_units(jnp.zeros_like(x[0]), jnp.ones_like(x[0])), jnp.zeros((), x.dtype)
    fields: dict = report(x, unbudgeted(x), units, params, used, by_label=False)[0]._asdict() | {"reliable": reliable}
    fields |= {} if imputes else {"imputed": jnp.where(jnp.isnan(x), fields["imputed"], x)}
    return Fit(
        params,
        penalty=zero,
        shrinkage=zero,
        objective=zero,
        history=zero,
        n_iter=jnp.int32(0),
        status=jnp.int32(status),
        **fields,
    )


def _tails(family: str, distance: ByRow, k: Array, df: float, shape: Array) -> tuple[ByRow, ByRow, ByRow]:
    """The log-density's part that depends on the distance, the row's weight, and its chance of being outlying."""
    if family == "gaussian":
        return -distance / 2, jnp.ones_like(distance), jnp.zeros_like(distance)
    if family == "t":
        constant = gammaln((df + k) / 2) - gammaln(df / 2) - k / 2 * jnp.log(df / 2)
        outlying = (gammainc(k / 2, distance / 2) > 1 - _OUTLYING_SHARE).astype(distance.dtype)
        return constant - (df + k) / 2 * jnp.log1p(distance / df), (df + k) / (df + distance), outlying
    share, inflation = shape[..., None]
    bad = jnp.log(share) - (k * jnp.log(inflation) + distance / inflation) / 2
    both = jnp.logaddexp(jnp.log1p(-share) - distance / 2, bad)
    return both, 1 - jnp.exp(bad - both) * (1 - 1 / inflation), jnp.exp(bad - both)


def _em_step(
    x: Cells, family: str, df: float, params: Params, shape: Array
) -> tuple[Params, Array, Scalar, Bool[Array, "n"]]:
    """`shape` is each contaminated component's share of bad rows, and the inflation of their covariance."""
    table, components = unbudgeted(x), prepare(params)

    def read(components: Components, rows: Rows, conditional: Conditional) -> tuple[Array, tuple[Moments, Array]]:
        distance, k = conditional.distance, rows.observed.sum(0)
        tail, weight, bad = _tails(family, distance, k, df, shape)
        joint = conditional.log_joint + distance / 2 + tail
        z = jnp.where(rows.live, jax.nn.softmax(joint, 0), 0)
        moments = tile_moments(components, conditional, z * weight, jnp.zeros_like(rows.weight))
        moments = moments._replace(
            uncertainty=summed_uncertainty(conditional, z), log_likelihoods=z @ jax.nn.logsumexp(joint, 0)
        )
        return (z * bad).sum(0) > 0.5, (moments, jnp.stack([z, z * bad, z * bad * distance, z * bad * k]).sum(2))

    totals = no_moments(components), jnp.zeros((4, len(params.weights)), x.dtype)
    outlying, (moments, (counts, bad, distances, cells)) = condition_rows(
        read, components, table, table.observed, None, ~table.present, totals
    )
    moments = gather_moments(table, components, moments)
    shift = moments.sums / moments.counts[:, None]
    scatter = moments.outer + moments.uncertainty - moments.sums[..., None] * shift[:, None]
    covariances = constrain(scatter / counts[:, None, None], counts, jnp.asarray(1e8), jnp.asarray(1e-12))
    shape = jnp.stack([jnp.clip(bad / counts, 1e-4, 0.5), jnp.maximum(distances / (cells + 1e-12), 1.001)])
    return (Params(counts / counts.sum(), params.means + shift, covariances), shape, moments.log_likelihood, outlying)


def fit_mixture(
    key: PRNGKeyArray, x: Cells, n_components: int, family: str = "gaussian", df: float = 5.0, max_iter: int = 500
) -> Fit:
    """From a k-means start. A row judged outlying has every cell flagged, but none of them imputed."""
    if family not in FAMILIES:
        raise ValueError(f"family must be one of {FAMILIES}; got {family!r}.")
    start = kmeans_start(key, x, jnp.ones_like(x[0]), n_components, 10)
    start = start._replace(
        covariances=constrain(start.covariances, start.weights, jnp.asarray(1e8), jnp.asarray(1e-12))
    )

    def step(state: tuple) -> tuple:
        count, _, (params, shape, before, _) = state
        result = _em_step(x, family, df, params, shape)
        return count + 1, jnp.abs(result[2] - before), result

    first = (start, jnp.tile(jnp.array([[0.1], [3.0]], x.dtype), (1, n_components)), -jnp.inf, jnp.zeros(len(x), bool))
    _, change, (params, _, _, outlying) = lax.while_loop(
        lambda s: (s[0] < max_iter) & (s[1] > 1e-4), step, (0, jnp.inf, first)
    )
    sound = jnp.isfinite(change) & jnp.isfinite(params.covariances).all()
    status = jnp.where(sound, jnp.where(change > 1e-4, Status.ITERATION_LIMIT, Status.CONVERGED), Status.NON_FINITE)
    return fit_from_params(x, params, ~jnp.isnan(x), ~jnp.isnan(x) & ~outlying[:, None], status)
