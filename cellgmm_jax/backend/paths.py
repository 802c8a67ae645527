"""Which of two forms the code takes. Both give the same results.

A CPU is fastest on small tiles, in loops that do no more than their data needs. An accelerator is fastest on whole
arrays in few kernels, since each test of a loop's data waits for the host. The *path* is the choice between them.

A plain call takes the path of the device that holds its arrays. Under the user's own `jit` that device is not known
until the program is compiled, so `by_device` and `either` put the choice off until then.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import Mesh

from cellgmm_jax.backend import devices
from cellgmm_jax.backend.settings import standard_settings
from cellgmm_jax.backend.trees import T, is_traced, is_tracing

Arguments = ParamSpec("Arguments")
Tracing = Callable[[bool], ClosedJaxpr]  # from whether it is for an accelerator, to a program

# True, False, or None while it is open. JAX keeps the traces made under each apart.
_chosen = jax.make_user_context(None)


def chosen() -> bool | None:
    return _chosen.value


def on_accelerator() -> bool:
    """Whether to take the accelerator's path. While the choice is open, the default device makes it."""
    return devices.default_device().platform != "cpu" if chosen() is None else _chosen.value


def taking(is_accelerator: bool | None) -> contextlib.AbstractContextManager:
    return _chosen(is_accelerator)


def accelerator_path() -> contextlib.AbstractContextManager:
    """Take it on any device, which lets a CPU test it."""
    return taking(True)


def following(device: Any) -> contextlib.AbstractContextManager:
    """Take this device's path, unless one has been chosen."""
    return taking(device.platform != "cpu" if chosen() is None else chosen())


def for_work(arrays: Any, mesh: Mesh | None = None) -> contextlib.AbstractContextManager:
    """Take the path of the devices that this work will run on, if they are known yet."""
    if mesh is not None:
        return following(mesh.devices.flat[0])
    return contextlib.nullcontext() if is_tracing(arrays) else following(devices.device_of(arrays))


def either(for_cpu: Callable[..., T], for_accelerator: Callable[..., T], *args: Any) -> T:
    """For small functions, which may be differentiated: while the choice is open both are traced."""
    if chosen() is None:
        return lax.platform_dependent(*args, cpu=for_cpu, default=for_accelerator)
    return (for_accelerator if chosen() else for_cpu)(*args)


def by_device(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """For large functions: the default device's path is traced now, and the other only if it is compiled for.

    `function` must be given every array that it reads. If it is differentiated, it keeps the default device's path.
    """

    @functools.wraps(function)
    def deferred(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        leaves, structure = jax.tree.flatten((args, kwargs))
        if chosen() is not None or not any(map(is_traced, leaves)):
            with following(devices.device_of(leaves)):
                return function(*args, **kwargs)
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array | np.ndarray | np.generic)}
        fixed = [None if i in arrays else leaf for i, leaf in enumerate(leaves)]
        places, returned = list(arrays), []

        def flat(*values: Any) -> list[Any]:
            given = dict(zip(places, values, strict=True))
            args, kwargs = jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(fixed)])
            results, layout = jax.tree.flatten(function(*args, **kwargs))
            returned.append(layout)
            return results

        tracing, guess = _tracing(lambda _: flat, list(arrays.values())), on_accelerator()
        program = tracing(guess)
        if program.effects or any(map(is_traced, program.consts)):  # as a user's own loss may have
            results = jaxpr_as_fun(program)(*arrays.values())
        else:
            results = _by_device_p.bind(*arrays.values(), tracing=tracing, guess=guess)
        return jax.tree.unflatten(returned[0], results)

    return deferred


def _tracing(function_for: Callable[[bool], Callable[..., Any]], args: Sequence[Any]) -> Tracing:
    """It traces each path at most once, with the default float and the mesh of this moment."""
    types, mesh = [jax.typeof(a) for a in args], jax.sharding.get_abstract_mesh()
    x64 = jax.enable_x64.value

    @functools.cache
    def tracing(is_accelerator: bool) -> ClosedJaxpr:
        with taking(is_accelerator), jax.enable_x64(x64), standard_settings(), jax.sharding.use_abstract_mesh(mesh):
            return jax.make_jaxpr(function_for(is_accelerator))(*types)

    return tracing


def _mapped(args: Sequence[Any], axes: Sequence[int | None], *, tracing: Tracing, guess: bool) -> tuple[Any, list[int]]:
    mapped = _tracing(lambda path: jax.vmap(jaxpr_as_fun(tracing(path)), tuple(axes)), args)
    results = _by_device_p.bind(*args, tracing=mapped, guess=guess)
    return results, [0] * len(results)


def _differentiated(primals: Sequence[Any], tangents: Sequence[Any], *, tracing: Tracing, guess: bool) -> tuple:
    return jax.jvp(jaxpr_as_fun(tracing(guess)), tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _lowered(is_accelerator: bool, context: Any, *args: Any, tracing: Tracing, guess: bool) -> Any:
    return mlir.lower_fun(jaxpr_as_fun(tracing(is_accelerator)), multiple_results=True)(context, *args)


def _run(*args: Any, tracing: Tracing, guess: bool) -> Any:
    return jaxpr_as_fun(tracing(devices.device_of(args).platform != "cpu"))(*args)


_by_device_p = Primitive("by_device")
_by_device_p.multiple_results = True
_by_device_p.def_impl(_run)
_by_device_p.def_abstract_eval(lambda *_, tracing, guess: tracing(guess).out_avals)
batching.primitive_batchers[_by_device_p] = _mapped
ad.primitive_jvps[_by_device_p] = _differentiated
mlir.register_lowering(_by_device_p, functools.partial(_lowered, False), platform="cpu")
mlir.register_lowering(_by_device_p, functools.partial(_lowered, True))
