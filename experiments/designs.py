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
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from cellgmm_jax import Params
from cellgmm_jax.simulate import Sample, scenario
from cellgmm_jax.simulate.samples import autoregressive, contaminate, draw, pick, remove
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


def _structural(key: PRNGKeyArray, sample: Sample, share: float, gamma: float, largest: bool) -> Sample:
    """Spoil a share of each whole column, all in the first component: the false positives in the cellGMM
    supplement's Tables 6-7 imply that count. A row's k spoiled cells go to Mahalanobis distance gamma sqrt(k)
    along the axis of least, or `largest`, variance of their own block.
    """
    covariance, eligible = sample.params.covariances[0], sample.labels == 0
    keys = jax.random.split(key, len(covariance))
    outlying = jax.vmap(pick, (0, None, None), 1)(keys, eligible, share * len(eligible))

    def one_row(cells: Array) -> Array:
        filler = 0 if largest else 2 * jnp.trace(covariance)
        values, vectors = jnp.linalg.eigh(jnp.where(cells[:, None] & cells, covariance, filler * jnp.eye(len(cells))))
        index = -1 if largest else 0
        axis = vectors[:, index] * jnp.sign(vectors[cells.argmax(), index])
        return (-1 if largest else 1) * gamma * jnp.sqrt(cells.sum() * values[index]) * axis

    return sample._replace(x=jnp.where(outlying, lax.map(one_row, outlying), sample.x), outlying=outlying)


def cellgmm_structural(key: PRNGKeyArray, number: int, contamination: float, gamma: float) -> Sample:
    (params, n), keys = scenario_params(number), jax.random.split(key)
    sample = draw(keys[0], params._replace(weights=params.weights[::-1]), n)
    return _structural(keys[1], sample, contamination, gamma, largest=True)


