"""A first mixture and mask."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from cellgmm_jax.backend.compiling import compiled
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.core.components import prepare
from cellgmm_jax.core.search import search_at_level
from cellgmm_jax.core.types import Cells, Data, Mask, Params
from cellgmm_jax.engine import options as check
from cellgmm_jax.engine.method import Problem
from cellgmm_jax.engine.problem import within_reach
from cellgmm_jax.methods import refined
from cellgmm_jax.methods.cellgmm import PUBLISHED_ALPHA, fit_cellgmm, plan_cellgmm
from cellgmm_jax.methods.level import robust_start
from cellgmm_jax.methods.published import Published, PublishedOptions

_N_STARTS = 3


def _in_data_units(problem: Problem, params: Params, reliable: Mask) -> tuple[Params, Mask]:
    """NaN for a table that a fit would give the status of invalid input."""
    params = jax.tree.map(lambda a: jnp.where(problem.valid, a, jnp.nan), problem.units.to_data(params))
    return params, reliable & within_reach(problem.table, problem.units)


@compiled(n_static=1)
def _robust(g: int, key: Any, x: Cells, options: refined.RefinedOptions) -> tuple[Params, Mask]:
    problem = refined.pose_robustly(Data(x), options, None)
    params = robust_start(check.typed_key(key), problem.table.x, g, _N_STARTS)
    reliable = search_at_level(problem.table, prepare(params), jnp.asarray(options.alpha))[0]
    return _in_data_units(problem, params, reliable)


@compiled(n_static=1)
def _published(method: Published, key: Any, x: Cells, options: PublishedOptions) -> tuple[Params, Mask]:
    problem = method.begin(check.typed_key(key), Data(x), options)
    return _in_data_units(problem, method.find_start(problem, jnp.int32(0)), problem.setup.mask)


@with_standard_settings
def initial(
    key: PRNGKeyArray, x: Float[ArrayLike, "n p"], n_components: int, kind: str = "robust"
) -> tuple[Params, Mask]:
    """A mixture and a mask of reliable cells to begin from. It passes no derivative.

    The mixture is NaN if a column is constant or empty, or too few rows hold a value.

    Args:
        kind: `"robust"` is the start that RobGMM takes here: the best of three k-medians starts, after a few iterations
            of equation 9 at alpha = 0.01, and each row's best mask under it. `"published"` is the cellGMM paper's,
            from many small TCLUSTs (Algorithms 1 and 2 of its supplement), which is slower and less often right.
    """
    is_robust = check.one_of("kind", kind, ("robust", "published")) == "robust"
    options: dict[str, Any] = (fit_cellgmm.__kwdefaults__ or {}) | {"alpha": PUBLISHED_ALPHA, "n_init": 1}
    job = plan_cellgmm(key, x, n_components, method="refined" if is_robust else "unpenalized", start=None, **options)
    table = lax.stop_gradient(job.data.x)
    return (
        _robust(int(n_components), job.key, table, job.options)
        if is_robust
        else _published(job.method, job.key, table, job.options)
    )
