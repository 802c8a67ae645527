"""Anderson's acceleration of a fixed-point iteration u <- f(u), with a guard on the objective (Walker and Ni 2011).

With r = f(u) - u, the next point is f minus that mix of f's last changes whose changes in r cancel most of r.
While the steps do not shrink, as when leaving a saddle, that mix points backwards. The plain step is then stretched
instead, twice as far each time that it succeeds (Salakhutdinov and Roweis 2003).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cellgmm_jax.core.components import invert
from cellgmm_jax.core.types import Scalar

_DEPTH = 4
_RIDGE = 1e-6

Point = Float[Array, "d"]


class Trail(NamedTuple):
    point: Point  # u
    last: Float[Array, "2 d"]  # f and r at the last point that was accepted
    changes: Float[Array, "depth 2 d"]  # of those, newest first
    objective: Scalar  # at that point; minus infinity before the first
    has_leapt: Bool[Array, ""]
    stretch: Scalar
    may_fall: Bool[Array, ""]  # a plain step has lowered the objective, as a floor on the variances can


def begin_trail(point: Point) -> Trail:
    changes, no = jnp.zeros((_DEPTH, 2, len(point)), point.dtype), jnp.bool_(False)
    return Trail(
        point=point,
        last=changes[0],
        changes=changes,
        objective=jnp.full_like(point[0], -jnp.inf),
        has_leapt=no,
        stretch=jnp.ones_like(point[0]),
        may_fall=no,
    )


def observe(trail: Trail, image: Point, objective: Scalar) -> tuple[Trail, Bool[Array, ""]]:
    """Take in f and the objective at `trail.point`, unless a leap to it did harm; and whether it was accepted."""
    now, rose = jnp.stack([image, image - trail.point]), objective >= trail.objective
    accepted = ~trail.has_leapt | rose | (trail.may_fall & (now[1] @ now[1] < trail.last[1] @ trail.last[1]))
    changes = jnp.concatenate([(now - trail.last)[None], trail.changes[:-1]])
    return trail._replace(
        last=jnp.where(accepted, now, trail.last),
        changes=jnp.where(accepted & (trail.objective > -jnp.inf), changes, 0),
        objective=jnp.where(accepted, objective, trail.objective),
        may_fall=trail.may_fall | (~trail.has_leapt & ~rose),
    ), accepted


def propose(trail: Trail) -> tuple[Trail, Point]:
    (image, residual), images, residuals = trail.last, trail.changes[:, 0], trail.changes[:, 1]
    gram = residuals @ residuals.T
    squares = jnp.diag(gram)
    ridge = jnp.diag(jnp.where(squares > 0, max(_RIDGE, 100 * jnp.finfo(gram.dtype).eps) * squares, 1))
    leap = -invert((gram + ridge)[None])[0][0] @ (residuals @ residual) @ images
    is_backward = (leap + residual) @ residual < 0
    stretch = jnp.where(is_backward, 2 * trail.stretch, trail.stretch)
    return trail._replace(stretch=stretch), image + jnp.where(is_backward, (stretch - 1) * residual, leap)


def move(trail: Trail, proposed: Point, may_leap: Array) -> Trail:
    """To the proposal, or else by the plain step."""
    leaps = may_leap & (trail.changes[0] != 0).any() & jnp.isfinite(proposed).all()
    stretch = jnp.where(leaps, trail.stretch, 1)
    return trail._replace(point=jnp.where(leaps, proposed, trail.last[0]), has_leapt=leaps, stretch=stretch)
