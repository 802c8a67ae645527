"""Data and plain NumPy statements of the formulas. Tables are 256 x 5 where possible, to share compiled code."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

from cellgmm_jax import Params
from cellgmm_jax.simulate import scenario
from experiments import designs

ROOT = Path(__file__).parents[1]
KEY = jax.random.key(0)


def draw(seed, number=1, contamination=0.1, **options):
    return jax.tree.map(np.array, scenario(jax.random.key(seed), number, contamination, n_rows=256, **options))


def as_frame(x):
    return pd.DataFrame(x, [f"item {i}" for i in range(len(x))], list("abcde")[: x.shape[1]])


def machine_parts(seed, n=300):
    """Skewed and rounded measurements of three kinds of part, with text, dates and a constant beside them."""
    random = np.random.default_rng(seed)
    kind = random.integers(3, size=n)
    size = np.exp(np.array([0, 0.7, 1.4])[kind] + random.normal(0, 0.12, n))

    def near(values, noise, decimals):
        return (values * np.exp(random.normal(0, noise, n))).round(decimals)

    columns = {
        "note": [f"checked on visit {i}" for i in range(n)],
        "kind": np.array(["pin", "bolt", "rod"])[kind],
        "length": near(40 * size, 0.03, 1),
        "width": near(8 * size, 0.04, 2),
        "mass": near(300 * size**2, 0.05, 0).astype(int),
        "price": near(3 * size, 0.1, 2),
        "made": pd.date_range("2020", periods=n),
        "plant": 4,
    }
    return pd.DataFrame(columns, [f"part {i}" for i in range(n)])


def reference(name, folder=ROOT / "tests/data"):
    def arrays(entries):
        return {k: np.array(v, float) if isinstance(v, list) else v for k, v in entries.items()}

    return json.loads((folder / f"{name}.json").read_text(), object_hook=arrays)


def or_skip(read):
    try:
        return read()
    except FileNotFoundError as absent:
        pytest.skip(str(absent))


def top_gear():
    return or_skip(designs.top_gear_table)


def agreement(labels, truth):
    """For two clusters."""
    return max(np.mean(labels == truth), np.mean(labels != truth))


def assert_trees_close(a, b, tol=1e-8):
    for left, right in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_allclose(left, right, rtol=tol, atol=tol)


def random_mixture(random, g, p):
    roots = random.normal(size=(g, p, p + 2)) * np.exp(random.normal(size=(g, p, 1)))
    return Params(random.dirichlet(np.full(g, 5)), random.normal(size=(g, p)), roots @ roots.mT / p)


def log_joint(params, row, keep):
    def density(mean, covariance):
        centred, kept = (row - mean)[keep], covariance[np.ix_(keep, keep)]
        return -(np.linalg.slogdet(2 * np.pi * kept)[1] + centred @ np.linalg.solve(kept, centred)) / 2

    return np.log(params.weights) + [density(*each) for each in zip(*map(np.asarray, params[1:]), strict=True)]


def log_likelihood(params, x, reliable):
    return sum(logsumexp(log_joint(params, row, keep)) for row, keep in zip(x, np.asarray(reliable), strict=True))


def conditional(mean, covariance, row, keep):
    """Mean and covariance of the whole row, given the kept cells."""
    slope = np.linalg.solve(covariance[np.ix_(keep, keep)], covariance[keep]).T
    return mean + slope @ (row - mean)[keep], covariance - slope @ covariance[keep]


def responsibilities(params, row, keep):
    joint = log_joint(params, row, keep)
    return np.exp(joint - logsumexp(joint))


def em_step(params, x, reliable):
    params, reliable = jax.tree.map(np.asarray, (params, reliable))
    z = np.array([responsibilities(params, row, keep) for row, keep in zip(x, reliable, strict=True)])
    means, covariances = [], []
    for weights, mean, covariance in zip(z.T, *params[1:], strict=True):
        rows, spreads = map(
            np.array,
            zip(*(conditional(mean, covariance, *each) for each in zip(x, reliable, strict=True)), strict=True),
        )
        means.append(np.average(rows, 0, weights))
        covariances.append(np.atleast_2d(np.cov(rows.T, aweights=weights, bias=True)) + np.average(spreads, 0, weights))
    return Params(z.mean(0), np.array(means), np.array(covariances))
