"""What a mixture says about each row and cell, given the reliable cells."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.core.components import Components, prepare
from cellgmm_jax.core.evidence import mixture_surprise
from cellgmm_jax.core.implicit import differentiable_description
from cellgmm_jax.core.kernel import Conditional, posterior
from cellgmm_jax.core.smooth import smooth_description, smooth_surprise
from cellgmm_jax.core.tiles import Rows, condition_rows
from cellgmm_jax.core.types import Cells, Mask, Params, Responsibilities, Table
from cellgmm_jax.steps.calls import short_step
from cellgmm_jax.steps.inputs import Given, checked, in_working_units


class Conditioned(NamedTuple):
    """`condition` gives the formulas."""

    responsibilities: Responsibilities
    log_density: Float[Array, "n"]
    mean: Cells
    spread: Cells
    surprise: Cells


@jax.custom_jvp
def cell_surprise(table: Table, params: Params, reliable: Mask) -> Cells:
    def read(components: Components, rows: Rows, conditional: Conditional) -> tuple[Array, None]:
        return mixture_surprise(components, rows, conditional), None

    return condition_rows(read, prepare(params), table, reliable, outputs=jnp.zeros_like(table.x))[0]


@cell_surprise.defjvp
@with_standard_settings
def _cell_surprise_jvp(primals: tuple, tangents: tuple) -> tuple[Cells, Cells]:
    return cell_surprise(*primals), jax.jvp(smooth_surprise, primals, tangents)[1]


@jax.custom_jvp
def responsibilities_of(table: Table, params: Params, reliable: Mask) -> Responsibilities:
    def read(components: Components, rows: Rows, conditional: Conditional) -> tuple[Array, None]:
        return posterior(conditional)[0], None

    for_empty_rows = jnp.tile(params.weights, (len(table.x), 1))
    return condition_rows(read, prepare(params), table, reliable, outputs=for_empty_rows)[0]


@responsibilities_of.defjvp
@with_standard_settings
def _responsibilities_jvp(primals: tuple, tangents: tuple) -> tuple[Responsibilities, Responsibilities]:
    change = jax.jvp(functools.partial(smooth_description, freedom=None, by_label=False), primals, tangents)[1]
    return responsibilities_of(*primals), change.responsibilities


@short_step
def _condition(given: Given) -> Conditioned:
    params, table, reliable, units = in_working_units(given)
    described, log_scale = differentiable_description(table, params, reliable, None, False), jnp.log(units.scale)
    return Conditioned(
        responsibilities=described.responsibilities,
        log_density=described.log_likelihood - reliable.astype(log_scale.dtype) @ log_scale,
        mean=units.location + units.scale * described.predictions,
        spread=units.scale * jnp.sqrt(described.variances),
        surprise=jnp.where(table.observed, cell_surprise(table, params, reliable) + log_scale, jnp.nan),
    )


def condition(params: Params, x: Float[ArrayLike, "n p"], reliable: Bool[ArrayLike, "n p"]) -> Conditioned:
    """Condition a mixture on each row's reliable cells. It is differentiable in `params` and `x`.

    Let f_g(K) be component g's weight times its density of the row's cells K, let R be the row's reliable cells, and
    let m_gj and C_gj be the mean and variance of cell j under g, given the cells of R other than j. The result holds

        responsibilities   z_g = f_g(R) / sum_g f_g(R)
        log_density        log sum_g f_g(R)                                              (equation 6)
        mean               sum_g z_g m_gj
        spread             the square root of sum_g z_g (C_gj + (m_gj - mean)^2)
        surprise           log sum_g f_g(R without j) - log sum_g f_g(R with j)          (minus equation 7)

    `mean` and `spread` are a `Fit`'s `predictions` and `conditional_sd`. A missing cell's surprise is NaN.
    """
    return _condition(checked(params, x, reliable))
