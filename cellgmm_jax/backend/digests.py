"""Digests of what a function computes, which are the same in every process."""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import re
import types
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_PLAIN = type(None), bool, int, float, complex, str, bytes, np.generic, range


class Program(NamedTuple):
    digest: str
    calls_back: bool  # to Python, as `jax.pure_callback` does


_of_programs: weakref.WeakKeyDictionary[Any, Program] = weakref.WeakKeyDictionary()


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def of_array(value: Any) -> str:
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(value) if is_key else value)
    return digest(
        array.shape, array.dtype, array.tolist() if array.dtype == object else hashlib.sha256(array.tobytes()).digest()
    )


def _of_parameter(value: Any, callbacks: list[bool]) -> Any:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        found = of_program(value)
        callbacks.append(found.calls_back)
        return found.digest
    if isinstance(value, tuple | list):
        return [_of_parameter(each, callbacks) for each in value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    return of_array(value) if isinstance(value, np.ndarray | jax.Array) else ADDRESS.sub("", repr(value))


def of_program(program: Any) -> Program:
    """Of a jaxpr, open or closed. Rules for derivatives and `vmap` count by name, since they change no value."""
    if program in _of_programs:
        return _of_programs[program]
    jaxpr, constants = (program.jaxpr, program.consts) if isinstance(program, ClosedJaxpr) else (program, [])
    inputs, callbacks = [*jaxpr.constvars, *jaxpr.invars], [False]
    numbers = {variable: number for number, variable in enumerate(inputs)}

    def named(atom: Any) -> Any:
        return (np.asarray(atom.val).tobytes(), str(atom.aval)) if isinstance(atom, Literal) else numbers[atom]

    lines: list[Any] = [*(str(variable.aval) for variable in inputs), *map(of_array, constants)]
    for equation in jaxpr.eqns:
        parameters = {name: _of_parameter(value, callbacks) for name, value in sorted(equation.params.items())}
        if callback := equation.params.get("callback"):
            parameters["callback"] = of_source(getattr(callback, "callback_func", callback))
            callbacks.append(True)
        lines.append((equation.primitive.name, parameters, [*map(named, equation.invars)]))
        numbers |= {variable: len(numbers) + place for place, variable in enumerate(equation.outvars)}
    return _of_programs.setdefault(
        program, Program(digest=digest(lines, [*map(named, jaxpr.outvars)]), calls_back=any(callbacks))
    )


def _with_inner(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _with_inner(constant)


def _inputs_of(function: types.FunctionType) -> dict[str, Any]:
    """The outer variables that it reads. Those that it changes, as it does a count or a log, are not inputs."""
    steps = [step for code in _with_inner(function.__code__) for step in dis.get_instructions(code)]
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    outer = {name: function.__globals__[name] for name in sorted(read) if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it has no value yet
            outer[name] = cell.cell_contents
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    fills = any(step.opname == "STORE_SUBSCR" or step.argval in ("append", "add", "extend") for step in steps)
    return {k: v for k, v in outer.items() if k not in assigned and not (fills and isinstance(v, list | dict | set))}


def _is_from_a_package(function: types.FunctionType) -> bool:
    is_ours = str(function.__globals__.get("__name__")).partition(".")[0] == __name__.partition(".")[0]
    return is_ours or bool(re.search("(site|dist)-packages", function.__code__.co_filename))


def of_source(value: Any, seen: dict[int, Any] | None = None) -> str:
    """For a function that cannot be traced: its code, and that of the functions and values that it names.

    A function of an installed package, or any other object, counts by its name.
    """
    seen = {} if seen is None else seen
    inner = functools.partial(of_source, seen=seen)
    if isinstance(value, types.FunctionType | list | dict):
        if id(value) in seen:
            return "again"
        seen[id(value)] = value  # held, so that no other takes its id
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, tuple | list | dict | set | frozenset):
        parts = map(inner, value.items() if isinstance(value, dict) else value)
        return digest(*(parts if isinstance(value, tuple | list) else sorted(parts)))
    if isinstance(value, type | types.ModuleType):
        return value.__name__
    if isinstance(value, functools.partial):
        return inner((value.func, value.args, value.keywords))
    if isinstance(value, types.MethodType):
        return inner((value.__func__, value.__self__))
    if isinstance(value, types.CodeType):
        return inner((value.co_code, value.co_consts, value.co_names))
    if isinstance(value, types.FunctionType) and not _is_from_a_package(value):
        return inner((value.__code__, value.__defaults__, value.__kwdefaults__, _inputs_of(value)))
    if hasattr(value, "get_params"):  # an estimator
        return inner((type(value), value.get_params(deep=False)))
    if dataclasses.is_dataclass(value):
        return inner(
            (
                type(value),
                type(value).__dict__.get("__call__"),
                [getattr(value, each.name) for each in dataclasses.fields(value)],
            )
        )
    if hasattr(value, "__array__"):
        return of_array(value)
    if hasattr(value, "__wrapped__"):
        return inner(value.__wrapped__)
    return str(getattr(value, "__qualname__", type(value).__qualname__))
