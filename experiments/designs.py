"""The simulation designs of the three papers, and some harder ones. Each maps a key and settings to a `Sample`."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from cellgmm_jax import Params
from cellgmm_jax.backend.lapack import eigh
from cellgmm_jax.backend.trees import take
from cellgmm_jax.simulate import Sample, contaminate, correlation, draw, remove, scenario
from cellgmm_jax.simulate.scenarios import scenario_params

_SOURCES = {
    "meat.csv": "`Meat` in the R package RPEClust 0.1.0: the species, then wavelengths 634, 672, 676, 786 and 1072",
    "carina.csv": "the picture in github.com/giorgiazaccaria/virtual-machine-cellGMM: r, g, b, then *_bad",
    "topgear.csv": "`TopGear` in the R package robustHD 0.8.2: Car, then its eleven numeric columns",
    "topgear_full.csv": "`TopGear` in the R package robustHD 0.8.2: all its columns",
    "topgear_published_clusters.csv": "section 3.2 of the supplement to the cellGMM paper: Car, cluster",
}
TOP_GEAR_LOGS = ["Price", "Displacement", "BHP", "Torque", "TopSpeed"]


def read_data(name: str) -> pd.DataFrame:
    path = Path(os.environ.get("CELLGMM_DATA", "."), name)
    if not path.is_file():
        raise FileNotFoundError(f"{name} is not in the folder named by CELLGMM_DATA. Make it from {_SOURCES[name]}.")
    return pd.read_csv(path)


def top_gear_table() -> pd.DataFrame:
    cars = read_data("topgear.csv").set_index("Car")
    cars = cars[cars.isna().sum(axis=1) <= 5].astype(float)
    return cars.assign(**{name: np.log(cars[name]) for name in TOP_GEAR_LOGS})


def labelled(x: np.ndarray, labels: np.ndarray) -> Sample:
    """Real data, with its classes' own moments as the truth."""
    groups = [x[(labels == index) & ~np.isnan(x).any(1)] for index in range(labels.max() + 1)]
    moments = np.bincount(labels) / len(x), [g.mean(0) for g in groups], [np.cov(g.T) for g in groups]
    table = jnp.asarray(x)
    return Sample(table, table, jnp.asarray(labels), jnp.zeros(x.shape, bool), Params(*map(jnp.array, moments)))


def cellgmm_scenario(
    key: PRNGKeyArray, number: int, contamination: float, extreme: bool = False, n_rows: int | None = None
) -> Sample:
    return scenario(key, number, contamination, extreme=extreme, n_rows=n_rows)


def cellgmm_structural(key: PRNGKeyArray, number: int, contamination: float, gamma: float) -> Sample:
    """A share of each whole column, all in the first component: the supplement's Tables 6-7 imply that count."""
    (params, n), keys = scenario_params(number), jax.random.split(key)
    sample = draw(keys[0], params._replace(weights=params.weights[::-1]), n)
    return contaminate(keys[1], sample, contamination, "structural", gamma=gamma, axis="widest", component=0)


def cellmcd(key: PRNGKeyArray, model: str, d: int, contamination: float, gamma: float = 0) -> Sample:
    if model not in ("A09", "ALYZ") or d not in (10, 20, 40):
        raise ValueError(f"model must be A09 or ALYZ, and d must be 10, 20 or 40; got {model!r} and {d}.")
    keys = jax.random.split(key, 3)
    covariance = correlation(keys[0], d, model)
    sample = draw(keys[1], Params(jnp.ones(1), jnp.zeros((1, d)), covariance[None]), {10: 100, 20: 400, 40: 800}[d])
    return contaminate(keys[2], sample, contamination, "structural", gamma=gamma)


