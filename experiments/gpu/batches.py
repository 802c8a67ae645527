"""The batches whose cost on a GPU is counted: every fit function, on the cellGMM paper's scenarios in float32."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import cellgmm_jax as cg
from cellgmm_jax.simulate import scenario
from experiments.gpu.counts import Measured, measure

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

    def measure(self, run: bool = True, seed: int = 0) -> Measured:
        with jax.enable_x64(False):
            return measure(jax.vmap(self.fit), *self.arguments(seed), run=run)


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
    "gradient": Batch(partial(cg.fit_gradient, n_components=4)),
    "cleaner": Batch(cg.fit_cleaner),
}
