"""`fit_batch`: many fits of one method."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from cellgmm_jax.backend import devices, paths
from cellgmm_jax.backend.forks import refuse_after_fork
from cellgmm_jax.backend.progress import progress_bar
from cellgmm_jax.backend.sharding import automatic, within
from cellgmm_jax.backend.trees import T, is_tracing, library
from cellgmm_jax.core.types import Fit
from cellgmm_jax.engine import options as check
from cellgmm_jax.engine.chunks import as_budget, run_members, run_traced
from cellgmm_jax.engine.members import sort_arguments


def _without_labels_for_padding(results: T, xs: Any) -> T:
    """A table's own empty rows keep their label, as in a single fit, so the padding is known from the lengths."""
    if not isinstance(xs, list | tuple):
        return results
    lengths = np.array([len(x) for x in xs])
    padding = np.arange(lengths.max()) >= lengths[:, None]

    def unlabelled(part: Any) -> Any:
        if not isinstance(part, Fit) or part.labels.shape != padding.shape:
            return part
        return dataclasses.replace(part, labels=library(part.labels).where(padding, np.int32(-1), part.labels))

    return jax.tree.map(unlabelled, results, is_leaf=lambda part: isinstance(part, Fit))


def fit_batch(
    fit: Callable[..., T],
    keys: PRNGKeyArray | None,
    xs: Any,
    *,
    memory_budget: float | None = None,
    strategy: str = "auto",
    mesh: Mesh | None = None,
    progress: bool = False,
    **options: Any,
) -> T:
    """Run `fit` for each member, and return one `Fit` whose fields have the members on a leading axis.

    Each result is that of the single fit with the same key. A member that fails sets only its own `status`.

    Args:
        fit: `fit_cellgmm`, `fit_robgmm`, `fit_cellmcd`, `fit_tclust`, `fit_gradient` or `fit_cleaner`; or a JAX
            function of your own, `fit(key, x, **options)`, which may return any arrays.
        keys: A key for each member, or one for all. May be None for `fit_cellmcd`.
        xs: A stack of tables; one for all; or a list of them. Then the results are padded to the longest table, and
            the rows that only pad have label -1.
        memory_budget: Bytes of working memory on each device, the results aside. At least one fit runs. By default
            half of what is free on an accelerator, and 1 GiB on a CPU.
        strategy: `"map"` fits members one after another on each core or device, and `"vmap"` in lockstep.
            `"auto"` takes the first on a CPU and the second elsewhere.
        mesh: Spread the members over these devices. Every process passes, and gets back, the whole batch.
        progress: Show a progress bar.
        **options: Passed to `fit`. A numeric option may be an array with a value for each member.
    """
    refuse_after_fork()
    check.one_of("strategy", strategy, ("auto", "map", "vmap"))
    budget, mesh = as_budget(memory_budget), automatic(mesh)
    members, chunks = sort_arguments(fit, keys, xs, options), []
    with paths.for_work((keys, xs, options), mesh), within(mesh):
        if is_tracing((members.shared, members.own)):
            return _without_labels_for_padding(run_traced(members, strategy, budget, mesh), xs)
        device = devices.device_of((xs, keys)) if mesh is None else mesh.local_devices[0]
        with progress_bar(progress, total=members.size, unit="fit") as bar:

            def receive(chunk: T) -> None:
                chunks.append(chunk)
                bar.update(len(jax.tree.leaves(chunk)[0]))

            run_members(members, receive, strategy, budget, mesh, device)
    results = chunks[0] if len(chunks) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
    results = _without_labels_for_padding(results, xs)
    return jax.device_put(results, device if mesh is None and device != devices.default_device() else None)
