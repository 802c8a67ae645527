"""The batches whose cost on a GPU is counted: every fit function, on the cellGMM paper's scenarios in float32."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import cellgmm_jax as cg
from cellgmm_jax.backend import paths
from cellgmm_jax.backend.trees import member
from cellgmm_jax.engine.driver import planned_job
from cellgmm_jax.simulate import scenario
from experiments.gpu.counts import Measured, measure, with_turns_of

STAGE, ITERATION = "one_stage", "one_iteration"  # the functions that the engine's two loops repeat


class Batch(NamedTuple):
    fit: Callable[[Any, Any], Any]  # of a key and a table
    size: int = 16
    scenario: int = 3
    n_rows: int | None = None

    def arguments(self, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        keys = jax.random.key_data(jax.random.split(jax.random.key(seed), self.size))
        xs = jax.vmap(lambda key: scenario(key, self.scenario, n_rows=self.n_rows).x)(keys)
        return np.asarray(keys), np.asarray(xs)

    def measure(self, n_run: int | None = None, seed: int = 0) -> Measured:
        """With the turns of all its members, or of the first `n_run`. With none, each open loop counts once."""
        with jax.enable_x64(False):
            fits, (keys, xs) = jax.vmap(self.fit), self.arguments(seed)
            measured = measure(fits, keys, xs, run=n_run is None)
            return with_turns_of(measured, fits, keys[:n_run], xs[:n_run]) if n_run else measured

    def estimated_bytes(self) -> int:
        """What `fit_batch` expects it to hold on an accelerator."""
        with jax.enable_x64(False), paths.accelerator_path():
            job: Any = planned_job(self.fit, *member(self.arguments(), 0))
            return self.size * job.memory_needed


_four = partial(cg.fit_cellgmm, n_components=4)
# The paper's bound, which is the ratio of the true eigenvalues; with a loose one these run to their 500 iterations.
_published = partial(_four, max_ratio=219, start_options={"contamination": 0.1})

BATCHES = {
    "default, Scenario 1": Batch(partial(cg.fit_cellgmm, n_components=2), 256, scenario=1),
    "default": Batch(_four, 256),
    "default, 100,000 rows": Batch(_four, 1, n_rows=100_000),
    "numeric alpha": Batch(partial(_four, alpha=0.01)),
    "penalized": Batch(partial(_published, method="penalized")),
    "unpenalized": Batch(partial(_published, method="unpenalized")),
    "cellMCD": Batch(lambda _, x: cg.fit_cellmcd(x)),
    "RobGMM": Batch(partial(cg.fit_robgmm, n_components=4)),
    "TCLUST": Batch(partial(cg.fit_tclust, n_components=4)),
    "gradient": Batch(partial(cg.fit_gradient, n_components=4), 4),
    "cleaner": Batch(cg.fit_cleaner),
}
