"""Trace a user's function once, into code that is known by what it computes and not by which object it is.

A notebook makes its functions anew each time a cell runs, and changes the variables that they read. Known by identity,
as `jit` knows them, they would compile again in the first case and be stale in the second. Their floating-point
constants become arguments here, so functions that differ only in those share their compiled code.
"""

import dataclasses
import secrets
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun
from jaxtyping import PyTree

from cellgmm_jax.backend import digests


@dataclasses.dataclass(frozen=True)
class Code:
    digest: str
    program: ClosedJaxpr = dataclasses.field(compare=False, repr=False)
    layout: jax.tree_util.PyTreeDef = dataclasses.field(compare=False, repr=False)  # of the result

    def __call__(self, constants: list[Any], *args: Any) -> Any:
        return jax.tree.unflatten(self.layout, jaxpr_as_fun(self.program)(*constants, *jax.tree.leaves(args)))


class Staged(NamedTuple):
    code: Code
    constants: list[np.ndarray]
    shapes: PyTree  # of the result
    digest: str  # of the code and the constants


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def _with_constants_as_arguments(traced: ClosedJaxpr) -> tuple[ClosedJaxpr, list[np.ndarray]]:
    jaxpr, pairs = traced.jaxpr, list(zip(traced.jaxpr.constvars, traced.consts, strict=True))
    lifted, kept = [pair for pair in pairs if _is_float(pair[0])], [pair for pair in pairs if not _is_float(pair[0])]

    def lift(atom: Any) -> Any:
        if not (isinstance(atom, Literal) and _is_float(atom)):
            return atom
        lifted.append((Var(atom.aval), atom.val))
        return lifted[-1][0]

    equations = [equation.replace(invars=[*map(lift, equation.invars)]) for equation in jaxpr.eqns]
    inputs, names = [*(variable for variable, _ in lifted), *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    opened = Jaxpr([variable for variable, _ in kept], inputs, jaxpr.outvars, equations, jaxpr.effects, names)
    constants = [np.array(value, variable.aval.dtype) for variable, value in lifted]
    return ClosedJaxpr(opened, [value for _, value in kept]), constants


def _reads_arguments(jaxpr: Jaxpr) -> bool:
    needed = {atom for atom in jaxpr.outvars if isinstance(atom, Var)}
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            needed |= {atom for atom in equation.invars if isinstance(atom, Var)}
    return not needed.isdisjoint(jaxpr.invars)


def stage(function: Callable[..., Any], *args: Any) -> Staged | None:
    """None if the result ignores the arguments, since it may then come from a clock or from NumPy's generator."""
    traced, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    if not _reads_arguments(traced.jaxpr):
        return None
    (program, constants), layout = _with_constants_as_arguments(traced), jax.tree.structure(shapes)
    of_code = digests.of_program(program)
    name = digests.digest(of_code.digest, str(layout))
    whole = digests.digest(name, [*map(digests.of_array, constants)])
    # A callback holds a Python object, which may differ in ways that no digest sees.
    return Staged(
        code=Code(digest=secrets.token_hex() if of_code.calls_back else name, program=program, layout=layout),
        constants=constants,
        shapes=shapes,
        digest=whole,
    )
