"""The interface of a method. `docs/architecture.md` shows how to add one."""

import abc
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cellgmm_jax.core.types import ByRows, Data, Fit, Mask, Params, Scalar, Status, Table
from cellgmm_jax.engine.memory import fit_numbers
from cellgmm_jax.starts.scales import Units

HISTORY_LENGTH = 500
RUNNING = -1
_NO_STARTS: Any = None

Options = TypeVar("Options")  # the user's numbers, which are traced
Setup = TypeVar("Setup")  # what `begin` works out once, such as the starts
Carry = TypeVar("Carry")  # what one iteration hands to the next, beside the parameters and the mask


class Problem(NamedTuple, Generic[Options, Setup]):
    """All that a method's stages read."""

    table: Table
    units: Units
    valid: Bool[Array, ""]
    options: Options
    setup: Setup
    starts: Params = _NO_STARTS  # stacked, from `Method.find_start`


class Iterate(NamedTuple, Generic[Carry]):
    """The state of one stage."""

    params: Params
    reliable: Mask
    carry: Carry
    recent: Float[Array, "2"]  # the last two objectives
    history: Float[Array, "history"]
    n_iter: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def has_ended(self) -> Bool[Array, ""]:
        """In a batch in lockstep it is stepped all the same, until every member's stage has ended."""
        return self.status != RUNNING


class Step(NamedTuple, Generic[Carry]):
    """What one iteration produced."""

    params: Params
    reliable: Mask
    carry: Carry
    objective: Scalar  # of the new mask, at the parameters before the update
    counts: Float[Array, "G"]
    converged: Bool[Array, ""]


class Run(NamedTuple, Generic[Carry]):
    """A fit under way."""

    stage: Int[Array, ""]  # the one under way or next to begin; `n_stages` when all are done
    current: Iterate[Carry]  # the stage under way, or else the one just ended
    best: Iterate[Carry]  # of those ended, as `Stages.remember` keeps it
    best_score: Scalar


def fresh(params: Params, reliable: Mask, carry: Carry) -> Iterate[Carry]:
    unknown = jnp.full(HISTORY_LENGTH, jnp.nan, params.means.dtype)
    return Iterate(
        params=params,
        reliable=reliable,
        carry=carry,
        recent=unknown[:2],
        history=unknown,
        n_iter=jnp.int32(0),
        status=jnp.int32(RUNNING),
    )


def skipped(state: Iterate[Carry]) -> Iterate[Carry]:
    """A first state that ends its stage at once, and does not compete."""
    return state._replace(status=jnp.int32(Status.CONVERGED), recent=jnp.full_like(state.recent, -jnp.inf))


def is_sound(status: Array) -> Array:
    return status <= Status.ITERATION_LIMIT


class Stages(abc.ABC, Generic[Options, Setup, Carry]):
    """What the loop runs: a sequence of stages, each of which iterates a flagging step and an update.

    A subclass is a frozen dataclass of whatever fixes the compiled code.
    """

    @abc.abstractmethod
    def blank(self, problem: Problem[Options, Setup]) -> Iterate[Carry]:
        """The state before the first stage."""

    @abc.abstractmethod
    def step(self, problem: Problem[Options, Setup], state: Iterate[Carry], stage: Array) -> Step[Carry]:
        """One iteration."""

    @property
    def n_stages(self) -> int:
        return 1

    def stages_at_once(self, n: int, p: int) -> int:
        """How many of the first stages may run side by side. None of those may read what another found."""
        return 1

    def enter(self, problem: Problem[Options, Setup], run: Run[Carry]) -> Iterate[Carry]:
        """The first state of `run.stage`."""
        return fresh(run.current.params, run.current.reliable, run.current.carry)

    def max_iter(self, problem: Problem[Options, Setup], stage: Array) -> Array:
        """The most iterations of a stage; by default the option of that name."""
        return problem.options.max_iter  # type: ignore[attr-defined]

    def score(self, problem: Problem[Options, Setup], state: Iterate[Carry], stage: Array) -> Scalar:
        """How an ended stage competes to be `Run.best`: the highest wins, and -inf does not compete."""
        return state.recent[1]

    def remember(self, state: Iterate[Carry]) -> Iterate[Carry]:
        """What is worth keeping of the best stage."""
        return state

    def following(self, problem: Problem[Options, Setup], stage: Array) -> Array:
        """The next stage to run."""
        return stage + 1


class Method(Stages[Options, Setup, Carry]):
    """Stages that lead from a user's data to a result. It must write the four abstract hooks."""

    result_type: ClassVar[type[ByRows]] = Fit  # says which fields stay spread over a mesh

    @abc.abstractmethod
    def begin(self, key: PRNGKeyArray, data: Data, options: Options) -> Problem[Options, Setup]:
        """Choose the working units and the starts."""

    @abc.abstractmethod
    def finish(self, problem: Problem[Options, Setup], data: Data, run: Run[Carry]) -> Any:
        """The result, of `result_type`, in the data's units."""

    @property
    def n_starts_to_find(self) -> int:
        """How many starts `begin` leaves to `find_start`, because each is costly enough to be worth a thread."""
        return 0

    def find_start(self, problem: Problem[Options, Setup], index: Array) -> Params:
        """One of `Problem.starts`, found apart from the others."""
        raise NotImplementedError

    @property
    def opening(self) -> Stages[Any, Any, Any] | None:
        """Stages to run first in a loop of their own, because they have other rows or another kernel."""
        return None

    def for_opening(self, problem: Problem[Options, Setup]) -> Problem[Any, Any]:
        return problem

    def take_over(self, problem: Problem[Options, Setup], run: Run[Any]) -> Problem[Options, Setup]:
        """The problem, with what the opening found."""
        return problem

    def cost(self, n: int, p: int) -> int:
        """Roughly the microseconds that a fit takes on a CPU. A long one is run in pieces."""
        return n * p * p

    def numbers_held(self, n: int, p: int) -> int:
        """The floating-point numbers that a fit holds at once, to within a factor of two."""
        return fit_numbers(n, p, 1)
