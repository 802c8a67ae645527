"""`fit_batch`: many fits of one method, in chunks under a memory budget."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from cellgmm_jax.backend import devices, paths
from cellgmm_jax.backend.compiling import compiled
from cellgmm_jax.backend.sharding import automatic, place, within
from cellgmm_jax.backend.threads import workers
from cellgmm_jax.backend.trees import is_tracing, member
from cellgmm_jax.core.types import Fit
from cellgmm_jax.engine import options as check
from cellgmm_jax.engine.driver import planned_job
from cellgmm_jax.engine.members import Call, Members, sort_arguments
from cellgmm_jax.engine.memory import fit_numbers

_MOST_MAPPED = 32  # members a device fits in turn between two chances to report progress or stop
_SHARE_OF_MEMORY = 0.5  # of an accelerator's, by default; the rest is for the user's arrays and the allocator's gaps
_BUDGET_ON_CPU = 2**30  # more members in lockstep would only be slower


@compiled(n_static=1)
def _fit_one(call: Call, shared: Any, own: Any) -> Fit:
    return call(shared, own)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _fit_chunk(call: Call, width: int | None, mesh: Mesh | None, shared: Any, own: Any) -> Fit:
    """Each device takes its members one at a time, or `width` at a time under `vmap`."""

    def on_device(shared: Any, own: Any) -> Fit:
        return lax.map(functools.partial(call, shared), own, batch_size=width)

    if mesh is None:
        return on_device(shared, own)
    spread, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    fits = jax.shard_map(on_device, mesh=mesh, in_specs=(whole, spread), out_specs=spread, check_vma=False)(shared, own)
    return lax.with_sharding_constraint(fits, NamedSharding(mesh, whole))


def _on_threads(members: Members, at_once: int) -> Iterator[Fit]:
    """A small fit is one long chain of small steps, so a CPU is best used by giving each core its own fits."""
    shared, own = jax.device_put(members.shared), jax.device_get(members.own)

    def fit(program: Callable[..., Fit], index: int) -> Fit:
        found = jax.block_until_ready(program(shared, member(own, index)))
        return member(jax.tree.map(np.asarray, found), None)  # `device_get` would add a tenth to a small fit

    with workers(min(devices.cores() + 1, at_once)) as submit:  # a spare, to run while another is in Python
        program = submit(_fit_one.prepared, members.call, shared, member(own, 0)).result()
        pending = [submit(fit, program, index) for index in range(members.size)][::-1]
        while pending:
            yield pending.pop().result()


def _in_chunks(members: Members, at_once: int, vectorised: bool, mesh: Mesh | None) -> Iterator[Fit]:
    """Chunks of one size, the last filled out with repeats, so that the code compiles once."""
    n_devices = 1 if mesh is None else mesh.size
    n_chunks = -(-members.size // (n_devices * (at_once if vectorised else min(at_once, _MOST_MAPPED))))
    width = -(-members.size // (n_chunks * n_devices))
    shared, own = jax.device_get((members.shared, members.own))
    for first in range(0, members.size, width * n_devices):
        chunk = shared, member(own, np.minimum(first + np.arange(width * n_devices), members.size - 1))
        if mesh is not None:
            chunk = place(chunk[0], mesh, spread=False), place(chunk[1], mesh, spread=True)
        fits = _fit_chunk(members.call, width if vectorised else None, mesh, *chunk)
        yield member(jax.device_get(fits), slice(members.size - first))


def _memory_of_one(members: Members) -> int:
    job = planned_job(lambda shared, own: members.call(shared, member(own, 0)), members.shared, members.own)
    return 8 * fit_numbers(*members.table_shape, 1) if job is None else job.memory_needed


def members_at_once(members: Members, memory_budget: float | None, device: Any) -> int:
    """On each device."""
    if memory_budget is None:
        memory_budget = _SHARE_OF_MEMORY * devices.free_memory(device)
        memory_budget = memory_budget if paths.on_accelerator() else min(memory_budget, _BUDGET_ON_CPU)
    return max(1, int(min(members.size, memory_budget / _memory_of_one(members))))


def _in_lockstep(strategy: str) -> bool:
    return strategy == "vmap" or (strategy == "auto" and paths.on_accelerator())


@paths.by_device
def _fit_traced(members: Members, strategy: str, memory_budget: float | None, mesh: Mesh | None) -> Fit:
    if mesh is not None and members.size % mesh.size:
        raise ValueError(f"Under jit the {members.size} members must divide evenly over the {mesh.size} devices.")
    at_once = members_at_once(members, memory_budget, devices.default_device())
    return _fit_chunk(members.call, at_once if _in_lockstep(strategy) else None, mesh, members.shared, members.own)


def fit_batch(
    fit: Callable[..., Fit],
    keys: PRNGKeyArray | None,
    xs: Any,
    *,
    memory_budget: float | None = None,
    strategy: str = "auto",
    mesh: Mesh | None = None,
    progress: bool = False,
    **options: Any,
) -> Fit:
    """Run `fit` for each member, and return one `Fit` whose fields have the members on a leading axis.

    Each result is that of the single fit with the same key. A member that fails sets only its own `status`.

    Args:
        fit: `fit_cellgmm`, `fit_robgmm`, `fit_cellmcd`, `fit_tclust`, `fit_gradient` or `fit_cleaner`.
        keys: A key for each member, or one for all. May be None for `fit_cellmcd`.
        xs: A stack of tables; a list of them, whose results are padded to the longest; or one for all.
        memory_budget: Bytes of working memory on each device, the results aside. At least one fit runs. By default
            half of what is free on an accelerator, and 1 GiB on a CPU.
        strategy: `"map"` fits members one after another on each core or device, and `"vmap"` in lockstep.
            `"auto"` takes the first on a CPU and the second elsewhere.
        mesh: Spread the members over these devices. Every process passes, and gets back, the whole batch.
        progress: Show a progress bar.
        **options: Passed to `fit`. A numeric option may be an array with a value for each member.
    """
    devices.refuse_after_fork()
    check.one_of("strategy", strategy, ("auto", "map", "vmap"))
    if memory_budget is not None:
        if not isinstance(memory_budget, int | float | np.number) or not memory_budget > 0:
            raise ValueError(f"memory_budget must be a positive number of bytes, or None; got {memory_budget!r}.")
        memory_budget = float(memory_budget)
    members, mesh = sort_arguments(fit, keys, xs, options), automatic(mesh)
    with paths.for_work((keys, xs, options), mesh), within(mesh):
        if is_tracing((members.shared, members.own)):
            return _fit_traced(members, strategy, memory_budget, mesh)
        device = devices.device_of((xs, keys)) if mesh is None else mesh.local_devices[0]
        at_once, vectorised = members_at_once(members, memory_budget, device), _in_lockstep(strategy)
        threaded, chunks = device.platform == "cpu" and not vectorised and mesh is None, []
        elsewhere = mesh is None and device != devices.default_device()
        with (
            jax.default_device(device) if elsewhere else contextlib.nullcontext(),
            tqdm(total=members.size, unit="fit", disable=not progress) as bar,
        ):
            for chunk in _on_threads(members, at_once) if threaded else _in_chunks(members, at_once, vectorised, mesh):
                chunks.append(chunk)
                bar.update(len(chunk.status))
    return jax.device_put(jax.tree.map(lambda *parts: np.concatenate(parts), *chunks), device if elsewhere else None)
