"""`fit_cellgmm`: the arguments of the three cellGMM methods."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.sharding import automatic
from cellgmm_jax.backend.trees import is_traced
from cellgmm_jax.core.arguments import as_numbers
from cellgmm_jax.core.search import is_worth_screening
from cellgmm_jax.core.types import Fit
from cellgmm_jax.engine import options as check
from cellgmm_jax.engine.driver import Job, run
from cellgmm_jax.engine.method import Method
from cellgmm_jax.engine.problem import PUBLISHED_SHARE
from cellgmm_jax.methods.learned import Learned
from cellgmm_jax.methods.level import Level, schedule
from cellgmm_jax.methods.published import Published, PublishedOptions
from cellgmm_jax.methods.refined import RefinedOptions
from cellgmm_jax.starts.tclust_start import Effort, Trims

METHODS = "refined", "penalized", "unpenalized"
_TCLUST_RATIO: Any = 12  # the supplement gives none; this one reproduces the starts of the authors' program
PUBLISHED_ALPHA = 0.01
# Up to this length the pilot's rows stay where they are, which saves compiling the loop for a second shape.
_LONGEST_IN_PLACE = 32768


def _start_tuning(given: Mapping[str, Any], p: int, dtype: Any) -> tuple[Trims, Effort]:
    if not isinstance(given, Mapping):
        raise ValueError(f"start_options must be a dict, such as {{'contamination': 0.1}}; got {given!r}.")
    for name in given:
        check.one_of("Each key of start_options", name, ("contamination", *Trims._fields, *Effort._fields))
    level = check.number("contamination", given.get("contamination", 0.05), dtype)
    trims = Trims(
        trim=2 * level,
        marginal_share=level,
        pairwise_share=level,
        subset_trim=level,
        centre_trim=2 * level,
        tclust_ratio=_TCLUST_RATIO,
    )._asdict()
    effort = Effort(subset_size=p // 2 + 1)._asdict()
    return (
        Trims(**check.numbers_as(dtype, **{name: given.get(name, value) for name, value in trims.items()})),
        Effort(
            **{
                k: check.whole_number(k, given.get(k, v), p if k == "subset_size" else np.inf)
                for k, v in effort.items()
            }
        ),
    )


def _penalty(penalty: ArrayLike, shape: tuple[int, int], dtype: Any) -> Any:
    values = jnp.asarray(as_numbers("penalty", penalty), dtype)
    if values.shape not in ((), shape[1:], shape):
        raise ValueError(f"penalty must be a number, or have shape {shape[1:]} or {shape}; got {values.shape}.")
    if not is_traced(penalty) and not np.isfinite(penalty).all():
        raise ValueError("penalty must be finite, in missing cells too.")
    return jnp.broadcast_to(values, shape)


@with_standard_settings
def fit_cellgmm(
    key: PRNGKeyArray,
    x: Float[ArrayLike, "n p"],
    n_components: int,
    method: str = "refined",
    start: Any = None,
    *,
    alpha: ArrayLike | None = None,
    min_reliable: ArrayLike | None = None,
    max_ratio: ArrayLike = 1e4,
    standardize: bool | None = None,
    n_init: int = 3,
    max_iter: ArrayLike = 500,
    tol: ArrayLike = 1e-6,
    shrinkage: ArrayLike | None = None,
    penalty: ArrayLike | None = None,
    start_options: Mapping[str, Any] | None = None,
    mesh: Mesh | None = None,
    degrees_of_freedom: ArrayLike | str | None = None,
    sample_weight: Float[ArrayLike, "n"] | None = None,
    labels: Int[ArrayLike, "n"] | None = None,
) -> Fit:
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
        alpha: About the share of clean cells that get flagged. By default `"refined"` flags the cells that are
            more probably wrong than right, at an error rate that it estimates, and the other methods take 0.01.
        min_reliable: The share of each column that is never flagged. By default 0.75; a fit that estimates its
            error rate lowers that where the rate, with room for chance, passes a quarter.
        max_ratio: The bound on the largest over the smallest eigenvalue of all the covariances.
        standardize: Whether that ratio applies to robustly scaled columns. By default only for `"refined"`.
        n_init: How many starts are compared.
        max_iter: The most iterations of a stage.
        tol: Aitken's tolerance on the objective, for each 1,000 rows or fewer. Below 1e-7 it also
            bounds the last change in the parameters.
        shrinkage: `"refined"` only. The number of made-up rows with the common covariance in each cluster;
            0 for none. By default it is estimated.
        penalty: `"penalized"` only. The cost of a flag (a number, or one for each column or cell), in place
            of equation 12.
        start_options: The published methods only. Tuning of their start; see `docs/methods.md`.
        mesh: `"refined"` only. Spread the rows over the devices of this mesh.
        degrees_of_freedom: `"refined"` only. A number or `"auto"` gives Student's t components, whose scale
            matrices the result holds as `covariances`.
        sample_weight: `"refined"` only. How many times each row counts.
        labels: `"refined"` only. Each row's known component, or -1.
    """
    job = plan_cellgmm(
        key,
        x,
        n_components,
        method=method,
        start=start,
        alpha=alpha,
        min_reliable=min_reliable,
        max_ratio=max_ratio,
        standardize=standardize,
        n_init=n_init,
        max_iter=max_iter,
        tol=tol,
        shrinkage=shrinkage,
        penalty=penalty,
        start_options=start_options,
        mesh=mesh,
        degrees_of_freedom=degrees_of_freedom,
        sample_weight=sample_weight,
        labels=labels,
    )
    return run(job)


