"""Estimators of one covariance matrix from a complete table, as the cellMCD paper compares them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.spatial.distance import pdist
from scipy.stats import norm, rankdata
from sklearn.covariance import MinCovDet

from cellgmm_jax.backend.order import median
from cellgmm_jax.methods.cellmcd import robust_units
from cellgmm_jax.starts import ddcw as start
from cellgmm_jax.starts.univariate import huber_scale

Values = Float[np.ndarray, "n p"]
Matrix = Float[np.ndarray, "p p"]


def qn(column: Float[np.ndarray, "n"]) -> float:
    """The scale of Rousseeuw and Croux (1993), with their correction for samples of ten or more."""
    n = len(column)
    half = n // 2 + 1
    rank = half * (half - 1) // 2 - 1
    return 2.2219 * n / (n + (1.4 if n % 2 else 3.8)) * np.partition(pdist(column[:, None], "cityblock"), rank)[rank]


def _with_scales(x: Values, correlation: Matrix) -> Matrix:
    values, vectors = np.linalg.eigh(correlation)
    scales = np.array([qn(column) for column in x.T])
    return (vectors * np.maximum(values, 1e-4)) @ vectors.T * np.outer(scales, scales)


def classical(x: Values) -> Matrix:
    return np.cov(x.T, bias=True)


def casewise_mcd(x: Values) -> Matrix:
    return MinCovDet(support_fraction=0.75, random_state=0).fit(x).covariance_


def gaussian_rank(x: Values) -> Matrix:
    return _with_scales(x, np.corrcoef(norm.ppf(rankdata(x, axis=0) / (len(x) + 1)).T))


def spearman(x: Values) -> Matrix:
    return _with_scales(x, 2 * np.sin(np.pi / 6 * np.corrcoef(rankdata(x, axis=0).T)))


@jax.jit
def _pairwise(x: Array) -> Array:
    def scale(values: Array) -> Array:
        return huber_scale(values - median(values)[..., None])

    z = x.T / scale(x.T)[:, None]
    plus, minus = scale(z[:, None] + z) ** 2, scale(z[:, None] - z) ** 2
    return (plus - minus) / (plus + minus)


def gnanadesikan_kettenring(x: Values) -> Matrix:
    """With a one-step M-scale for the pairs, and negative eigenvalues raised to a small floor."""
    return _with_scales(x, np.asarray(_pairwise(x)))


@jax.jit
def ddcw(x: Array) -> Array:
    units = robust_units(x)
    return start.ddcw(units.convert(x), jnp.asarray(0.75), jnp.asarray(1e-4)) * jnp.outer(units.scale, units.scale)


_ALL: list[Any] = [classical, casewise_mcd, gaussian_rank, spearman, gnanadesikan_kettenring, ddcw]
ESTIMATORS = {f.__name__: f for f in _ALL}
