"""The batches of the device benchmark. Each has members with missing and infinite cells, and two that are invalid."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PRNGKeyArray
from sklearn import datasets

import cellgmm_jax as cg
from cellgmm_jax import simulate
from cellgmm_jax.backend.trees import take
from cellgmm_jax.cli.device import Agreement, compare, cpu_device
from cellgmm_jax.simulate.scenarios import scenario_params

Tables = Float[np.ndarray, "size n p"]
Members = Int[np.ndarray, "k"]

EMPTY, CONSTANT, INFINITE = 1, 2, 3  # the members with no cell, a constant column and an infinite cell
_GAPPY = 4  # one member in so many has missing cells
_MISSING = 0.05  # of its cells
_REAL_SHAPE = 256, 10
_MOST_SLOW_FITS = 1024


def member_keys(seed: int, size: int) -> np.ndarray:
    with jax.default_device(cpu_device()):
        return np.asarray(jax.random.key_data(jax.random.split(jax.random.key(seed), size)))


def simulated_tables(number: int, seed: int, size: int) -> Tables:
    """A scenario of the cellGMM paper, with a tenth of the cells wrong."""
    with jax.default_device(cpu_device()):
        draw = jax.jit(partial(jax.lax.map, lambda key: simulate.scenario(key, number).x))
        return np.array(draw(member_keys(seed, size)))


def real_tables(seed: int, size: int) -> Tables:
    """Random rows and columns of three tables that come with scikit-learn. The shortest ends in empty rows."""
    sources = datasets.load_wine().data, datasets.load_breast_cancer().data, datasets.load_diabetes(scaled=False).data
    random, (n, p) = np.random.default_rng(seed), _REAL_SHAPE
    tables = np.full((size, n, p), np.nan, jnp.result_type(float))
    for member, table in enumerate(tables):
        source = sources[member % len(sources)]
        rows = random.permutation(source)[:n, random.permutation(source.shape[1])[:p]]
        table[: len(rows)] = rows
    return tables


def with_bad_members(tables: Tables, seed: int) -> Tables:
    tables = tables.copy()
    gappy = tables[::_GAPPY]
    gappy[np.random.default_rng(seed).random(gappy.shape) < _MISSING] = np.nan
    tables[EMPTY] = np.nan
    tables[CONSTANT, :, 0] = 1
    tables[INFINITE, 0, 0] = np.inf
    return tables


@dataclasses.dataclass(frozen=True)
class Batch:
    """One call of `fit_batch`."""

    fit: Callable[[PRNGKeyArray, Array], Any]
    keys: Any  # their words, on the host
    tables: Tables

    @property
    def size(self) -> int:
        return len(self.keys)

    @property
    def fits_a_member(self) -> int:
        return 1

    def run(self, **options: Any) -> Any:
        return jax.block_until_ready(cg.fit_batch(self.fit, self.keys, self.tables, **options))

    def checked(self, count: int) -> Members:
        """The bad members, and others from the whole length of the batch, where an index could overflow."""
        spread = np.linspace(0, self.size - 1, count).astype(int)
        return np.union1d([EMPTY, CONSTANT, INFINITE], spread)

    def of(self, members: Members) -> "Batch":
        return Batch(fit=self.fit, keys=self.keys[members], tables=self.tables[members])

    def nudged(self) -> "Batch":
        """With the last bit of each cell changed."""
        return dataclasses.replace(self, tables=np.nextafter(self.tables, self.tables.dtype.type(np.inf)))

    def results_of(self, fits: Any, members: Members) -> Any:
        return take(jax.device_get(fits), members)

    def agreement(self, ours: Any, theirs: Any) -> Agreement:
        """Members that failed have nothing to compare but their status."""
        sound = [fits.status <= cg.Status.ITERATION_LIMIT for fits in (ours, theirs)]
        both = sound[0] & sound[1]
        tables = np.where(np.isfinite(self.tables), self.tables, np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):  # the cleaner takes a constant column
            found = compare(take(ours, both), take(theirs, both), tables[both])
        return found._replace(failures=int((sound[0] != sound[1]).sum()))

    def outcomes(self, fits: Any) -> dict[str, int]:
        """Of all the members. One that passes for sound must not hold NaN."""
        status, is_finite = np.asarray(fits.status), np.isfinite(np.asarray(fits.predictions)).all((1, 2))
        counts = {each.name.lower(): int((status == each).sum()) for each in cg.Status}
        return counts | {"sound_but_not_finite": int(((status <= cg.Status.ITERATION_LIMIT) & ~is_finite).sum())}


@dataclasses.dataclass(frozen=True)
class Study:
    """One call of `simulate.study`: the cellGMM paper's penalized method against ours, on one of its scenarios."""

    number: int
    seed: int
    size: int

    @property
    def fits_a_member(self) -> int:
        return 2

    def run(self, **options: Any) -> pd.DataFrame:
        methods = {name: partial(_FITS[name], n_components=n_components(self.number)) for name in _STUDIED}
        key, setting = jax.random.key(self.seed), {"number": [self.number]}
        return simulate.study(key, _sample_that_may_be_bad, methods, setting, self.size, **options)

    def checked(self, count: int) -> Members:
        """A shorter study has the first samples of a longer one."""
        return np.arange(min(count, self.size))

    def of(self, members: Members) -> "Study":
        return dataclasses.replace(self, size=len(members))

    def nudged(self) -> "Study":
        """It draws its own tables, so it is allowed nothing for rounding."""
        return self

    def results_of(self, table: pd.DataFrame, members: Members) -> pd.DataFrame:
        return table[table["sample"] < len(members)]

    def agreement(self, ours: pd.DataFrame, theirs: pd.DataFrame) -> Agreement:
        return Agreement(
            flags=float((ours.false_positives - theirs.false_positives).abs().mean() / 100),
            gap=float((ours.rmse - theirs.rmse).abs().groupby(ours.method).median().max()),
            failures=int((ours.failed != theirs.failed).sum()),
        )

    def outcomes(self, table: pd.DataFrame) -> dict[str, int]:
        counts = {each.name.lower(): int((table.status == each.name.lower()).sum()) for each in cg.Status}
        return counts | {"sound_but_not_finite": int((~table.failed & ~np.isfinite(table.rmse)).sum())}


