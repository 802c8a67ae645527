"""The batches whose cost on a GPU is counted: every fit function, on the cellGMM paper's scenarios in float32."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jaxtyping import Array

import cellgmm_jax as cg
from cellgmm_jax.backend import paths
from cellgmm_jax.backend.loops import MANY_MEMBERS
from cellgmm_jax.engine.chunks import memory_of_fit
from cellgmm_jax.simulate import scenario
from experiments.gpu.counts import Measured, compiled_only, measure

STAGE, ITERATION = "one_stage", "one_iteration"  # the functions that the engine's two loops repeat


class Batch(NamedTuple):
    fit: Callable[[Any, Any], Any]  # of a key and a table
    size: int = 16
    scenario: int = 3
    n_rows: int | None = None

    def arguments(self, seed: int = 0) -> tuple[Array, Array]:
        keys = jax.random.key_data(jax.random.split(jax.random.key(seed), self.size))
        return keys, jax.vmap(lambda key: scenario(key, self.scenario, n_rows=self.n_rows).x)(keys)

    def shapes(self) -> tuple[jax.ShapeDtypeStruct, jax.ShapeDtypeStruct]:
        return jax.eval_shape(self.arguments)

    def measure(self, n_run: int | None = None, seed: int = 0) -> Measured:
        """With the turns of all its members, or of the first `n_run`. With none, each open loop counts once."""
        with jax.enable_x64(False):
            if n_run == 0:
                return compiled_only(jax.vmap(self.fit), *self.shapes())
            n_run = None if n_run is None else max(n_run, MANY_MEMBERS)  # fewer would take other loops
            return measure(jax.vmap(self.fit), *self.shapes(), run_on=[a[:n_run] for a in self.arguments(seed)])

    def estimated_bytes(self) -> int:
        """What `fit_batch` expects it to hold on an accelerator."""
        with jax.enable_x64(False), paths.accelerator_path():
            one = [jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in self.shapes()]
            return self.size * memory_of_fit(self.fit, one[-1].shape, *one)


_four = partial(cg.fit_cellgmm, n_components=4)
# The paper's bound, which is the ratio of the true eigenvalues.
_published = partial(_four, max_ratio=219, start_options={"contamination": 0.1})

BATCHES = {
    "default, Scenario 1": Batch(fit=partial(cg.fit_cellgmm, n_components=2), size=256, scenario=1),
    "default": Batch(fit=_four, size=256),
    "default, 100,000 rows": Batch(fit=_four, size=1, n_rows=100_000),
    "numeric alpha": Batch(partial(_four, alpha=0.01)),
    "penalized": Batch(partial(_published, method="penalized")),
    "unpenalized": Batch(partial(_published, method="unpenalized")),
    "cellMCD": Batch(lambda _, x: cg.fit_cellmcd(x)),
    "RobGMM": Batch(partial(cg.fit_robgmm, n_components=4)),
    "TCLUST": Batch(partial(cg.fit_tclust, n_components=4)),
    "gradient": Batch(fit=partial(cg.fit_gradient, n_components=4), size=4),
    "cleaner": Batch(cg.fit_cleaner),
}
