"""The simulation scenarios of Zaccaria et al.: 1 to 3 from their section 3, and 4 to 6 from the supplement."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.trees import is_traced
from cellgmm_jax.core.types import Params
from cellgmm_jax.engine import options as check
from cellgmm_jax.simulate.correlations import autoregressive
from cellgmm_jax.simulate.outliers import contaminate
from cellgmm_jax.simulate.samples import Sample, draw, random_key, remove

# Scenario 1's means are the authors'. The paper does not print the others: Scenario 2's have its overlap
# (0.059), and Scenario 3's follow its recipe.
# fmt: off
_MEANS = {
    1: (
        (0, 0, 0, 0, 0),
        (3, 2.7528, 5.2341, 2.02, 6.8956),
    ),
    2: (
        (0, 0, 0, 0, 0),
        (2.8255, 2.2133, 2.459, 2.0872, 2.8701),
    ),
    3: (
        (0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0),
        (3, 2.7528, 6.8956, 0.319, 7.1669, 5.8239, 8.896, 7.0633,
         2.5306, 8.0745, 0.5826, 7.8059, 4.314, 8.0083, 2.9098),
        (4, 5.2341, 2.6188, 4.4421, 7.4398, 1.8713, 7.4777, 1.0069,
         9.0206, 1.7034, 5.8592, 2.1997, 4.0084, 3.3611, 4.9521),
        (5, 2.02, 7.6352, 2.8524, 2.1413, 6.3529, 3.69, 4.6244,
         2.4357, 1.3874, 5.3976, 4.0349, 0.2522, 5.2257, 5.7029),
    ),
}
# fmt: on


def scenario_params(number: int) -> tuple[Params, int]:
    """A scenario's mixture and its number of rows. Scenarios 4 to 6 rotate half the covariances of 1 to 3."""
    means = jnp.array(_MEANS[(number - 1) % 3 + 1], float)
    g, p = means.shape
    covariances = jnp.tile(autoregressive(p, 0.9), (g, 1, 1))
    if number > 3:
        # The supplement does not give its rotation. This one is fixed, and the same in either precision.
        rotation = jnp.linalg.qr(jax.random.normal(jax.random.key(0), (p, p), jnp.float32).astype(means.dtype))[0]
        covariances = covariances.at[g // 2 :].set(rotation @ covariances[0] @ rotation.T)
    weights, n = ((0.3, 0.7), 200) if g == 2 else ((0.2, 0.2, 0.3, 0.3), 400)
    return Params(jnp.array(weights, float), means, covariances), n


@with_standard_settings
def scenario(
    key: PRNGKeyArray,
    number: int,
    contamination: float | Array = 0.1,
    *,
    n_rows: int | None = None,
    extreme: bool = False,
    missing: float | Array | None = None,
) -> Sample:
    """Draw one sample of a scenario, in JAX's default float.

    Args:
        key: A JAX random key.
        number: 1 (200 x 5, two separate clusters), 2 (two that overlap) or 3 (400 x 15, four clusters); 4 to 6
            are the same with rotated covariances and missing cells.
        contamination: The share of cells replaced by values from [-10, 10] that put their row outside every
            component's 99% ellipsoid.
        n_rows: In place of the scenario's own number of rows.
        extreme: Draw from [-100, 100] instead, with no condition.
        missing: The share of cells removed; by default 0, and 0.05 in Scenarios 4 to 6.
    """
    number = check.whole_number("number", number, 6)
    missing = 0.05 * (number > 3) if missing is None else missing
    if not is_traced(contamination + missing) and not (
        min(contamination, missing) >= 0 and contamination + missing <= 1
    ):
        raise ValueError(
            f"contamination and missing are shares of the cells, such as 0.1; got {contamination} and {missing}."
        )
    n_rows = None if n_rows is None else check.whole_number("n_rows", n_rows)
    return _scenario(random_key(key), number, n_rows, extreme, contamination, missing)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
@with_standard_settings
def _scenario(
    key: PRNGKeyArray, number: int, n_rows: int | None, extreme: bool, share: ArrayLike, missing: ArrayLike
) -> Sample:
    (params, n), keys, reach = scenario_params(number), jax.random.split(key, 3), 100 if extreme else 10
    sample = draw(keys[0], params, n_rows or n)
    sample = contaminate(keys[1], sample, share, low=-reach, high=reach, redraw=not extreme)
    return remove(keys[2], sample, missing)
