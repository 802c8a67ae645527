"""The values that pass between the parts of a fit, and the result it returns."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.core.reductions import count

LOG_2PI = math.log(2 * math.pi)

Scalar = Float[Array, ""]
Cells = Float[Array, "n p"]
Mask = Bool[Array, "n p"]
Columns = Float[Array, "p"]
Memberships = Float[Array, "n G"]
Matrices = Float[Array, "G p p"]

Axis = tuple[str, ...] | None  # the mesh axes that the rows are spread over

Arguments = ParamSpec("Arguments")
T = TypeVar("T")


class Status(enum.IntEnum):
    """How a fit ended. Only the first two leave usable estimates."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    EMPTY_COMPONENT = 2
    NON_FINITE = 3
    INVALID_INPUT = 4


class Params(NamedTuple):
    """A Gaussian mixture. A single Gaussian has one component."""

    weights: Float[Array, "G"]
    means: Float[Array, "G p"]
    covariances: Matrices


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fit:
    """The result of a fit, in the data's own units. `docs/reference.md` describes each field."""

    params: Params
    reliable: Mask
    responsibilities: Memberships
    labels: Int[Array, "n"]
    imputed: Cells
    residuals: Cells
    predictions: Cells
    conditional_sd: Cells
    penalty: Cells
    shrinkage: Scalar
    objective: Scalar
    history: Float[Array, "history"]
    n_iter: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == Status.CONVERGED


ROW_FIELDS = (
    "reliable",
    "responsibilities",
    "labels",
    "imputed",
    "residuals",
    "predictions",
    "conditional_sd",
    "penalty",
)


def map_rows(function: Callable[[Any], Any], fit: Fit) -> Fit:
    """Apply `function` to the fields that have an entry for each row."""
    return dataclasses.replace(fit, **{name: function(getattr(fit, name)) for name in ROW_FIELDS})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """Data in working units. NaN is missing, and an empty row counts for nothing, so it serves as padding."""

    x: Cells
    present: Bool[Array, "n"]  # the rows that take part
    quota: Int[Array, "p"]  # the fewest cells a column must keep, over all devices
    axis: Axis = dataclasses.field(default=None, metadata={"static": True})

    @property
    def observed(self) -> Mask:
        return ~jnp.isnan(self.x) & self.present[:, None]

    def total(self, local: T) -> T:
        return sum_over_devices(local, self.axis)

    def count(self, mask: Bool[Array, "n *rest"]) -> Int[Array, "*rest"]:
        return self.total(count(mask, 0))


def unbudgeted(x: Cells, axis: Axis = None) -> Table:
    """A table in which any number of cells may be flagged."""
    return Table(x, ~jnp.isnan(x).all(1), jnp.zeros(x.shape[1], jnp.int32), axis)


def sum_over_devices(local: T, axis: Axis) -> T:
    return local if axis is None else lax.psum(local, axis)


def choose(condition: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def member(stacked: T, index: Any) -> T:
    """One member of a pytree with a leading axis."""
    return jax.tree.map(lambda leaf: leaf[index], stacked)


def full_precision(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Trace `function` with exact products; a GPU would otherwise round them to TF32."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped
