"""The E-step and the M-step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from cellgmm_jax.backend.reductions import diagonals
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.core.arguments import as_float, as_numbers, with_shape
from cellgmm_jax.core.components import prepare
from cellgmm_jax.core.expectation import Moments, expect
from cellgmm_jax.core.smooth import smooth_description, smooth_moments
from cellgmm_jax.core.types import Mask, Matrices, Params, Responsibilities, Scalar, Table
from cellgmm_jax.core.updates import Regularization, em_update, recentred
from cellgmm_jax.steps.calls import compiled_step, once_for_each_type, option, short_step
from cellgmm_jax.steps.inputs import Given, checked, in_working_units, spoilt_unless


class Statistics(NamedTuple):
    """`e_step` gives the formulas."""

    counts: Float[Array, "G"]
    means: Float[Array, "G p"]
    scatters: Matrices
    responsibilities: Responsibilities
    log_likelihood: Scalar


@jax.custom_jvp
def expected(table: Table, params: Params, reliable: Mask) -> tuple[Moments, Responsibilities]:
    return expect(table, prepare(params), reliable)


@expected.defjvp
@with_standard_settings
def _expected_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    def smooth(table: Table, params: Params, reliable: Mask) -> tuple[Moments, Responsibilities]:
        described = smooth_description(table, params, reliable, None, False)
        return smooth_moments(table, params, reliable), described.responsibilities

    return expected(*primals), jax.jvp(smooth, primals, tangents)[1]


@short_step
def _e_step(given: Given) -> Statistics:
    params, table, reliable, units = in_working_units(given)
    moments, responsibilities = expected(table, params, reliable)
    shift, scatters = recentred(moments)
    counts, means, scatters = units.to_data(Params(moments.counts, params.means + shift, scatters))
    jacobian = table.count(reliable).astype(means.dtype) @ jnp.log(units.scale)
    return Statistics(
        counts=counts,
        means=means,
        scatters=(scatters + scatters.mT) / 2,
        responsibilities=responsibilities,
        log_likelihood=moments.log_likelihood - jacobian,
    )


def e_step(params: Params, x: Float[ArrayLike, "n p"], reliable: Bool[ArrayLike, "n p"]) -> Statistics:
    """The expectations of equation 8, with unreliable cells as missing. It is differentiable in `params` and `x`.

    Let y_ig be row i with its unreliable cells replaced by their mean under component g, given its reliable ones, and
    let V_ig be their covariance, which is 0 in the reliable cells. With z_ig the `responsibilities`, the result holds

        counts           n_g = sum_i z_ig
        means            m_g = sum_i z_ig y_ig / n_g
        scatters         S_g = sum_i z_ig ((y_ig - m_g)(y_ig - m_g)' + V_ig)
        log_likelihood   of the reliable cells at `params`                               (equation 2)

    A row whose cells are all missing counts for nothing. The result is a named tuple, so `_replace` changes a field.
    """
    return _e_step(checked(params, x, reliable))


@compiled_step
def _m_step(counts: Float[Array, "G"], means: Float[Array, "G p"], scatters: Matrices, max_ratio: Scalar) -> Params:
    # The sums are about the new means already. The floor matters only if every eigenvalue is nearly 0.
    moments = Moments(
        log_likelihoods=counts,
        counts=counts,
        masses=counts,
        sums=jnp.zeros_like(means),
        outer=scatters,
        uncertainty=jnp.zeros_like(scatters),
    )
    floor = jnp.finfo(means.dtype).eps ** 2 * diagonals(scatters).max() / counts.sum()
    params = em_update(
        Params(counts, means, scatters),
        moments,
        Regularization(max_ratio=max_ratio, floor=jax.lax.stop_gradient(floor)),
    )
    return spoilt_unless(params, max_ratio=max_ratio)


@once_for_each_type
def _checked_sums(counts: Any, means: Any, scatters: Any) -> tuple[Float[Array, "G"], Float[Array, "G p"], Matrices]:
    means = as_float(as_numbers("statistics.means", means))
    if means.ndim != 2:
        raise ValueError(f"statistics.means must have shape (components, columns); got {means.shape}.")
    (g, p), dtype = means.shape, means.dtype
    counts = as_float(with_shape("statistics.counts", counts, (g,)), dtype)
    return counts, means, as_float(with_shape("statistics.scatters", scatters, (g, p, p)), dtype)


def m_step(statistics: Statistics, max_ratio: ArrayLike = 1e4) -> Params:
    """The mixture that maximises equation 8 under constraint 4. It is differentiable in both arguments.

        weights = n_g / sum_g n_g        means = m_g        covariances = S_g / n_g

    The eigenvalues of all the covariances are then clipped to [t, t `max_ratio`], for the t that loses least likelihood
    (Fritz et al. 2013). The ratio is in the data's units, so scale columns of very different spreads first, or pass
    `max_ratio=jnp.inf`. A component with no rows gets weight 0 and another's covariance.

    Args:
        statistics: From `e_step`, or any object with `counts`, `means` and `scatters`.
    """
    if not all(hasattr(statistics, name) for name in ("counts", "means", "scatters")):
        raise ValueError(f"statistics must be the result of e_step; got {type(statistics).__name__}.")
    counts, means, scatters = _checked_sums(statistics.counts, statistics.means, statistics.scatters)
    return _m_step(counts, means, scatters, option("max_ratio", max_ratio, means.dtype))