def robgmm_clustering(key: PRNGKeyArray, contamination: float, redraw: bool) -> Sample:
    """Appendix B.1."""
    means = jnp.array([[-7.0, 6], [6, -7], [10, 4], [-6, -5]])
    entries = jnp.array([[9.6, 5.9, 6.0], [3.6, -3.0, 5.9], [5.8, -4.1, 6.0], [1.6, 2.2, 4.9]])
    keys, params = (jax.random.split(key), Params(jnp.full(4, 0.25), means, entries[:, jnp.array([[0, 1], [1, 2]])]))
    sample = draw(keys[0], params, 400, labels=np.arange(400) // 100)
    return contaminate(keys[1], sample, contamination, low=-20, high=20, redraw=redraw)


def robgmm_estimation(key: PRNGKeyArray, p: int, clusters: int, contamination: float) -> Sample:
    """Appendix B.2. It does not give the range of the shifts; [-20, 20] is that of B.1."""
    if clusters not in (2, 3):
        raise ValueError(f"clusters must be 2 or 3; got {clusters}.")
    levels, sizes = ((5.0, 25), (200, 200)) if clusters == 2 else ((5.0, 20, 35), (180, 198, 222))
    keys, ranges = jax.random.split(key, 5), jnp.array([[6.0, 15], [4, 10], [3, 8]])[:clusters]
    means = jax.random.permutation(keys[0], jnp.tile(jnp.array(levels), (p, 1)), axis=1, independent=True).T
    noise = jax.random.normal(keys[1], (clusters, p, p))
    axes = eigh(noise @ noise.mT)[1]
    values = jax.random.uniform(keys[2], (clusters, p), minval=ranges[:, :1], maxval=ranges[:, 1:])
    params = Params(jnp.array(sizes) / sum(sizes), means, (axes * values[:, None]) @ axes.mT)
    sample = draw(keys[3], params, sum(sizes), labels=np.repeat(np.arange(clusters), sizes))
    return contaminate(keys[4], sample, contamination, "shift", low=-20, high=20)


def meat(key: PRNGKeyArray, contamination: float, missing: float = 0) -> Sample:
    table, keys = read_data("meat.csv"), jax.random.split(key)
    sample = labelled(table.iloc[:, 1:].to_numpy(), table.species.isin(["Beef", "Lamb"]).to_numpy(int))
    return remove(keys[1], contaminate(keys[0], sample, contamination, low=0.73, high=1.25, redraw=False), missing)


def carina(key: PRNGKeyArray, clusters: int) -> Sample:
    """The picture has no classes; `clusters` only sets how many the methods fit."""
    clean, x = np.split(read_data("carina.csv").to_numpy(), 2, axis=1)
    return labelled(clean, np.arange(len(x)) % clusters)._replace(x=jnp.asarray(x), outlying=jnp.asarray(x != clean))


def top_gear(key: PRNGKeyArray) -> Sample:
    """The labels are the cellGMM paper's clusters."""
    cars, published = top_gear_table(), read_data("topgear_published_clusters.csv").set_index("Car").cluster
    return labelled(cars.to_numpy(), published[cars.index].to_numpy() - 1)


def _two_clusters(key: PRNGKeyArray, means: Array, rho: float, first: int, *outliers: tuple[float, str]) -> Sample:
    """200 rows, `first` of them in the first cluster, with each share and kind of outliers in turn."""
    keys, covariances = jax.random.split(key, 1 + len(outliers)), jnp.stack([correlation(key, 5, rho=rho)] * 2)
    params = Params(jnp.array([first, 200 - first]) / 200, means, covariances)
    sample = draw(keys[0], params, 200, labels=(np.arange(200) >= first).astype(int))
    for index, (share, kind) in enumerate(outliers, 1):
        sample = contaminate(keys[index], sample, share, kind)
    return sample


def _stuck(key: PRNGKeyArray) -> Sample:
    """A tenth of the cells hold their column's mean."""
    return _two_clusters(key, scenario_params(2)[0].means, 0.9, 60, (0.1, "constant"))


def _one_column_apart(key: PRNGKeyArray) -> Sample:
    """A real cluster that could pass for errors in one column."""
    return _two_clusters(key, jnp.zeros((2, 5)).at[1, 0].set(6), 0.5, 160, (0.03, "wild"))


def _rounded(key: PRNGKeyArray) -> Sample:
    """Whole numbers, so that ties are no sign of an error."""
    sample = _two_clusters(key, scenario_params(1)[0].means, 0.7, 60, (0.03, "wild"))
    return sample._replace(x=sample.x.round(), clean=sample.clean.round())


def _whole_rows(key: PRNGKeyArray) -> Sample:
    """A tenth of the rows belong to no cluster, beside 5% of wild cells."""
    return _two_clusters(key, scenario_params(1)[0].means, 0.9, 60, (0.1, "rows"), (0.05, "wild"))


HARD_CASES: dict[str, Callable[[PRNGKeyArray], Sample]] = {
    "1, clean": lambda key: cellgmm_scenario(key, 1, 0),
    "2, clean": lambda key: cellgmm_scenario(key, 2, 0),
    "1, 10%": lambda key: cellgmm_scenario(key, 1, 0.1),
    "2, 10%": lambda key: cellgmm_scenario(key, 2, 0.1),
    "3, 10%": lambda key: cellgmm_scenario(key, 3, 0.1),
    "2, 20% extreme": lambda key: cellgmm_scenario(key, 2, 0.2, extreme=True),
    "structural 1, 10%, gamma 1": lambda key: cellgmm_structural(key, 1, 0.1, 1),
    "structural 1, 20%, gamma 10": lambda key: cellgmm_structural(key, 1, 0.2, 10),
    "structural 2, 20%, gamma 5": lambda key: cellgmm_structural(key, 2, 0.2, 5),
    "ALYZ 10, clean": lambda key: cellmcd(key, "ALYZ", 10, 0),
    "ALYZ 10, gamma 1": lambda key: cellmcd(key, "ALYZ", 10, 0.1, 1),
    "ALYZ 10, gamma 2": lambda key: cellmcd(key, "ALYZ", 10, 0.1, 2),
    "ALYZ 10, gamma 3": lambda key: cellmcd(key, "ALYZ", 10, 0.1, 3),
    "ALYZ 20, gamma 2": lambda key: cellmcd(key, "ALYZ", 20, 0.1, 2),
    "ALYZ 20, gamma 8": lambda key: cellmcd(key, "ALYZ", 20, 0.1, 8),
    "A09 20, gamma 1": lambda key: cellmcd(key, "A09", 20, 0.1, 1),
    "stuck": _stuck,
    "one column apart": _one_column_apart,
    "rounded": _rounded,
    "whole rows": _whole_rows,
}


def hard(key: PRNGKeyArray, case: str) -> Sample:
    if case not in HARD_CASES:
        raise ValueError(f"case must be one of {', '.join(map(repr, HARD_CASES))}; got {case!r}.")
    return HARD_CASES[case](key)


DESIGNS = {
    design.__name__: design  # type: ignore[attr-defined]
    for design in (
        cellgmm_scenario,
        cellgmm_structural,
        cellmcd,
        robgmm_clustering,
        robgmm_estimation,
        meat,
        carina,
        top_gear,
        hard,
    )
}


@functools.cache
def _sampler(design: str, fixed: tuple) -> jax.stages.Wrapped:
    one = functools.partial(DESIGNS[design], **dict(fixed))  # type: ignore[arg-type,var-annotated]
    return jax.jit(lambda key, traced: one(key, **traced))


def draw_samples(design: str, keys: PRNGKeyArray, **settings: Any) -> Sample:
    """One sample for each key, stacked. Settings that change no shape compile nothing new."""
    traced = {name: float(settings.pop(name)) for name in ("contamination", "gamma", "missing") if name in settings}  # type: ignore[arg-type]
    sampler = _sampler(design, tuple(sorted(settings.items())))
    return jax.tree.map(lambda *parts: np.stack(parts), *(sampler(key, traced) for key in keys))


def example_of(design: str, setting: dict[str, Any]) -> Sample:
    return take(draw_samples(design, jax.random.key(0)[None], **setting), 0)