def _alyz(key: PRNGKeyArray, d: int, condition: float = 100) -> Float[Array, "d d"]:
    """A random correlation matrix of the given condition number (Agostinelli et al. 2015)."""
    keys = jax.random.split(key)
    spectrum = jnp.sort(jax.random.uniform(keys[0], (d,), minval=1, maxval=condition)).at[0].set(1)
    noise = jax.random.normal(keys[1], (d, d))

    def normalise(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, vectors = state
        matrix = (vectors * values.at[-1].set(condition * values[0])) @ vectors.T
        values, vectors = jnp.linalg.eigh(matrix / jnp.sqrt(jnp.outer(jnp.diag(matrix), jnp.diag(matrix))))
        return values, vectors

    values, vectors = lax.fori_loop(0, 20, normalise, (spectrum, jnp.linalg.eigh(noise.T @ noise)[1]))
    return (vectors * values) @ vectors.T


def cellmcd(key: PRNGKeyArray, model: str, d: int, contamination: float, gamma: float = 0) -> Sample:
    if model not in ("A09", "ALYZ") or d not in (10, 20, 40):
        raise ValueError(f"model must be A09 or ALYZ, and d must be 10, 20 or 40; got {model!r} and {d}.")
    keys = jax.random.split(key, 3)
    covariance = autoregressive(d, -0.9) if model == "A09" else _alyz(keys[0], d)
    sample = draw(keys[1], Params(jnp.ones(1), jnp.zeros((1, d)), covariance[None]), {10: 100, 20: 400, 40: 800}[d])
    return _structural(keys[2], sample, contamination, gamma, largest=False)


def robgmm_clustering(key: PRNGKeyArray, contamination: float, redraw: bool) -> Sample:
    """Appendix B.1."""
    means = jnp.array([[-7.0, 6], [6, -7], [10, 4], [-6, -5]])
    entries = jnp.array([[9.6, 5.9, 6.0], [3.6, -3.0, 5.9], [5.8, -4.1, 6.0], [1.6, 2.2, 4.9]])
    keys, params = (jax.random.split(key), Params(jnp.full(4, 0.25), means, entries[:, jnp.array([[0, 1], [1, 2]])]))
    return contaminate(keys[1], draw(keys[0], params, 400, jnp.arange(400) // 100), contamination, -20, 20, redraw)


def robgmm_estimation(key: PRNGKeyArray, p: int, clusters: int, contamination: float) -> Sample:
    """Appendix B.2. It does not give the range of the shifts; [-20, 20] is that of B.1."""
    if clusters not in (2, 3):
        raise ValueError(f"clusters must be 2 or 3; got {clusters}.")
    levels, sizes = ((5.0, 25), (200, 200)) if clusters == 2 else ((5.0, 20, 35), (180, 198, 222))
    keys, ranges = jax.random.split(key, 5), jnp.array([[6.0, 15], [4, 10], [3, 8]])[:clusters]
    means = jax.random.permutation(keys[0], jnp.tile(jnp.array(levels), (p, 1)), axis=1, independent=True).T
    noise = jax.random.normal(keys[1], (clusters, p, p))
    axes = jnp.linalg.eigh(noise @ noise.mT)[1]
    values = jax.random.uniform(keys[2], (clusters, p), minval=ranges[:, :1], maxval=ranges[:, 1:])
    params = Params(jnp.array(sizes) / sum(sizes), means, (axes * values[:, None]) @ axes.mT)
    sample = draw(keys[3], params, sum(sizes), jnp.asarray(np.repeat(np.arange(clusters), sizes)))
    return contaminate(keys[4], sample, contamination, -20, 20, redraw=True, shift=True)


def meat(key: PRNGKeyArray, contamination: float, missing: float = 0) -> Sample:
    table, keys = read_data("meat.csv"), jax.random.split(key)
    sample = labelled(table.iloc[:, 1:].to_numpy(), table.species.isin(["Beef", "Lamb"]).to_numpy(int))
    return remove(keys[1], contaminate(keys[0], sample, contamination, 0.73, 1.25, redraw=False), missing)


def carina(key: PRNGKeyArray, clusters: int) -> Sample:
    """The picture has no classes; `clusters` only sets how many the methods fit."""
    clean, x = np.split(read_data("carina.csv").to_numpy(), 2, axis=1)
    return labelled(clean, np.arange(len(x)) % clusters)._replace(x=jnp.asarray(x), outlying=jnp.asarray(x != clean))


def top_gear(key: PRNGKeyArray) -> Sample:
    """The labels are the cellGMM paper's clusters."""
    cars, published = top_gear_table(), read_data("topgear_published_clusters.csv").set_index("Car").cluster
    return labelled(cars.to_numpy(), published[cars.index].to_numpy() - 1)


def _two_clusters(key: PRNGKeyArray, means: Array, correlation: float, first: int = 60) -> Sample:
    covariances = jnp.stack([autoregressive(5, correlation)] * 2)
    params = Params(jnp.array([first, 200 - first]) / 200, means, covariances)
    return draw(key, params, 200, (jnp.arange(200) >= first).astype(int))


def _with_wild_cells(key: PRNGKeyArray, sample: Sample, share: float) -> Sample:
    """Shifted either way by 6 to 20 standard deviations."""
    chance, side, size = jax.random.uniform(key, (3, *sample.x.shape))
    shift = jnp.where(chance < share, jnp.sign(side - 0.5) * (6 + 14 * size), 0)
    return sample._replace(x=sample.x + shift, outlying=chance < share)


def _stuck(key: PRNGKeyArray) -> Sample:
    """A tenth of each column holds the column's mean."""
    keys = jax.random.split(key)
    sample = _two_clusters(keys[0], scenario_params(2)[0].means, 0.9)
    outlying = jax.random.bernoulli(keys[1], 0.1, sample.x.shape)
    return sample._replace(x=jnp.where(outlying, sample.x.mean(0), sample.x), outlying=outlying)


def _one_column_apart(key: PRNGKeyArray) -> Sample:
    """A real cluster that could pass for errors in one column."""
    keys = jax.random.split(key)
    return _with_wild_cells(keys[1], _two_clusters(keys[0], jnp.zeros((2, 5)).at[1, 0].set(6), 0.5, first=160), 0.03)


def _rounded(key: PRNGKeyArray) -> Sample:
    """Whole numbers, so that ties are no sign of an error."""
    keys = jax.random.split(key)
    sample = _with_wild_cells(keys[1], _two_clusters(keys[0], scenario_params(1)[0].means, 0.7), 0.03)
    return sample._replace(x=sample.x.round(), clean=sample.clean.round())


def _whole_rows(key: PRNGKeyArray) -> Sample:
    """A tenth of the rows belong to no cluster, beside 5% of wild cells."""
    keys = jax.random.split(key, 4)
    sample = _with_wild_cells(keys[1], _two_clusters(keys[0], scenario_params(1)[0].means, 0.9), 0.05)
    strays = pick(keys[2], jnp.ones(200, bool), 20)[:, None]
    noise = jax.random.uniform(keys[3], sample.x.shape, minval=-10, maxval=10)
    return sample._replace(x=jnp.where(strays, noise, sample.x), outlying=sample.outlying | strays)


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