def _sample_that_may_be_bad(key: PRNGKeyArray, number: int) -> simulate.Sample:
    """Some samples have missing cells, and one in sixteen has a constant column."""
    for_kind, for_table = jax.random.split(key)
    kind = jax.random.randint(for_kind, (), 0, 16)
    sample = simulate.scenario(for_table, number, missing=jnp.where(kind % _GAPPY == 0, _MISSING, 0))
    return sample._replace(x=sample.x.at[:, 0].set(jnp.where(kind == CONSTANT, 1, sample.x[:, 0])))


class Slope(NamedTuple):
    """A derivative, under the names that are compared of a fit."""

    predictions: Array  # times its column's standard deviation, since gaps are divided by that
    reliable: Array
    status: Array


def _derivative(key: PRNGKeyArray, x: Array, n_components: int) -> Slope:
    """Of half the scatter within the clusters. For a kept cell that is about its distance from its cluster's mean."""

    def scatter(x: Array) -> tuple[Array, cg.Fit]:
        fit = cg.fit_cellgmm(key, x, n_components)
        return len(x) / 2 * jnp.einsum("g,gjj->", fit.params.weights, fit.params.covariances), fit

    slope, fit = jax.grad(scatter, has_aux=True)(x)
    deviations = jnp.nanstd(jnp.where(jnp.isfinite(x), x, jnp.nan), 0)
    return Slope(predictions=slope * deviations, reliable=fit.reliable, status=fit.status)


# The paper bounds the eigenvalues by their true ratio, which is under 250 in its scenarios.
_published = partial(cg.fit_cellgmm, max_ratio=250, start_options={"contamination": 0.1})
_STUDIED = "default", "penalized"
_FITS: dict[str, Callable[..., Any]] = {
    "default": cg.fit_cellgmm,
    "penalized": partial(_published, method="penalized"),
    "real": cg.fit_cellgmm,
    "derivative": _derivative,
    "cellmcd": lambda _, x, n_components: cg.fit_cellmcd(x),
    "robgmm": cg.fit_robgmm,
    "cleaner": lambda key, x, n_components: cg.fit_cleaner(key, x),
    "tclust": cg.fit_tclust,
    "unpenalized": partial(_published, method="unpenalized"),
    "alpha": partial(cg.fit_cellgmm, alpha=0.01),
    "gradient": cg.fit_gradient,
}

# The most important first, each with its scenario, or None for the real tables. The large scenario would take the
# slower methods past the time limit.
PARTS: dict[str, int | None] = {
    "default": 3,
    "penalized": 3,
    "study": 1,
    "real": None,
    "derivative": 1,
    "cellmcd": 3,
    "robgmm": 1,
    "cleaner": None,
    "tclust": 1,
    "unpenalized": 1,
    "alpha": 1,
    "gradient": 1,
}


def scenario_of(part: str, size: int) -> int | None:
    """A large batch of penalized fits takes the small scenario too: 8,192 of the large one need over three minutes."""
    return 1 if part == "penalized" and size > _MOST_SLOW_FITS else PARTS[part]


def n_components(number: int | None) -> int:
    return 2 if number is None else len(scenario_params(number)[0].weights)


def make(part: str, number: int | None, size: int, seed: int) -> Batch | Study:
    if part == "study":
        return Study(number=number or 1, seed=seed, size=size)
    tables = real_tables(seed, size) if number is None else simulated_tables(number, seed, size)
    fit = partial(_FITS[part], n_components=n_components(number))
    return Batch(fit=fit, keys=member_keys(seed + 1, size), tables=with_bad_members(tables, seed))
