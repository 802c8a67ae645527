"""Accuracy of the default options, beyond the papers' own studies."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score

import cellgmm_jax as cg
from cellgmm_jax.cli.demo import spoil
from cellgmm_jax.simulate import Sample, contaminate, draw, score
from cellgmm_jax.simulate.scenarios import scenario_params
from cellgmm_jax.simulate.scores import confusion, match
from experiments import awkward_tables, real_tables
from experiments.benchmarks.timing import Row, samples
from experiments.designs import draw_samples


def _mean_scores(drawn: list[Sample], dtype: type = np.float64) -> Row:
    keys, g = jax.random.split(jax.random.key(7), len(drawn)), len(drawn[0].params.weights)
    fits = cg.fit_batch(cg.fit_cellgmm, keys, [np.asarray(s.x, dtype) for s in drawn], n_components=g)
    scores = jax.vmap(score)(jax.tree.map(lambda *parts: np.stack(parts), *drawn), fits)._asdict()
    return {name: float(scores[name].mean()) for name in scores if name != "mae"} | {
        "not converged": int((~fits.converged).sum())
    }


def scenarios() -> Iterator[Row]:
    """Scenarios 1 to 3 at 10% outliers, 100 samples, in both precisions; and with none."""
    for number in (1, 2, 3):
        for dtype in (np.float64, np.float32):
            yield {"scenario": number, "dtype": dtype.__name__} | _mean_scores(samples(number, 100), dtype)
        yield {"scenario": f"{number}, clean", "dtype": "float64"} | _mean_scores(samples(number, 100, contamination=0))


def hard_cases() -> Iterator[Row]:
    """Scenario 1 made harder in one way at a time, 100 samples; then the demo's wine over 10 seeds."""
    params, n = scenario_params(1)

    def variant(params: cg.Params) -> list[Sample]:
        one = jax.jit(lambda keys: contaminate(keys[0], draw(keys[1], params, n), 0.1))
        return [one(keys) for keys in jax.random.split(jax.random.key(1), (100, 2))]

    units = np.logspace(-3, 4, 5)
    rescaled = cg.Params(params.weights, params.means * units, params.covariances * np.outer(units, units))
    cases = {
        "20% of cells from [-100, 100]": samples(1, 100, contamination=0.2, extreme=True),
        "10% of cells missing": samples(1, 100, missing=0.1),
        "a cluster with 5% of the rows": variant(params._replace(weights=jnp.array([0.05, 0.95]))),
        "variances a hundredfold apart": variant(params._replace(covariances=params.covariances.at[1].divide(100))),
        "units from 1e-3 to 1e4": [
            s._replace(x=s.x * units, clean=s.clean * units, params=rescaled) for s in samples(1, 100)
        ],
    }
    for name, drawn in cases.items():
        yield {"case": name} | _mean_scores(drawn)
    wine = load_wine()
    indices = [
        adjusted_rand_score(wine.target, cg.CellGMM(3, random_state=seed).fit_predict(spoil(wine.data, seed)))
        for seed in range(10)
    ]
    yield {"case": "wine", "adjusted Rand index": np.mean(indices)}


def clusters() -> Iterator[Row]:
    """Long, thin clusters: the adjusted Rand index over 20 seeds."""
    crabs = real_tables.read("MASS", "crabs")
    cases = {
        "crabs, by species and sex": [(crabs[["FL", "RW", "CL", "CW", "BD"]], crabs.sp + crabs.sex, 4)] * 20,
        "long_thin_clusters": [(case.x, case.labels, 3) for case in map(awkward_tables.long_thin_clusters, range(20))],
    }
    for name, tables in cases.items():
        indices = [
            adjusted_rand_score(labels, cg.CellGMM(g, random_state=seed).fit_predict(x))
            for seed, (x, labels, g) in enumerate(tables)
        ]
        yield {"table": name, "mean": np.mean(indices), "least": min(indices)}


def coverage() -> Iterator[Row]:
    """How often 95% intervals for the means cover the truth, over 500 samples of Scenario 1."""
    for contamination in (0, 0.05):
        covered = []
        for seed, sample in enumerate(samples(1, 500, contamination=contamination)):
            fit = cg.fit_cellgmm(jax.random.key(seed), sample.x, 2)
            order = np.asarray(jax.jit(match)(confusion(sample.labels, fit.labels, 2)))
            error, allowed = (
                fit.params.means[order] - sample.params.means,
                1.96 * cg.standard_errors(fit, sample.x).means[order],
            )
            covered.append(100 * np.mean(np.abs(np.asarray(error)) <= np.asarray(allowed)))
        yield {
            "contamination": contamination,
            "coverage %": np.mean(covered),
            "standard error": np.std(covered) / np.sqrt(len(covered)),
        }


def selection() -> Iterator[Row]:
    """What `n_components="auto"` picks, at 10% outliers unless the case says otherwise."""
    cases = {f"Scenario {number}": [s.x for s in samples(number, 20 if number == 3 else 50)] for number in (1, 2, 3)}
    cases["one Gaussian"] = [s.x[s.labels == 1] for s in samples(1, 50)]
    cases["one clean Gaussian"] = [s.x[s.labels == 1] for s in samples(1, 50, contamination=0)]
    keys = jax.random.split(jax.random.key(4), 50)
    cases["one column apart"] = list(draw_samples("hard", keys, case="one column apart").x)
    for name, tables in cases.items():
        picks = np.bincount([cg.CellGMM().fit(x).n_components_ for x in tables], minlength=6)
        yield {"case": name} | {f"picked {g}": count for g, count in enumerate(picks) if g}


def optimiser() -> Iterator[Row]:
    """`fit_gradient` against EM from the same start, over 50 samples of Scenario 1."""
    gaps, agreements = [], []
    for seed, sample in enumerate(samples(1, 50)):
        em, descent = (fit(jax.random.key(seed), sample.x, 2) for fit in (cg.fit_cellgmm, cg.fit_gradient))
        gaps.append(100 * abs(descent.objective / em.objective - 1))
        agreements.append(100 * np.mean(np.asarray(em.reliable == descent.reliable)))
    yield {
        "median gap %": np.median(gaps),
        "largest gap %": np.max(gaps),
        "within 0.1%": np.sum(np.array(gaps) <= 0.1),
        "least agreement %": min(agreements),
    }
