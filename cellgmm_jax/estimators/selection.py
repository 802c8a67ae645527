"""Choose the number of components by BIC, with a charge for a flag that means the same whatever the number."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri, logit

from cellgmm_jax.backend import devices
from cellgmm_jax.backend.threads import workers
from cellgmm_jax.core.errors import LEAST_RATE, MOST_RATE
from cellgmm_jax.core.settings import DEFAULT
from cellgmm_jax.core.shrinkage import log_occam_factor
from cellgmm_jax.core.types import LOG_2PI, Data, Fit, Mask, Params, Status
from cellgmm_jax.core.updates import count_parameters

_PATIENCE = 2  # candidates in a row that do not improve


class Selection(NamedTuple):
    best: Fit
    table: dict[str, list]
    was_cut_short: bool


def without_spare_slots(fit: Fit, g: int) -> Fit:
    params = Params(*(a[:g] for a in fit.params))
    return dataclasses.replace(fit, params=params, responsibilities=fit.responsibilities[:, :g])


class _Counted(NamedTuple):
    """A fit's rows and cells, by their weights."""

    weights: Float[np.ndarray, "n"]  # 0 for an empty row
    flagged: Mask
    counts: Float[np.ndarray, "G"]  # of each component's rows
    n_cells: float


def _without_prior(fit: Fit, spread: np.ndarray) -> float:
    covariances = fit.params.covariances / np.outer(spread, spread)
    divergence = (np.linalg.slogdet(covariances)[1] + np.linalg.slogdet(np.linalg.inv(covariances).mean(0))[1]).sum()
    return float(fit.objective + fit.shrinkage * divergence / 2)


def _at_level(fit: Fit, counted: _Counted, spread: np.ndarray, alpha: float) -> tuple[float, float]:
    """The BIC and the likelihood, with every flag charged by equation 12 at one spread."""
    charge = np.log(spread) + (chdtri(1, alpha) + LOG_2PI) / 2
    score = _without_prior(fit, spread) + counted.weights @ np.where(counted.flagged, fit.penalty - charge, 0).sum(1)
    size = count_parameters(counted.counts, len(spread), float(fit.shrinkage))
    return -2 * score + size * np.log(counted.weights.sum()), score


def _with_learned_errors(fit: Fit, counted: _Counted, spread: np.ndarray) -> tuple[float, float]:
    """The BIC and the likelihood at the error rate that suits the flags best.

    A trial's own rate may count doubts that the exact steps have dropped.
    """
    weights, flagged, counts, n_cells = counted
    n_flagged, p = weights @ flagged.sum(1), len(spread)
    rate = np.clip(n_flagged / n_cells, LEAST_RATE, MOST_RATE)
    all_right = n_cells * np.log1p(-rate) + n_flagged * (logit(rate) - logit(np.float64(fit.error_rate)))
    # The prior's own terms charge for the differences between covariances, which BIC would do far too heavily.
    evidence = fit.objective + all_right + log_occam_factor(counts, p, fit.shrinkage)
    bic = -2 * evidence + count_parameters(counts, p, np.inf) * np.log(weights.sum())
    # Hurvich and Tsai's correction, for a table with few cells to each parameter.
    size = count_parameters(counts, p, float(fit.shrinkage))
    return bic + 2 * size * (size + 1) / max(n_cells - size - 1, size), _without_prior(fit, spread) + all_right


def _criterion(fit: Fit, data: Data, spread: np.ndarray, alpha: float | None) -> dict[str, Any]:
    observed, g = ~np.isnan(data.x), len(fit.params.weights)
    weights = np.where(observed.any(1), 1 if data.weights is None else data.weights, 0)
    flagged, counts = ~fit.reliable & observed, np.asarray(fit.params.weights) * weights.sum()
    counted = _Counted(weights=weights, flagged=flagged, counts=counts, n_cells=weights @ observed.sum(1))
    if fit.status > Status.ITERATION_LIMIT or (alpha is None and g > 1 and counts.min() < DEFAULT.fewest_rows):
        bic, score = np.inf, np.nan
    elif alpha is None:
        bic, score = _with_learned_errors(fit, counted, spread)
    else:
        bic, score = _at_level(fit, counted, spread, alpha)
    row = {"n_components": g, "bic": float(bic), "flagged": int(flagged.sum()), "converged": bool(fit.converged)}
    return row | {"score": float(score)}


def choose(
    fit_with: Callable[[int], Fit], candidates: range, data: Data, spread: np.ndarray, alpha: float | None
) -> Selection:
    """The best of the default method's fits with ever more components. Each core fits one of the next few."""
    rows: list[dict[str, Any]] = []
    at_once = min(devices.cores(), _PATIENCE)
    with workers(at_once) as submit:
        pending = {g: submit(fit_with, g) for g in candidates[:at_once]}
        for g in candidates:
            fit = pending.pop(g).result()
            rows.append(_criterion(fit, data, spread, alpha))
            if g == candidates[0] or rows[-1]["bic"] < min(row["bic"] for row in rows[:-1]):
                best = fit
            if (behind := g - len(best.params.weights)) >= _PATIENCE:
                break
            # Only those that are sure to be wanted, so that no fit is left running.
            pending |= {
                h: submit(fit_with, h) for h in candidates if g < h <= g + _PATIENCE - behind and h not in pending
            }
    # More components should fit at least as well. Where they do not, their start was poor, and they prove nothing.
    scores = [row.pop("score") for row in rows]
    undecided = behind < _PATIENCE or (g == candidates[-1] and scores[-1] < scores[-1 - behind])
    return Selection(best=best, table={name: [row[name] for row in rows] for name in rows[0]}, was_cut_short=undecided)
