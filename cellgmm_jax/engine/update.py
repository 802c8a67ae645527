"""The update that follows a flagging step, as something that a method can be given."""

import abc
import dataclasses
from typing import Any, NamedTuple

from jaxtyping import Array, Bool

from cellgmm_jax.core.convergence import aitken_converged, settled
from cellgmm_jax.core.expectation import Moments
from cellgmm_jax.core.types import Fit, Mask, Params, Scalar, Table
from cellgmm_jax.core.updates import Regularity, em_update
from cellgmm_jax.engine.method import Iterate, Problem


class Flagged(NamedTuple):
    """What the flagging step hands to the update."""

    table: Table
    reliable: Mask
    moments: Moments
    objective: Scalar
    regularity: Regularity
    freedom: Scalar | None
    tol: Scalar


class Updated(NamedTuple):
    params: Params
    memory: Any
    objective: Scalar
    converged: Bool[Array, ""]


class Update(abc.ABC):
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
        params = em_update(state.params, flagged.moments, flagged.regularity)
        level = aitken_converged(state.recent, flagged.objective, flagged.tol, flagged.moments.counts.sum())
        return Updated(params, None, flagged.objective, level & settled(state.params, params, flagged.tol))
