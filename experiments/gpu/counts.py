"""The launches, bytes and waits of a whole run: each compiled kernel, as often as the loops around it really turn."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax

from experiments.gpu import hlo
from experiments.gpu.compiler import bytes_held, compile_for_gpu
from experiments.gpu.turns import Turns, count_turns, number_in, numbered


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


def _measured(instruction: hlo.Instruction, turns: Turns, branch: int = 0) -> int:
    if (number := _place(instruction)) is None:
        raise ValueError(f"The turns of {instruction.name} are unknown: it is not a loop of the traced program.")
    return turns[number, branch]


def tallies(
    program: dict[str, hlo.Computation], turns: Turns, name: str = hlo.ENTRY, runs: int = 1, loops: tuple = ()
) -> Iterator[Tally]:
    """For a computation that `runs` so many times in all."""
    for each in program[name].values() if runs else ():
        if each.opcode == "while":
            length, inner = each.attribute(r'known_trip_count":\{"n":"(\d+)"'), (*loops, _place(each))
            n_turns = _measured(each, turns) if length is None else runs * int(length)
            yield Tally(Counts(waits=n_turns + runs if length is None else 0), each, inner)
            yield from tallies(program, turns, each.called("condition")[0], n_turns + runs, inner)
            yield from tallies(program, turns, each.called("body")[0], n_turns, inner)
        elif each.opcode == "conditional":
            yield Tally(Counts(waits=runs), each, loops)
            roles = "branch_computations", "false_computation", "true_computation"
            branches = [branch for role in roles for branch in each.called(role)]
            for index, branch in enumerate(branches):
                yield from tallies(program, turns, branch, _measured(each, turns, index), loops)
        elif each.opcode in ("call", "async-start"):
            yield from tallies(program, turns, each.called("(?:to_apply|calls)")[0], runs, loops)
        elif each.is_launched:
            yield Tally(Counts(runs, runs * hlo.bytes_moved(each, program[name], program)), each, loops)


class Measured(NamedTuple):
    tallies: list[Tally]
    turns: Turns
    bodies: dict[int, str]  # the Python function that each loop repeats
    held: int  # bytes
    results: list[Any]

    def total(self, body: str | None = None) -> Counts:
        """Of the whole run, or of the loops that repeat the function named `body`."""
        chosen = [each.counts for each in self.tallies if body is None or body in map(self.bodies.get, each.loops)]
        return Counts(*map(sum, zip(*chosen, strict=True)))

    def turns_of(self, body: str) -> int:
        return sum(count for (number, _), count in self.turns.items() if self.bodies.get(number) == body)


def measure(function: Callable[..., Any], *args: Any) -> Measured:
    """Compile `function` for a GPU, and run the same traced program on the CPU for its loops' turns."""
    traced, leaves = jax.make_jaxpr(function)(*args), jax.tree.leaves(args)
    compiled = compile_for_gpu(numbered(traced), *leaves)
    turns, bodies, results = count_turns(traced, leaves)
    return Measured(
        list(tallies(hlo.parse(compiled.as_text() or ""), turns)), turns, bodies, bytes_held(compiled), results
    )
