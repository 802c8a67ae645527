"""Run a batch's members on threads, devices or a mesh, in chunks under a memory budget. A result is any pytree."""

import contextlib
import functools
import math
from collections.abc import Callable, Generator
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cellgmm_jax.backend import devices, paths
from cellgmm_jax.backend.compiling import compiled, jit
from cellgmm_jax.backend.settings import standard_settings
from cellgmm_jax.backend.sharding import least_over_processes, place
from cellgmm_jax.backend.threads import workers
from cellgmm_jax.backend.trees import take
from cellgmm_jax.core.types import Params
from cellgmm_jax.engine.driver import memory_needs
from cellgmm_jax.engine.members import Members, Work
from cellgmm_jax.engine.memory import fit_numbers

_MOST_MAPPED = 32  # members a device fits in turn between two chances to report progress or stop
_SHARE_OF_MEMORY = 0.5  # of an accelerator's, by default; the rest is for the user's arrays and the allocator's gaps
# On a CPU more members in lockstep would only be slower. It also serves where the free memory is not known.
_SMALL_BUDGET = 2**30


@compiled(n_static=1)
def _fit_one(call: Work, shared: Any, own: Any) -> Any:
    return call(shared, own)


@functools.partial(jit, n_static=3)
def fit_chunk(call: Work, width: int | None, mesh: Mesh | None, shared: Any, own: Any) -> Any:
    """Each device takes its members one at a time, or `width` at a time under `vmap`."""

    def on_device(shared: Any, own: Any) -> Any:
        return lax.map(functools.partial(call, shared), own, batch_size=width)

    if mesh is None:
        return on_device(shared, own)
    spread, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    fits = jax.shard_map(on_device, mesh=mesh, in_specs=(whole, spread), out_specs=spread, check_vma=False)(shared, own)
    return lax.with_sharding_constraint(fits, NamedSharding(mesh, whole))


def _on_threads(members: Members, at_once: int) -> Generator[Any]:
    """A small fit is one long chain of small steps, so a CPU is best used by giving each core its own fits."""
    shared, own = jax.device_put(members.shared), jax.device_get(members.own)

    def fit(program: Callable[..., Any], index: int) -> Any:
        found = jax.block_until_ready(program(shared, take(own, index)))
        return take(jax.tree.map(np.asarray, found), None)  # `device_get` would add a tenth to a small fit

    with workers(min(devices.cores() + 1, at_once)) as submit:  # a spare, to run while another is in Python
        program = submit(_fit_one.prepared, members.call, shared, take(own, 0)).result()
        pending = [submit(fit, program, index) for index in range(members.size)][::-1]
        while pending:
            yield pending.pop().result()


def _in_chunks(members: Members, at_once: int, vectorised: bool, mesh: Mesh | None) -> Generator[Any]:
    """Chunks of one size, the last filled out with repeats, so that the code compiles once."""
    n_devices = 1 if mesh is None else mesh.size
    n_chunks = -(-members.size // (n_devices * (at_once if vectorised else min(at_once, _MOST_MAPPED))))
    width = -(-members.size // (n_chunks * n_devices))
    shared, own = jax.device_get((members.shared, members.own))
    for first in range(0, members.size, width * n_devices):
        chunk = shared, take(own, np.minimum(first + np.arange(width * n_devices), members.size - 1))
        if mesh is not None:
            chunk = place(chunk[0], mesh, spread=False), place(chunk[1], mesh, spread=True)
        fits = fit_chunk(members.call, width if vectorised else None, mesh, *chunk)
        if mesh is None and width == members.size:  # a trip to the host and back could take as long as the fits
            yield jax.block_until_ready(fits)
        else:
            yield take(jax.device_get(fits), slice(members.size - first))


def memory_of_fit(work: Callable[..., Any], table_shape: tuple[int, int], *args: Any) -> int:
    """Bytes. Work that runs none of our fits, as a loop of steps does not, is sized by the mixture that it returns.

    It is only traced, and JAX keeps the trace of each fit for when the work is compiled.
    """
    with memory_needs() as needs:
        result = jax.eval_shape(lambda *args: work(*args), *args)
    parts = jax.tree.leaves(result, is_leaf=lambda part: isinstance(part, Params))
    sizes = [math.prod(part.weights.shape) for part in parts if isinstance(part, Params)]
    return max(needs, default=8 * fit_numbers(*table_shape, max(sizes, default=1)))


def memory_of_one(members: Members) -> int:
    def first(shared: Any, own: Any) -> Any:
        return members.call(shared, take(own, 0))

    return members.memory or memory_of_fit(first, members.table_shape, members.shared, members.own)


def as_budget(memory_budget: Any) -> float | None:
    if memory_budget is not None and not (isinstance(memory_budget, int | float | np.number) and memory_budget > 0):
        raise ValueError(f"memory_budget must be a positive number of bytes, or None; got {memory_budget!r}.")
    return None if memory_budget is None else float(memory_budget)


def members_at_once(members: Members, memory_budget: float | None, device: Any) -> int:
    """On each device."""
    if memory_budget is None:
        memory_budget = _SHARE_OF_MEMORY * devices.free_memory(device)
        if math.isinf(memory_budget) or not paths.on_accelerator():
            memory_budget = min(memory_budget, _SMALL_BUDGET)
    return max(1, int(min(members.size, memory_budget / memory_of_one(members))))


def _in_lockstep(strategy: str) -> bool:
    return strategy == "vmap" or (strategy == "auto" and paths.on_accelerator())


@paths.by_device
def run_traced(members: Members, strategy: str, memory_budget: float | None, mesh: Mesh | None) -> Any:
    if mesh is not None and members.size % mesh.size:
        raise ValueError(f"Under jit the {members.size} members must divide evenly over the {mesh.size} devices.")
    if mesh is not None and mesh.is_multi_process:  # they must trace one program, and cannot confer while they do
        memory_budget = memory_budget or _SMALL_BUDGET
    at_once = members_at_once(members, memory_budget, devices.default_device())
    return fit_chunk(members.call, at_once if _in_lockstep(strategy) else None, mesh, members.shared, members.own)


def run_members(
    members: Members, receive: Callable[[Any], Any], strategy: str, budget: float | None, mesh: Mesh | None, device: Any
) -> None:
    """Hand `receive` each chunk of results in order. They come on the host, but a chunk that holds all may not."""
    fullest = device if mesh is None else min(mesh.local_devices, key=devices.free_memory)
    # Processes that chose different chunks would wait for each other for ever.
    at_once = least_over_processes(members_at_once(members, budget, fullest), mesh)
    vectorised = _in_lockstep(strategy)
    threaded = device.platform == "cpu" and not vectorised and mesh is None
    elsewhere = mesh is None and device != devices.default_device()
    chunks = _on_threads(members, at_once) if threaded else _in_chunks(members, at_once, vectorised, mesh)
    there = jax.default_device(device) if elsewhere else contextlib.nullcontext()
    with there, standard_settings(), contextlib.closing(chunks):
        for chunk in chunks:
            receive(chunk)
