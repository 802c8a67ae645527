"""The two families of correlation matrices in the cellMCD paper's simulations."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from cellgmm_jax.backend.lapack import eigh
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.core.arguments import default_float
from cellgmm_jax.core.types import Scalar
from cellgmm_jax.engine import options as check
from cellgmm_jax.simulate.samples import random_key

_FEWEST_ROUNDS, _MOST_ROUNDS, _TOLERANCE = 20, 500, 1e-3

Matrix = Float[Array, "p p"]


def autoregressive(p: int, rho: ArrayLike) -> Matrix:
    return jnp.power(rho, jnp.abs(jnp.arange(p)[:, None] - jnp.arange(p))).astype(float)


def _unit_diagonal(matrix: Matrix) -> Matrix:
    return matrix / jnp.sqrt(jnp.outer(jnp.diag(matrix), jnp.diag(matrix)))


@functools.partial(jax.jit, static_argnums=1)
@with_standard_settings
def _alyz(key: PRNGKeyArray, p: int, condition: Scalar) -> Matrix:
    """Set the largest eigenvalue for the condition number and scale to a unit diagonal, in turn, until both hold."""
    keys = jax.random.split(key)
    spectrum = jnp.sort(jax.random.uniform(keys[0], (p,), minval=1, maxval=condition)).at[0].set(1)
    noise = jax.random.normal(keys[1], (p, p))

    def one_round(state: tuple[Array, Array, Matrix]) -> tuple[Array, Array, Matrix]:
        rounds, values, vectors = state
        return rounds + 1, *eigh(_unit_diagonal((vectors * values.at[-1].set(condition * values[0])) @ vectors.T))

    def unfinished(state: tuple[Array, Array, Matrix]) -> Array:
        rounds, values, _ = state
        missed = jnp.abs(values[-1] / (condition * values[0]) - 1) > _TOLERANCE
        return (rounds < _FEWEST_ROUNDS) | (missed & (rounds < _MOST_ROUNDS))

    _, values, vectors = lax.while_loop(unfinished, one_round, (jnp.int32(0), spectrum, eigh(noise.T @ noise)[1]))
    matrix = (vectors * values) @ vectors.T
    return jnp.where(jnp.eye(p, dtype=bool), 1, (matrix + matrix.T) / 2)


@with_standard_settings
def correlation(
    key: PRNGKeyArray, p: int, kind: str = "A09", *, rho: ArrayLike | None = None, condition: ArrayLike | None = None
) -> Matrix:
    """A correlation matrix of `p` columns, in JAX's default float.

    Args:
        kind: `"A09"` has the entries rho^|i - j|, so neighbouring columns are strongly correlated; it does not use the
            key. `"ALYZ"` is random, and mostly has weak correlations (Agostinelli, Leung, Yohai and Zamar 2015).
        rho: For A09. The default is -0.9, as in the cellMCD authors' program. The cellGMM paper has 0.9.
        condition: For ALYZ: the largest eigenvalue over the smallest, 100 by default.
    """
    key, p, dtype = random_key(key), check.whole_number("p", p), default_float()
    is_random = check.one_of("kind", kind, ("A09", "ALYZ")) == "ALYZ"
    if (rho if is_random else condition) is not None:
        raise ValueError(f"{'rho' if is_random else 'condition'} does not apply to kind={kind!r}; leave it out.")
    if is_random:
        return _alyz(key, p, check.number("condition", 100 if condition is None else condition, dtype))
    return autoregressive(p, check.number("rho", -0.9 if rho is None else rho, dtype))
