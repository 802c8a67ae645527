"""Anderson's acceleration of a fixed-point iteration u <- f(u), with a guard on the objective (Walker and Ni 2011).

With r = f(u) - u, the next point is f minus that mix of f's last changes whose changes in r cancel most of r.
While the steps do not shrink, as when leaving a saddle, that mix points backwards. The plain step is then stretched
instead, twice as far each time that it succeeds (Salakhutdinov and Roweis 2003).

A leap that lowers the objective is taken back. Those that follow may reach only a quarter as far, and twice as far
again with each success, or the same leap could be tried for ever.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from cellgmm_jax.core.components import invert
from cellgmm_jax.core.types import Params, Scalar

_DEPTH = 4
_RIDGE = 1e-6
_LEAST_WEIGHT_KEPT = 0.8  # of each component's, by a leap

Point = Float[Array, "d"]


class Trail(NamedTuple):
    point: Point  # u
    last: Float[Array, "2 d"]  # f and r at the last point that was accepted
    changes: Float[Array, "depth 2 d"]  # of those, newest first
    objective: Scalar  # at that point; minus infinity before the first
    has_leapt: Bool[Array, ""]
    stretch: Scalar
    reach: Scalar  # the longest leap allowed, in plain steps
    may_fall: Bool[Array, ""]  # a plain step has lowered the objective, as a floor on the variances can

    @property
    def residual(self) -> Point:
        """r at the last point that was accepted, which is the plain step from there."""
        return self.last[1]


def begin_trail(point: Point) -> Trail:
    changes, no = jnp.zeros((_DEPTH, 2, len(point)), point.dtype), jnp.bool_(False)
    return Trail(
        point=point,
        last=changes[0],
        changes=changes,
        objective=jnp.full_like(point[0], -jnp.inf),
        has_leapt=no,
        stretch=jnp.ones_like(point[0]),
        reach=jnp.full_like(point[0], jnp.inf),
        may_fall=no,
    )


def first_trail(params: Params) -> Trail:
    return begin_trail(ravel_pytree(params)[0])


def is_acceptable(trail: Trail, image: Point, objective: Scalar) -> Bool[Array, ""]:
    """Whether `trail.point`, with this f and objective, was reached by a plain step or by a leap that did no harm."""
    residual = image - trail.point
    has_shrunk = residual @ residual < trail.residual @ trail.residual
    return ~trail.has_leapt | (objective >= trail.objective) | (trail.may_fall & has_shrunk)


def observe(trail: Trail, image: Point, objective: Scalar) -> tuple[Trail, Bool[Array, ""]]:
    """Take in f and the objective at `trail.point`, unless a leap to it did harm; and whether it was accepted."""
    now, rose = jnp.stack([image, image - trail.point]), objective >= trail.objective
    accepted = is_acceptable(trail, image, objective)
    changes = jnp.concatenate([(now - trail.last)[None], trail.changes[:-1]])
    length = jnp.linalg.norm(trail.point - trail.last[0]) / jnp.linalg.norm(trail.residual)
    reach = jnp.where(accepted, jnp.fmax(trail.reach, 2 * length), jnp.fmax(length / 4, 1))
    return trail._replace(
        last=jnp.where(accepted, now, trail.last),
        changes=jnp.where(accepted & (trail.objective > -jnp.inf), changes, 0),
        objective=jnp.where(accepted, objective, trail.objective),
        reach=jnp.where(trail.has_leapt, reach, trail.reach),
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
    leap = jnp.where(is_backward, (stretch - 1) * residual, leap)
    allowed = jnp.minimum(1, trail.reach * jnp.linalg.norm(residual) / jnp.linalg.norm(leap))
    return trail._replace(stretch=stretch), image + allowed * leap


def move(trail: Trail, proposed: Point, may_leap: Array) -> Trail:
    """To the proposal, or else by the plain step."""
    leaps = may_leap & (trail.changes[0] != 0).any() & jnp.isfinite(proposed).all()
    stretch = jnp.where(leaps, trail.stretch, 1)
    return trail._replace(point=jnp.where(leaps, proposed, trail.last[0]), has_leapt=leaps, stretch=stretch)


def moved_to(trail: Trail, params: Params) -> Trail:
    """By a step of another kind, which needs no guard."""
    return trail._replace(point=ravel_pytree(params)[0], has_leapt=jnp.bool_(False))


def next_estimate(trail: Trail, like: Params, may_leap: Array) -> tuple[Params, Trail]:
    """For a trail whose points are mixtures, before their covariances are bounded."""
    as_params = ravel_pytree(like)[1]
    trail, proposed = propose(trail)
    keeps_weights = (as_params(proposed).weights >= _LEAST_WEIGHT_KEPT * as_params(trail.last[0]).weights).all()
    trail = move(trail, proposed, may_leap & keeps_weights)
    return as_params(trail.point), trail
