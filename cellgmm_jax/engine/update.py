"""The update that follows a flagging step, as something that a method can be given."""

import abc
import dataclasses
from typing import Any, NamedTuple

from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from cellgmm_jax.core.acceleration import Trail, first_trail, next_estimate, observe
from cellgmm_jax.core.convergence import aitken_converged, settled
from cellgmm_jax.core.expectation import Moments
from cellgmm_jax.core.shrinkage import CommonCovariance
from cellgmm_jax.core.types import Fit, Mask, Params, Scalar, Table
from cellgmm_jax.core.updates import Regularization, em_update, unbounded_update, within_bounds
from cellgmm_jax.engine.method import Carry, Iterate, Problem, Step


class Flagged(NamedTuple):
    """What the flagging step hands to the update."""

    table: Table
    reliable: Mask
    moments: Moments
    objective: Scalar
    regularization: Regularization
    freedom: Scalar | None
    tol: Scalar
    common: CommonCovariance  # of the parameters
    may_leap: Bool[Array, ""] | bool = False  # the mask is fixed, and iterations are left to take a bad leap back

    @property
    def size(self) -> tuple[Scalar, int]:
        """The rows, each as often as its weight, and the columns."""
        return self.moments.counts.sum(), self.table.x.shape[1]


class Updated(NamedTuple):
    params: Params
    memory: PyTree
    objective: Scalar
    converged: Bool[Array, ""]

    def as_step(self, flagged: Flagged, carry: Carry) -> Step[Carry]:
        return Step(
            params=self.params,
            reliable=flagged.reliable,
            carry=carry,
            objective=self.objective,
            counts=flagged.moments.counts,
            converged=self.converged,
        )


class Update(abc.ABC):
    def numbers_held(self, n: int, p: int, g: int) -> int:
        """By its own work on the rows, if it does any."""
        return 0

    def begin(self, params: Params, memory: Any) -> Any:
        """The update's own state as a stage begins, from that of the last stage or None."""
        return None

    @abc.abstractmethod
    def __call__(self, problem: Problem, state: Iterate, flagged: Flagged, memory: Any) -> Updated: ...

    def conclude(self, fit: Fit) -> Fit:
        return fit


@dataclasses.dataclass(frozen=True)
class EM(Update):
    def __call__(self, problem: Problem, state: Iterate, flagged: Flagged, memory: None) -> Updated:
        params = em_update(state.params, flagged.moments, flagged.regularization, flagged.common)
        level = aitken_converged(state.recent, flagged.objective, flagged.tol, *flagged.size)
        return Updated(
            params=params,
            memory=None,
            objective=flagged.objective,
            converged=level & settled(state.params, params, flagged.tol),
        )


@dataclasses.dataclass(frozen=True)
class AcceleratedEM(Update):
    """It extrapolates the estimates before they are bounded, so that every point it tries is within the bounds."""

    def begin(self, params: Params, memory: Trail | None) -> Trail:
        return first_trail(params)

    def __call__(self, problem: Problem, state: Iterate, flagged: Flagged, memory: Trail) -> Updated:
        counts = flagged.moments.counts
        plain = unbounded_update(state.params, flagged.moments, flagged.regularization.shrinkage, flagged.common)
        trail, accepted = observe(memory, ravel_pytree(plain)[0], flagged.objective)
        level = accepted & aitken_converged(state.recent, trail.objective, flagged.tol, *flagged.size)
        estimate, trail = next_estimate(trail, plain, flagged.may_leap & ~level)
        params = within_bounds(estimate, counts, flagged.regularization)
        return Updated(
            params=params,
            memory=trail,
            objective=trail.objective,
            converged=level & settled(state.params, params, flagged.tol),
        )
