"""`study`: fit several methods to the same simulated samples, at each of several settings."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from cellgmm_jax import __version__
from cellgmm_jax.backend import devices, digests, paths
from cellgmm_jax.backend.forks import refuse_after_fork
from cellgmm_jax.backend.progress import progress_bar
from cellgmm_jax.backend.sharding import automatic, within
from cellgmm_jax.backend.trees import is_tracing
from cellgmm_jax.engine import options as check
from cellgmm_jax.engine.chunks import as_budget
from cellgmm_jax.simulate.ledger import Ledger, Outcome
from cellgmm_jax.simulate.measures import USABLE, Measures, as_measures
from cellgmm_jax.simulate.samples import Sample
from cellgmm_jax.simulate.settings import OWN_COLUMNS, Setting, as_columns, crossed, sample_keys
from cellgmm_jax.simulate.tasks import Placement, Source, Task

if TYPE_CHECKING:
    import pandas as pd

_MOST_SAMPLE_BYTES = 2**28  # on the host at once


class Plan(NamedTuple):
    """The work at one setting."""

    source: Source
    tasks: dict[str, Task]
    ledgers: dict[str, Ledger]

    def waiting(self, method: str) -> set[int]:
        return set(range(len(self.source.keys))) - self.ledgers[method].outcomes.keys()


@contextlib.contextmanager
def _naming(what: str, setting: Setting) -> Iterator[None]:
    try:
        yield
    except Exception as fault:
        fault.add_note(f"In {what}, at the setting {setting}.")
        raise


def _file(folder: Path | None, task: Task) -> Path | None:
    """Named by all that decides its rows, so that an edited study never takes stale ones."""
    if folder is None:
        return None
    first_keys, setting = digests.of_array(task.source.keys[0]), digests.of_source(task.source.setting)
    return folder / f"{digests.digest(__version__, first_keys, setting, task.source.digest, task.digest)}.jsonl"


def _carry_out(plan: Plan, placement: Placement, bar: Any) -> None:
    def record(ledger: Ledger, outcomes: dict[int, Outcome]) -> None:
        ledger.add(outcomes)
        bar.update(len(outcomes))

    waiting = {name: plan.waiting(name) for name in plan.tasks}
    numbers = sorted(set().union(*waiting.values()))
    held = max(1, int(_MOST_SAMPLE_BYTES // plan.source.sample_bytes))
    for block in np.array_split(numbers, -(-len(numbers) // held)) if numbers else []:
        with _naming("generate", plan.source.setting):
            cases = plan.source.cases(block.tolist(), placement)
        for name, task in plan.tasks.items():
            if own := {number: case for number, case in cases.items() if number in waiting[name]}:
                bar.set_postfix_str(f"{name}, in a {'loop' if task.fit is None else 'batch'}", refresh=False)
                with _naming(f"the method {name!r} or its measures", plan.source.setting):
                    task.run(own, placement, functools.partial(record, plan.ledgers[name]))


def _table(plans: list[Plan], n_samples: int) -> "pd.DataFrame":
    import pandas as pd

    rows, values, errors = [], [], dict[str, list[str]]()
    for plan in plans:
        setting = as_columns(plan.source.setting)
        for number in range(n_samples):
            for name, ledger in plan.ledgers.items():
                status, measures, error = ledger.outcomes[number]
                rows.append(setting | dict(zip(OWN_COLUMNS, (number, name, status, status not in USABLE), strict=True)))
                values.append(measures)
                if error is not None:
                    errors.setdefault(name, []).append(f"in sample {number} of {setting}: {error}")
    for name, messages in errors.items():
        count = f"{len(messages)} of {len(plans) * n_samples} fits"
        warnings.warn(
            f"The method {name!r} raised in {count}, which count as failed. First {messages[0]}", stacklevel=3
        )
    table, measured = pd.DataFrame(rows), pd.DataFrame(values, dtype=float)
    return table[[*(name for name in table if name not in OWN_COLUMNS), *OWN_COLUMNS]].join(measured)


def study(
    key: PRNGKeyArray,
    generate: Callable[..., Sample],
    methods: Mapping[str, Callable[..., Any]],
    settings: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    n_samples: int = 100,
    measures: Measures = None,
    folder: str | os.PathLike | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    *,
    memory_budget: float | None = None,
) -> "pd.DataFrame":
    """Run a Monte Carlo study, and return a pandas table with a row for each setting, sample and method.

    Its columns are the settings, `sample`, `method`, `status`, `failed`, and the measures, which are NaN for a failed
    fit. A sample depends only on the key, its setting and its number, and every method gets it with the same key.
    Whatever JAX can trace runs in batches on the device, and the rest in a loop on NumPy arrays.

    Args:
        generate: `generate(key, **setting)` gives a `Sample`. It must take all its randomness from the key.
        methods: Names and their functions, `fit(key, x)`. One that also requires an argument named `sample`, or named
            as a setting is, gets that. A fit fails by its `status`, by a mixture that is not finite, or by raising.
        settings: Names and their lists of values, which are crossed; or a list of such dicts.
        n_samples: For each setting.
        measures: Names and their functions, `measure(sample, fit)`, in place of `score`. Each gives a number, an array,
            or a dict or named tuple of them.
        folder: Keep each finished fit's measures here, and reuse those that are there. A change to the key, or to what
            `generate`, a method or a measure computes, makes the fits concerned run again.
        mesh: Spread the samples over these devices.
        progress: Show a progress bar, which also says whether a method runs in a batch or in a loop.
        memory_budget: Bytes of working memory on each device, as in `fit_batch`.
    """
    refuse_after_fork()
    if is_tracing(key):
        raise ValueError("A study returns a pandas table, so it cannot be traced. Call it outside jit and vmap.")
    if not callable(generate):
        raise ValueError(f"generate must be a function of (key, **setting); got {type(generate).__name__}.")
    if not isinstance(methods, Mapping) or not methods or not all(map(callable, methods.values())):
        raise ValueError(f"methods must map names to functions of (key, x); got {methods!r}.")
    words, n_samples = check.key_data(check.as_key(key)), check.whole_number("n_samples", n_samples)
    grid, named, mesh, plans = crossed(settings), as_measures(measures), automatic(mesh), []
    device = devices.device_of(key) if mesh is None else mesh.local_devices[0]
    placement = Placement(device=device, mesh=mesh, budget=as_budget(memory_budget))
    store = None if folder is None else Path(folder)
    with paths.following(device), within(None):  # traced code would keep the axes of a mesh that the caller has set
        for setting in grid:
            with _naming("generate", setting):
                source = Source(generate, setting, sample_keys(np.asarray(words), setting, n_samples))
            tasks = {name: Task(method, named, source) for name, method in methods.items()}
            plans.append(
                Plan(
                    source=source,
                    tasks=tasks,
                    ledgers={name: Ledger(_file(store, task)) for name, task in tasks.items()},
                )
            )
        if store is not None:
            store.mkdir(parents=True, exist_ok=True)
        total, left = len(grid) * len(methods) * n_samples, sum(len(p.waiting(name)) for p in plans for name in methods)
        with progress_bar(progress, total=total, initial=total - left, unit="fit") as bar:
            for plan in plans:
                _carry_out(plan, placement, bar)
    return _table(plans, n_samples)