def plan_cellgmm(
    key: Any,
    x: ArrayLike,
    n_components: int,
    *,
    method: str,
    start: Any,
    alpha: Any,
    min_reliable: Any,
    max_ratio: Any,
    n_init: int,
    max_iter: Any,
    tol: Any,
    shrinkage: Any,
    standardize: Any = None,
    penalty: Any = None,
    start_options: Any = None,
    mesh: Mesh | None = None,
    degrees_of_freedom: Any = None,
    sample_weight: Any = None,
    labels: Any = None,
) -> Job:
    """`fit_cellgmm`'s arguments, checked."""
    refined = check.one_of("method", method, METHODS) == "refined"
    for name, value, applies in [
        ("shrinkage", shrinkage, refined),
        ("mesh", mesh, refined),
        ("degrees_of_freedom", degrees_of_freedom, refined),
        ("sample_weight", sample_weight, refined),
        ("labels", labels, refined),
        ("penalty", penalty, method == "penalized"),
        ("start_options", start_options, not refined),
    ]:
        if value is not None and not applies:
            raise ValueError(f"{name} does not apply to method={method!r}; leave it out or change the method.")
    table, g = check.table_and_components(x, n_components)
    data = check.as_data(table, sample_weight, labels, g)
    n_starts = check.whole_number("n_init", n_init)
    dtype = table.dtype
    params, mask = check.as_start(start, table.shape, g, dtype)
    shared: dict[str, Any] = check.numbers_as(dtype, max_ratio=max_ratio, max_iter=max_iter, tol=tol) | {
        "min_reliable": check.number("min_reliable", PUBLISHED_SHARE if min_reliable is None else min_reliable, dtype),
        "alpha": check.optional("alpha", PUBLISHED_ALPHA if alpha is None and not refined else alpha, dtype),
        "standardize": check.switch("standardize", refined if standardize is None else standardize),
        "start": params,
    }
    if not refined:
        trims, effort = _start_tuning({} if start_options is None else start_options, table.shape[1], dtype)
        penalty = None if penalty is None else _penalty(penalty, table.shape, dtype)
        derives: Any = np.bool_(method == "penalized" and penalty is None)
        published = Published(n_components=g, n_starts=n_starts if params is None else 1, effort=effort)
        return Job(
            method=published,
            key=check.as_key(key),
            data=data,
            options=PublishedOptions(trims=trims, derives_penalty=derives, penalty=penalty, start_mask=mask, **shared),
        )

    estimates_freedom, mesh = isinstance(degrees_of_freedom, str) and degrees_of_freedom == "auto", automatic(mesh)
    freedom = None if estimates_freedom else check.optional("degrees_of_freedom", degrees_of_freedom, dtype)
    options = RefinedOptions(
        n_components=np.int32(g),
        shrinkage=check.number("shrinkage", 0 if shrinkage is None else shrinkage, dtype),
        budget_follows_errors=min_reliable is None,
        estimates_shrinkage=shrinkage is None,
        degrees_of_freedom=freedom,
        **shared,
    )
    n_starts = n_starts if params is None else 0
    axis = None if mesh is None else mesh.axis_names
    planned: Method
    if alpha is None:
        planned = Learned(
            slots=g,
            n_starts=n_starts,
            estimates_freedom=estimates_freedom,
            screened=is_worth_screening(table.shape, g, after_trials=True),
            axis=axis,
        )
    else:
        stages = schedule(n_starts)
        apart = tuple(s for s in stages if s.on_pilot and (len(table) > _LONGEST_IN_PLACE or mesh is not None))
        planned = Level(
            slots=g,
            n_starts=n_starts,
            stages=stages[len(apart) :],
            apart=apart,
            estimates_freedom=estimates_freedom,
            axis=axis,
        )
    return Job(method=planned, key=check.as_key(key), data=data, options=options, mesh=mesh)


def with_spare_slots(job: Job, slots: int) -> Job:
    """A refined job whose compiled code serves any number of components up to `slots`."""
    method: Any = job.method
    if isinstance(method, Learned):
        screened = is_worth_screening(job.data.x.shape, slots, after_trials=True)
        method = dataclasses.replace(method, screened=screened, has_spares=True)
    return job._replace(method=dataclasses.replace(method, slots=slots))
