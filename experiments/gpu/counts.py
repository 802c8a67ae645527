"""The launches, bytes and waits of a whole run: each compiled kernel, as often as the loops around it really turn."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.lapack import eigh_workspace
from experiments.gpu import hlo
from experiments.gpu.compiler import bytes_held, compile_for_gpu
from experiments.gpu.turns import Replay, Turns, count_turns, number_in


class Counts(NamedTuple):
    launches: int = 0
    moved: int = 0  # bytes
    waits: int = 0  # times that the host must read a value before it can launch more


class Tally(NamedTuple):
    """All the runs of one instruction."""

    counts: Counts
    instruction: hlo.Instruction
    loops: tuple[int | None, ...]  # the numbers of those around it


def _place(instruction: hlo.Instruction) -> int | None:
    return number_in(instruction.attribute(r'op_name="(.*?)"') or "")


def _measured(instruction: hlo.Instruction, turns: Turns | None, runs: int, branch: int = 0) -> int:
    if turns is None:
        return runs
    if (number := _place(instruction)) is None:
        raise ValueError(f"The turns of {instruction.name} are unknown: it is not a loop of the traced program.")
    return turns[number, branch]


def tallies(
    program: dict[str, hlo.Computation], turns: Turns | None, name: str = hlo.ENTRY, runs: int = 1, loops: tuple = ()
) -> Iterator[Tally]:
    """For a computation that `runs` so many times in all. Without `turns`, each open loop and branch runs once."""
    for each in program[name].values() if runs else ():
        if each.opcode == "while":
            length, inner = each.attribute(r'known_trip_count":\{"n":"(\d+)"'), (*loops, _place(each))
            n_turns = _measured(each, turns, runs) if length is None else runs * int(length)
            yield Tally(counts=Counts(waits=n_turns + runs if length is None else 0), instruction=each, loops=inner)
            yield from tallies(program, turns, each.called("condition")[0], n_turns + runs, inner)
            yield from tallies(program, turns, each.called("body")[0], n_turns, inner)
        elif each.opcode == "conditional":
            yield Tally(counts=Counts(waits=runs), instruction=each, loops=loops)
            roles = "branch_computations", "false_computation", "true_computation"
            branches = [branch for role in roles for branch in each.called(role)]
            for index, branch in enumerate(branches):
                yield from tallies(program, turns, branch, _measured(each, turns, runs, index), loops)
        elif each.opcode in ("call", "async-start"):
            yield from tallies(program, turns, each.called("(?:to_apply|calls)")[0], runs, loops)
        elif each.is_launched:
            yield Tally(
                counts=Counts(launches=runs, moved=runs * hlo.bytes_moved(each, program[name], program)),
                instruction=each,
                loops=loops,
            )


def _total(chosen: Iterable[Tally]) -> Counts:
    return Counts(*map(sum, zip(*(each.counts for each in chosen), strict=True)))


class Measured(NamedTuple):
    program: dict[str, hlo.Computation]
    turns: Turns | None
    bodies: list[str]  # by number, the name of the Python function that each loop repeats
    held: int  # bytes

    @property
    def total(self) -> Counts:
        return _total(tallies(self.program, self.turns))

    @property
    def workspace(self) -> int:
        """Bytes that cuSOLVER takes for the largest `eigh`, which XLA's account leaves out."""
        calls = [each for kernels in self.program.values() for each in kernels.values() if "_syevd_" in each.attributes]
        stacks = [each.arrays[0] for each in calls]
        return max((math.prod(shape[:-2]) * eigh_workspace(shape[-1]) * bits // 8 for bits, shape in stacks), default=0)

    def outside(self, body: str) -> Counts:
        """Of all but the loops that repeat the function so named."""
        loops = {number for number, name in enumerate(self.bodies) if name == body}
        return _total(each for each in tallies(self.program, self.turns) if loops.isdisjoint(each.loops))

    def a_turn(self, body: str) -> Counts:
        """The mean over the turns of the last loop that has repeated the function so named."""
        named = [number for number, name in enumerate(self.bodies) if name == body]
        loop = max(number for number in named if self.turns is None or self.turns[number, 0])
        total = _total(each for each in tallies(self.program, self.turns) if loop in each.loops)
        return Counts(*(count // (1 if self.turns is None else self.turns[loop, 0]) for count in total))


def _traced(function: Callable[..., Any], args: Sequence[Any]) -> ClosedJaxpr:
    with paths.accelerator_path():
        return jax.make_jaxpr(function)(*args)


def compiled_only(function: Callable[..., Any], *args: Any) -> Measured:
    """Compile `function` for a GPU. With no run to count its turns, each open loop and branch counts once."""
    numbered = Replay(_traced(function, args))
    compiled = compile_for_gpu(numbered, *args)
    return Measured(
        program=hlo.parse(compiled.as_text() or ""), turns=None, bodies=numbered.bodies, held=bytes_held(compiled)
    )


def measure(function: Callable[..., Any], *args: Any, run_on: Sequence[Any] | None = None) -> Measured:
    """With the turns of a run on the CPU: of `args`, or `run_on` others with the same loops, such as fewer members."""
    measured, run_on = compiled_only(function, *args), run_on or args
    turns, bodies = count_turns(_traced(function, run_on), run_on)
    if bodies != measured.bodies:
        raise ValueError("The run has other loops than the compiled program.")
    return measured._replace(turns=turns)
