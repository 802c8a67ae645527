"""Derivatives of a converged fit, by the implicit function theorem with the mask held fixed.

Every method ends at a fixed point of the EM update T, so d params = (I - dT/d params)^-1 dT/d data.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array

from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.trees import T, is_traced
from cellgmm_jax.core.components import prepare
from cellgmm_jax.core.expectation import Description, describe
from cellgmm_jax.core.smooth import smooth_description, smooth_moments
from cellgmm_jax.core.types import Mask, Params, Table
from cellgmm_jax.core.updates import Regularization, em_update


@jax.custom_jvp
def with_implicit_derivative(
    params: Params, table: Table, reliable: Mask, regularization: Regularization, freedom: Array | None
) -> Params:
    """`params` unchanged, but moving with the table and the regularity as the fixed point would."""
    return params


def _solve(matvec: Callable[[Array], Array], b: Array) -> Array:
    """NaN if GMRES leaves a residual, as it does at a fixed point that is not isolated: never a wrong number."""
    tol = max(1e-9, 100 * float(jnp.finfo(b.dtype).eps))
    size = jnp.where((b != 0).any(), jnp.abs(b).max(), 1)  # GMRES takes a tiny vector for 0
    target = b / size
    found = gmres(matvec, target, tol=tol, restart=40, maxiter=10, solve_method="incremental")[0]
    solved = jnp.linalg.norm(matvec(found) - target) <= tol**0.5 * jnp.linalg.norm(target)
    return jnp.where(solved, size * found, jnp.nan)


@with_implicit_derivative.defjvp
@with_standard_settings
def _fixed_point_jvp(primals: tuple, tangents: tuple) -> tuple[Params, Params]:
    _, table, reliable, regularization, freedom = primals
    if table.axis is not None:
        raise NotImplementedError("A fit spread over a mesh has no derivative; leave out `mesh`.")
    params = with_implicit_derivative(*primals)
    flat, unflatten = ravel_pytree(params)

    def update(flat: Array, table: Table, regularization: Regularization, freedom: Array | None) -> Array:
        params = unflatten(flat)
        return ravel_pytree(em_update(params, smooth_moments(table, params, reliable, freedom), regularization))[0]

    push = jax.jvp(functools.partial(update, flat), (table, regularization, freedom), (tangents[1], *tangents[3:]))[1]
    contract = jax.linearize(lambda flat: update(flat, table, regularization, freedom), flat)[1]
    return params, unflatten(lax.custom_linear_solve(lambda v: v - contract(v), push, _solve, _solve))


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def differentiable_description(
    table: Table, params: Params, reliable: Mask, freedom: Array | None, by_label: bool
) -> Description:
    return describe(table, prepare(params, freedom), reliable, by_label)


@differentiable_description.defjvp
@with_standard_settings
def _description_jvp(by_label: bool, primals: tuple, tangents: tuple) -> tuple[Description, Description]:
    change = jax.jvp(functools.partial(smooth_description, by_label=by_label), primals, tangents)[1]
    return differentiable_description(primals[0], primals[1], primals[2], primals[3], by_label), change


def without_derivative(name: str, inputs: T) -> T:
    """`inputs`, for a method that has no derivative: asking for one raises, where it would otherwise be 0."""

    @jax.custom_jvp
    def refuse(leaf: Array) -> Array:
        return leaf

    @refuse.defjvp
    def _refuse_jvp(primals: tuple, tangents: tuple) -> tuple:
        raise NotImplementedError(
            f"{name} has no derivative. Use fit_cellgmm, or pass its input through jax.lax.stop_gradient."
        )

    return jax.tree.map(lambda leaf: refuse(leaf) if is_traced(leaf) else leaf, inputs)
