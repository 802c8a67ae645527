"""Choose the number of components by BIC on the reliable cells, with one charge for a flag whatever the number."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from cellgmm_jax.core.types import LOG_2PI, Fit, Params, Status
from cellgmm_jax.estimators.inputs import Values

_PATIENCE = 2  # candidates in a row that do not improve


def count_parameters(counts: Float[np.ndarray, "G"], p: int, shrinkage: float) -> float:
    """Shrunken covariances count only as far as they are free to differ."""
    g = len(counts)
    free = 1 + (1 - 1 / g) * (counts / (counts + shrinkage)).sum()
    return g - 1 + g * p + free * p * (p + 1) / 2


def without_spare_slots(fit: Fit, g: int) -> Fit:
    params = Params(*(a[:g] for a in fit.params))
    return dataclasses.replace(fit, params=params, responsibilities=fit.responsibilities[:, :g])


def _criterion(fit: Fit, x: Values, spread: np.ndarray, alpha: float) -> dict[str, Any]:
    n, flagged = (~np.isnan(x)).any(1).sum(), ~fit.reliable & ~np.isnan(x)
    row = {
        "n_components": len(fit.params.weights),
        "bic": np.inf,
        "flagged": int(flagged.sum()),
        "converged": bool(fit.converged),
    }
    if fit.status > Status.ITERATION_LIMIT:
        return row
    covariances = fit.params.covariances / np.outer(spread, spread)
    divergence = (np.linalg.slogdet(covariances)[1] + np.linalg.slogdet(np.linalg.inv(covariances).mean(0))[1]).sum()
    charge = np.log(spread) + (chdtri(1, alpha) + LOG_2PI) / 2
    score = fit.objective + fit.shrinkage * divergence / 2 + (fit.penalty - charge)[flagged].sum()
    size = count_parameters(np.asarray(fit.params.weights) * n, x.shape[1], float(fit.shrinkage))
    return row | {"bic": float(-2 * score + size * np.log(n))}


def choose(
    fit_with: Callable[[int], Fit], most: int, x: Values, spread: np.ndarray, alpha: float
) -> tuple[Fit, dict[str, list]]:
    """The best of the default method's fits with 1, 2, ... components, and the table it was chosen from."""
    best = fit_with(1)
    rows = [_criterion(best, x, spread, alpha)]
    for g in range(2, most + 1):
        fit = fit_with(g)
        rows.append(_criterion(fit, x, spread, alpha))
        if rows[-1]["bic"] < min(row["bic"] for row in rows[:-1]):
            best = fit
        elif g - len(best.params.weights) >= _PATIENCE:
            break
    return best, {name: [row[name] for row in rows] for name in rows[0]}
