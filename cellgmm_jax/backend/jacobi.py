"""The eigenvalues of many small covariance matrices at once on a CPU, by one-sided Jacobi rotations (Hestenes 1958).

LAPACK takes one matrix at a time, and for a small one spends most of that time between its routines. Here the matrices
lie on the last axis, so each instruction serves several of them.

Pairs of columns of A are rotated until all are orthogonal. That makes A V for an orthogonal V. If A is positive
definite then A V = V diag(eigenvalues), so the columns' lengths are the eigenvalues and their directions the vectors.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from cellgmm_jax.backend import lapack, paths
from cellgmm_jax.backend.lapack import Decomposition, Stack, as_one_batch

_WIDEST = 10  # with more columns little is gained on LAPACK, and by 16 nothing
_MOST_SWEEPS = 30  # about eight are needed

Vectors = Float[Array, "columns p matrices"]


class _Pairs(NamedTuple):
    left: Vectors
    right: Vectors
    has_turned: Bool[Array, "pairs matrices"]  # in this sweep


def _dot(a: Vectors, b: Vectors) -> Float[Array, "columns matrices"]:
    return sum(jnp.unstack(a * b, axis=1))  # type: ignore[return-value]


def _rotate(_: int, pairs: _Pairs) -> _Pairs:
    """Make each pair orthogonal, by the smaller angle for which tan 2t = 2 l'r / (r'r - l'l). Then change partners."""
    left, right = pairs.left, pairs.right
    ll, lr, rr = _dot(left, left), _dot(left, right), _dot(right, right)
    # A pair that is done stays exactly as it is, so no matrix depends on how long the others take.
    turns = lr**2 > (4 * jnp.finfo(lr.dtype).eps) ** 2 * ll * rr
    gap = (rr - ll) / 2
    tan = jnp.where(turns, lr, 0) / jnp.where(turns, gap + jnp.copysign(jnp.sqrt(gap**2 + lr**2), gap), 1)
    cos = jnp.sqrt(1 / (1 + tan**2))  # XLA's reciprocal square root is slower
    left, right = cos[:, None] * (left - tan[:, None] * right), cos[:, None] * (right + tan[:, None] * left)
    # As in a round-robin tournament, the first column stays and the others move round by one place.
    return _Pairs(
        left=jnp.concatenate([left[:1], right[:1], left[1:-1]]),
        right=jnp.concatenate([right[1:], left[-1:]]),
        has_turned=pairs.has_turned | (tan != 0),
    )


def _orthogonalised(columns: Vectors) -> Vectors:
    p, _, n_matrices = columns.shape
    left, right = jnp.split(jnp.pad(columns, ((0, p % 2), (0, 0), (0, 0))), 2)
    all_pairs = jnp.ones((len(left), n_matrices), bool)

    def sweep(counted: tuple[int, _Pairs]) -> tuple[int, _Pairs]:
        """Every column meets every other, and ends in its own place."""
        return counted[0] + 1, lax.fori_loop(0, 2 * len(left) - 1, _rotate, counted[1]._replace(has_turned=~all_pairs))

    start = 0, _Pairs(left=left, right=right, has_turned=all_pairs)
    pairs = lax.while_loop(lambda c: (c[0] < _MOST_SWEEPS) & c[1].has_turned.any(), sweep, start)[1]
    return jnp.concatenate([pairs.left, pairs.right])[:p]


@as_one_batch
def _by_rotations(matrices: Float[Array, "matrices p p"]) -> Decomposition:
    size = jnp.abs(matrices).max((1, 2))[:, None]
    scaled = matrices / jnp.where(size > 0, size, 1)[..., None]
    shift = float(jnp.finfo(matrices.dtype).eps) ** 0.5  # so that a singular matrix still has every direction
    columns = _orthogonalised((scaled + shift * np.eye(matrices.shape[-1], dtype=matrices.dtype)).T)
    lengths = jnp.sqrt(_dot(columns, columns))
    return (lengths.T - shift) * size, (columns / lengths[:, None]).T


def eigh_of_many(covariances: Stack) -> Decomposition:
    """Eigenvalues in no order, and their vectors as columns. It passes no derivative.

    The matrices must be positive semidefinite but for rounding: a clearly negative eigenvalue may lose its sign.
    """
    is_faster = not paths.on_accelerator() and 2 < covariances.shape[-1] <= _WIDEST
    return (_by_rotations if is_faster else lapack.eigh)(lax.stop_gradient(covariances))
