"""Spoil some of a sample's cells: the three papers' kinds of outlier, and three more."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray
from scipy.special import chdtri

from cellgmm_jax.backend.lapack import eigh
from cellgmm_jax.backend.reductions import diagonals
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.trees import is_traced
from cellgmm_jax.core.arguments import as_float, default_float, fitting
from cellgmm_jax.core.components import invert
from cellgmm_jax.core.types import Cells, Mask, Params, Scalar
from cellgmm_jax.engine import options as check
from cellgmm_jax.simulate.samples import Sample, as_sample, pick, random_key, untouched

_MOST_REDRAWS = 200
_ROWS_AT_ONCE = 1024  # each holds a covariance
# The options that each kind takes, with their defaults.
_KINDS: dict[str, dict[str, Any]] = {
    "uniform": {"low": -10, "high": 10, "redraw": True, "by_column": False},
    "shift": {"low": -20, "high": 20, "redraw": True, "by_column": False},
    "structural": {"gamma": 5, "axis": "narrowest", "by_column": True},
    "constant": {"value": None, "by_column": False},
    "wild": {"low": 6, "high": 20, "by_column": False},
    "rows": {"low": -10, "high": 10, "redraw": True},
}
_SWITCHES = {"redraw": (True, False), "by_column": (True, False), "axis": ("narrowest", "widest")}


def _within_a_component(params: Params, x: Cells) -> Bool[Array, "n"]:
    def distances(component: tuple[Array, Array]) -> Array:
        centred = x - component[0]
        return ((centred @ component[1]) * centred).sum(1)

    return lax.map(distances, (params.means, invert(params.covariances)[0])).min(0) <= chdtri(x.shape[1], 0.01)


def _redrawn(key: PRNGKeyArray, sample: Sample, cells: Mask, values: Callable[[Array], Cells], redraw: bool) -> Cells:
    """A row is judged with its other cells clean, so that earlier outliers and gaps do not count."""

    def spoil(state: tuple[Array, Cells, Array]) -> tuple[Array, Cells, Array]:
        turn, x, rows = state
        x = jnp.where(cells & rows[:, None], values(jax.random.fold_in(key, turn)), x)
        return turn + 1, x, rows & (_within_a_component(sample.params, x) if redraw else False)

    first = jnp.int32(0), sample.clean, cells.any(1)
    return lax.while_loop(lambda state: state[2].any() & (state[0] < _MOST_REDRAWS), spoil, first)[1]


def _structural(sample: Sample, cells: Mask, gamma: Scalar, widest: bool) -> Cells:
    """mu_K + gamma sqrt(k lambda) u, for an eigenvalue lambda and its vector u of the block of the k chosen cells K."""

    def one_row(row: tuple[Array, Int[Array, ""]]) -> Array:
        chosen, label = row
        covariance, index = sample.params.covariances[label], -1 if widest else 0
        filler = (0 if widest else 2 * jnp.trace(covariance)) * jnp.eye(len(chosen), dtype=covariance.dtype)
        values, vectors = eigh(jnp.where(chosen[:, None] & chosen, covariance, filler))
        # An eigenvector's sign is arbitrary, so its first entry sets it. cellGMM's formula has a minus.
        leading = vectors[jnp.argmax(chosen & (vectors[:, index] != 0)), index]
        axis = vectors[:, index] * jnp.sign(leading) * (-1 if widest else 1)
        return sample.params.means[label] + gamma * jnp.sqrt(chosen.sum() * values[index]) * axis

    return lax.map(one_row, (cells, sample.labels), batch_size=_ROWS_AT_ONCE)


def _chosen(key: PRNGKeyArray, eligible: Mask, share: Scalar, whole_rows: bool, by_column: bool) -> Mask:
    n, p = eligible.shape
    if whole_rows:
        return eligible & pick(key, eligible.any(1), share * n)[:, None]
    if by_column:
        return jax.vmap(pick, (0, 1, None), 1)(jax.random.split(key, p), eligible, share * n)
    return pick(key, eligible, share * n * p)


@functools.partial(jax.jit, static_argnums=(0, 1))
@with_standard_settings
def _contaminate(
    kind: str, switches: tuple, key: PRNGKeyArray, sample: Sample, share: Scalar, numbers: dict[str, Array]
) -> Sample:
    options: dict[str, Any] = dict(switches) | numbers
    x, clean, labels, outlying, params = sample
    for_cells, for_values = (key, key) if kind == "structural" else jax.random.split(key)
    eligible = untouched(sample)
    if "component" in options:
        eligible &= (labels == options["component"])[:, None]
    cells = _chosen(for_cells, eligible, share, kind == "rows", options.get("by_column", False))

    def uniform(key: PRNGKeyArray) -> Cells:
        return jax.random.uniform(key, x.shape, x.dtype, options["low"], options["high"])

    if kind == "structural":
        spoilt = _structural(sample, cells, options["gamma"], options["axis"] == "widest")
    elif kind == "constant":
        spoilt = options["value"] if "value" in options else jnp.nanmean(clean, 0)
    elif kind == "wild":
        for_sizes, for_signs = jax.random.split(for_values)
        signs = jax.random.rademacher(for_signs, x.shape, x.dtype)
        spoilt = clean + signs * uniform(for_sizes) * jnp.sqrt(diagonals(params.covariances))[labels]
    else:
        values = (lambda key: uniform(key) + clean) if kind == "shift" else uniform
        spoilt = _redrawn(for_values, sample, cells, values, options["redraw"])
    return sample._replace(x=jnp.where(cells, spoilt, x), outlying=outlying | cells)


def _numbers(options: dict[str, Any], sample: Sample) -> dict[str, Any]:
    numbers, shape, dtype = {}, sample.x.shape, sample.x.dtype
    for name, value in options.items():
        if name not in _SWITCHES and value is not None:
            numbers[name] = as_float(fitting(name, value, () if name == "gamma" else shape), dtype)
            if name != "value" and not is_traced(numbers[name]) and not np.isfinite(numbers[name]).all():
                raise ValueError(f"{name} must be finite; got {value!r}.")
    ends = [numbers[name] for name in ("low", "high") if name in numbers]
    if ends and not any(map(is_traced, ends)) and np.greater(*ends).any():
        raise ValueError(f"low must not exceed high; got {options['low']!r} and {options['high']!r}.")
    return numbers


@with_standard_settings
def contaminate(
    key: PRNGKeyArray,
    sample: Sample,
    share: ArrayLike,
    kind: str = "uniform",
    *,
    low: ArrayLike | None = None,
    high: ArrayLike | None = None,
    redraw: bool | None = None,
    gamma: ArrayLike | None = None,
    axis: str | None = None,
    value: ArrayLike | None = None,
    by_column: bool | None = None,
    component: int | None = None,
) -> Sample:
    """Spoil that share of all the cells, at random among those that are not outlying or missing already.

    The kinds, with their options' defaults:

        "uniform"      a value from [low=-10, high=10], as in cellGMM's section 3 and RobGMM's section 5.1
        "shift"        the clean value plus one from [low=-20, high=20], as in RobGMM's appendix B.2
        "structural"   a row's k chosen cells go to Mahalanobis distance gamma sqrt(k) from their component's mean,
                       with gamma=5. They lie along the axis="narrowest" of their own covariance, as in cellMCD's
                       section 6, or the "widest", as in section 2.4 of cellGMM's supplement.
        "constant"     `value`, or else the column's mean, like a stuck sensor or the pixels of cellGMM's section 4.2
        "wild"         the clean value, moved either way by low=6 to high=20 of its component's standard deviations
        "rows"         as "uniform", in every cell of that share of the rows; their labels stay

    Args:
        low, high, value: A number, or one for each column or cell.
        redraw: For "uniform", "shift" and "rows", and on by default: draw a row's values again until it lies outside
            every component's 99% ellipsoid, at most 200 times.
        by_column: Spoil that share of each column. It is the default for "structural" alone.
        component: Choose only among this component's rows, as far as they suffice. The share is still of all rows.
    """
    defaults, sample = _KINDS[check.one_of("kind", kind, tuple(_KINDS))], as_sample(sample)
    given = {"low": low, "high": high, "redraw": redraw, "gamma": gamma, "axis": axis, "value": value}
    given = {name: each for name, each in (given | {"by_column": by_column}).items() if each is not None}
    if unused := [name for name in given if name not in defaults]:
        raise ValueError(f"{unused[0]} does not apply to kind={kind!r}, which takes {', '.join(defaults)}.")
    options = defaults | given
    switches = tuple((k, check.one_of(k, options[k], choices)) for k, choices in _SWITCHES.items() if k in options)
    numbers, g = _numbers(options, sample), len(sample.params.weights)
    if component is not None:
        numbers["component"] = fitting("component", component, ())
        if not is_traced(component) and component not in range(g):
            raise ValueError(f"component must be from 0 to {g - 1}; got {component!r}.")
    return _contaminate(kind, switches, random_key(key), sample, check.number("share", share, default_float()), numbers)
