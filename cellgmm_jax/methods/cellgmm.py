"""`fit_cellgmm`: the arguments of the three cellGMM methods."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from cellgmm_jax.core.sharding import automatic
from cellgmm_jax.methods import options as check
from cellgmm_jax.methods.job import Job, fit_function
from cellgmm_jax.methods.published import Published, PublishedOptions
from cellgmm_jax.methods.refined import Refined, RefinedOptions
from cellgmm_jax.starts.tclust_start import Effort, Trims

METHODS = "refined", "penalized", "unpenalized"
_TCLUST_RATIO: Any = 12  # the supplement gives none; this one reproduces the starts of the authors' program


def _start_tuning(given: Mapping[str, Any], p: int, dtype: Any) -> tuple[Trims, Effort]:
    if not isinstance(given, Mapping):
        raise ValueError(f"start_options must be a dict, such as {{'contamination': 0.1}}; got {given!r}.")
    for name in given:
        check.one_of("Each key of start_options", name, ("contamination", *Trims._fields, *Effort._fields))
    level = check.number("contamination", given.get("contamination", 0.05), dtype)
    trims = Trims(2 * level, level, level, level, 2 * level, _TCLUST_RATIO)._asdict()
    effort = Effort(p // 2 + 1)._asdict()
    return (
        Trims(**check.numbers_as(dtype, **{name: given.get(name, value) for name, value in trims.items()})),
        Effort(
            *(check.whole_number(k, given.get(k, v), p if k == "subset_size" else np.inf) for k, v in effort.items())
        ),
    )


def _penalty(penalty: ArrayLike, shape: tuple[int, int], dtype: Any) -> Any:
    values = jnp.asarray(penalty, dtype)
    if values.shape not in ((), shape[1:], shape):
        raise ValueError(f"penalty must be a number, or have shape {shape[1:]} or {shape}; got {values.shape}.")
    if not check.is_traced(penalty) and not np.isfinite(penalty).all():
        raise ValueError("penalty must be finite, in missing cells too.")
    return jnp.broadcast_to(values, shape)


@fit_function
def fit_cellgmm(
    key: PRNGKeyArray,
    x: Float[ArrayLike, "n p"],
    n_components: int,
    method: str = "refined",
    start: Any = None,
    *,
    alpha: ArrayLike = 0.01,
    min_reliable: ArrayLike = 0.75,
    max_ratio: ArrayLike = 1e4,
    standardize: bool | None = None,
    n_init: int = 3,
    max_iter: ArrayLike = 500,
    tol: ArrayLike = 1e-6,
    shrinkage: ArrayLike | None = None,
    penalty: ArrayLike | None = None,
    start_options: Mapping[str, Any] | None = None,
    mesh: Mesh | None = None,
) -> Job:
    """Cluster the rows of `x`, flag its outlying cells, and impute them and the missing (NaN) ones.

    Works under `jit`, `vmap` and `grad`, in the dtype of `x`. Bad options raise `ValueError`; data that
    cannot be fitted sets the result's `status`.

    Args:
        key: A JAX random key, for the starts.
        x: The table, rows by columns.
        n_components: The number of clusters.
        method: `"refined"`, or the paper's `"penalized"` or `"unpenalized"`.
        start: `Params`, `(Params, reliable)` or an earlier `Fit`, in the data's units, in place of the
            method's own start. `"refined"` reads only the parameters.
        alpha: About the share of clean cells that get flagged.
        min_reliable: The share of each column that is never flagged.
        max_ratio: The bound on the largest over the smallest eigenvalue of all the covariances.
        standardize: Whether that ratio applies to robustly scaled columns. By default only for `"refined"`.
        n_init: How many starts are compared.
        max_iter: The most iterations of a stage.
        tol: Aitken's tolerance on the objective, for each 1,000 rows or fewer. Below 1e-7 it also
            bounds the last change in the parameters.
        shrinkage: `"refined"` only. How many rows' worth each covariance is pulled towards the common one;
            0 for none. By default it is estimated.
        penalty: `"penalized"` only. The cost of a flag (a number, or one for each column or cell), in place
            of equation 12.
        start_options: The published methods only. Tuning of their start; see `docs/methods.md`.
        mesh: `"refined"` only. Spread the rows over the devices of this mesh.
    """
    check.one_of("method", method, METHODS)
    refined = method == "refined"
    for name, value, applies in [
        ("shrinkage", shrinkage, refined),
        ("mesh", mesh, refined),
        ("penalty", penalty, method == "penalized"),
        ("start_options", start_options, not refined),
    ]:
        if value is not None and not applies:
            raise ValueError(f"{name} does not apply to method={method!r}; leave it out or change the method.")
    table, g = check.table_and_components(x, n_components, 1 if mesh is None else mesh.size)
    n_starts = check.whole_number("n_init", n_init)
    params, mask = check.as_start(start, table.shape, g, table.dtype)
    shared = check.numbers_as(
        table.dtype, alpha=alpha, min_reliable=min_reliable, max_ratio=max_ratio, max_iter=max_iter, tol=tol
    )
    shared |= {
        "standardize": check.switch("standardize", refined if standardize is None else standardize),
        "start": params,
    }
    if refined:
        amount = None if shrinkage is None else check.number("shrinkage", shrinkage, table.dtype)
        options = RefinedOptions(np.int32(g), shrinkage=amount, **shared)
        stages = Refined(g, n_starts if params is None else 0, axis=None if mesh is None else mesh.axis_names)
        return Job(
            stages.for_rows(len(table)), check.as_key(key), table, options, None if mesh is None else automatic(mesh)
        )
    trims, effort = _start_tuning({} if start_options is None else start_options, table.shape[1], table.dtype)
    penalty = None if penalty is None else _penalty(penalty, table.shape, table.dtype)
    return Job(
        Published(g, n_starts if params is None else 1, effort, method == "penalized" and penalty is None),
        check.as_key(key),
        table,
        PublishedOptions(trims=trims, penalty=penalty, start_mask=mask, **shared),
    )
