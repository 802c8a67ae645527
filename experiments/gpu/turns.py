"""How often each loop of a program turns, and each branch is taken, in a real run.

The program is traced once. Its loops and branches are numbered, and it is then replayed twice: with each number as a
name that survives compilation, and with a counter in each. Under `vmap` a loop turns until every member of the batch is
done, so the counts are those of a batch in lockstep.
"""

import collections
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

Turns = collections.Counter[tuple[int, int]]  # by a loop's or a switch's number, and the branch; 0 for a loop

_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


def number_in(name: str) -> int | None:
    """Of the loop or switch that XLA knows by this name."""
    found = re.search(r"turns_(\d+)/(?:while|cond)$", name)
    return None if found is None else int(found[1])


class Replay:
    """A traced program as a function of its flat arguments, with its loops and switches named by their numbers.

    Each place is visited once and in a fixed order, so its number is always the same.
    """

    def __init__(self, program: ClosedJaxpr, on_turn: Callable[[int, int], None] = lambda *_: None) -> None:
        self.program, self.on_turn = program, on_turn
        self.bodies: list[str] = []  # by number, the name of the Python function that a loop repeats

    def __call__(self, *args: Any) -> list[Any]:
        self.bodies.clear()
        return self._evaluate(self.program, args)

    def _evaluate(self, program: Any, args: Sequence[Any]) -> list[Any]:
        jaxpr, consts = (program.jaxpr, program.consts) if isinstance(program, ClosedJaxpr) else (program, [])
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            values.update(zip(equation.outvars, self._apply(equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    def _apply(self, equation: JaxprEqn, args: list[Any]) -> Sequence[Any]:
        primitive, params = equation.primitive, equation.params
        if primitive.name in _CALLS:
            return self._evaluate(params[_CALLS[primitive.name]], args)
        if primitive.name == "custom_linear_solve":
            lengths = params["const_lengths"]
            first = lengths.matvec + lengths.vecmat
            return self._evaluate(params["jaxprs"].solve, args[first : first + lengths.solve] + args[sum(lengths) :])
        is_switch = primitive.name == "cond" and params.get("branches_platforms") is None
        if primitive.name in ("while", "scan") or is_switch:
            return self._control(equation, args)
        found = primitive.bind(*args, **primitive.get_bind_params(params))
        return found if primitive.multiple_results else [found]

    def _control(self, equation: JaxprEqn, args: list[Any]) -> Sequence[Any]:
        name, params, number = equation.primitive.name, dict(equation.params), len(self.bodies)
        self.bodies.append(params["body_jaxpr"].jaxpr.debug_info.func_name if name == "while" else name)

        def replayed(program: ClosedJaxpr, branch: int | None = None) -> ClosedJaxpr:
            def run(*args: Any) -> list[Any]:
                if branch is not None:
                    self.on_turn(number, branch)
                return self._evaluate(program, args)

            return jax.make_jaxpr(run)(*program.in_avals)

        if name == "while":
            params |= {"cond_jaxpr": replayed(params["cond_jaxpr"]), "body_jaxpr": replayed(params["body_jaxpr"], 0)}
        elif name == "scan":
            params["jaxpr"] = replayed(params["jaxpr"])
        else:
            params["branches"] = tuple(replayed(each, index) for index, each in enumerate(params["branches"]))
        with jax.named_scope(f"turns_{number}"):
            return equation.primitive.bind(*args, **params)


def counting(program: ClosedJaxpr) -> tuple[Replay, Turns]:
    """The program, and the counter that its runs add to. XLA knows the turns of a loop of fixed length."""
    turns: Turns = collections.Counter()

    def on_turn(number: int, branch: int) -> None:
        jax.debug.callback(lambda: turns.update([(number, branch)]))

    return Replay(program, on_turn), turns


def count_turns(program: ClosedJaxpr, args: Sequence[Any]) -> tuple[Turns, list[str]]:
    """From a run on the CPU, with the loops' `bodies`."""
    counted, turns = counting(program)
    with jax.default_device(jax.devices("cpu")[0]):
        jax.block_until_ready(jax.jit(counted)(*args))
    jax.effects_barrier()
    return turns, counted.bodies
