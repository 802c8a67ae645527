"""Read what a method returned: a `Fit`, the pieces of one, a fitted estimator, or labels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.trees import library
from cellgmm_jax.core.types import Cells, Mask, Params, Status
from cellgmm_jax.steps import condition

NO_STATUS = -1


class Estimate(NamedTuple):
    """What a result says about a table. Each part is None if it does not say."""

    labels: Int[Array, "n"] | None
    flagged: Mask | None
    imputed: Cells | None
    params: Params | None


def _part(result: Any, name: str) -> Any:
    if isinstance(result, Mapping):
        return result.get(name)
    return getattr(result, name, getattr(result, f"{name}_", None))


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | jax.Array)


def _by_name(result: Any) -> Any:
    if isinstance(result, Params):
        return {"params": result}
    if type(result) in (tuple, list) and len(result) == 2 and isinstance(result[0], Params):
        return {"params": result[0], "reliable": result[1]}
    is_labels = _is_array(result) and result.ndim == 1 and result.dtype.kind in "iub"
    return {"labels": result} if is_labels else result


def _mixture(result: Any) -> Params | None:
    """Estimators are read by scikit-learn's names for these."""
    if isinstance(params := _part(result, "params"), Params):
        return params
    if hasattr(result, "location_") and hasattr(result, "covariance_"):
        return Params._make(np.asarray(a)[None] for a in (1.0, result.location_, result.covariance_))
    if not all(hasattr(result, name) for name in ("weights_", "means_", "covariances_")):
        return None
    (g, p), covariances = result.means_.shape, result.covariances_
    if getattr(result, "covariance_type", "full") in ("diag", "spherical"):
        covariances = covariances.reshape(g, -1, 1) * np.eye(p)
    return Params._make((result.weights_, result.means_, np.broadcast_to(covariances, (g, p, p))))


def estimate_of(result: Any, x: Cells) -> Estimate:
    named = _by_name(result)
    params, reliable, flagged = _mixture(named), _part(named, "reliable"), _part(named, "flagged")
    responsibilities, labels, imputed = (_part(named, name) for name in ("responsibilities", "labels", "imputed"))
    if params is not None and responsibilities is None and labels is None:
        given = condition(params, x, ~jnp.isnan(x) if reliable is None else reliable)
        responsibilities = given.responsibilities
        if reliable is not None and imputed is None:
            imputed = jnp.where(reliable & ~jnp.isnan(x), x, given.mean)
    found = Estimate(
        labels=labels if responsibilities is None else responsibilities.argmax(1),
        flagged=flagged if reliable is None else ~reliable,
        imputed=imputed,
        params=params,
    )
    if all(part is None for part in found):
        raise ValueError(
            f"A result of type {type(result).__name__} cannot be scored. Return a Fit, (Params, reliable), Params, a "
            "fitted estimator or each row's label; or give the study measures of your own."
        )
    for name, part, shape in zip(found._fields, found, (x.shape[:1], x.shape, x.shape), strict=False):
        if part is not None and np.shape(part) != shape:
            raise ValueError(f"The fit's {name} must have shape {shape}, as the sample's do; got {np.shape(part)}.")
    return Estimate._make(
        [*(part if part is None or _is_array(part) else np.asarray(part) for part in found[:3]), params]
    )


@with_standard_settings
def status_of(result: Any) -> Any:
    """A `Status`, or `NO_STATUS` if it gives none. Whatever it gives, a mixture that is not finite has failed."""
    named = _by_name(result)
    params, status, converged = _mixture(named), _part(named, "status"), _part(named, "converged")
    arrays = [leaf for leaf in jax.tree.leaves((result, params)) if _is_array(leaf) or isinstance(leaf, float)]
    xp, floats = library(*arrays), [leaf for leaf in arrays if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)]
    if not (isinstance(status, int | np.integer) or _is_array(status)):
        status = NO_STATUS if converged is None else xp.where(converged, Status.CONVERGED, Status.ITERATION_LIMIT)
    if params is not None:
        lost = ~xp.stack([xp.isfinite(part).all() for part in params]).all()
        status = xp.where(
            (status <= Status.ITERATION_LIMIT) & (params.weights == 0).any(), Status.EMPTY_COMPONENT, status
        )
    else:
        lost = bool(floats) and xp.stack([xp.isnan(leaf).all() for leaf in floats]).all()
    return xp.where((status <= Status.ITERATION_LIMIT) & lost, Status.NON_FINITE, status).astype(np.int32)
