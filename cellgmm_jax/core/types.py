"""The values that pass between the parts of a fit, and the result it returns."""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cellgmm_jax.backend.reductions import add_up, count
from cellgmm_jax.backend.sharding import Axis, sum_over_devices
from cellgmm_jax.backend.trees import T

LOG_2PI = math.log(2 * math.pi)

Scalar = Float[Array, ""]
Cells = Float[Array, "n p"]
Mask = Bool[Array, "n p"]
Columns = Float[Array, "p"]
Responsibilities = Float[Array, "n G"]
Matrices = Float[Array, "G p p"]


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


class ErrorModel(NamedTuple):
    """What a fit under the likelihood of errors needs, beside its parameters, to judge new rows."""

    rates: Float[Array, "kinds"]
    profile: Float[Array, "p knots"]
    # Of the learned histograms, which a model from a version 2 file lacks:
    widths: Float[Array, "3 p"] | None = None
    heights: Float[Array, "p bins"] | None = None  # as shares of the suspicion


class ByRows:
    """A result, some of whose fields have an entry for each row."""

    ROW_FIELDS: ClassVar[tuple[str, ...]]
    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]

    def map_rows(self, function: Callable[[Any], Any]) -> Self:
        changes = {name: jax.tree.map(function, getattr(self, name)) for name in self.ROW_FIELDS}
        return dataclasses.replace(self, **changes)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fit(ByRows):
    """The result of a fit, in the data's own units. `docs/reference.md` describes each field."""

    ROW_FIELDS = (
        *("reliable", "responsibilities", "labels", "imputed", "residuals"),
        *("predictions", "conditional_sd", "penalty", "probability"),
    )

    params: Params
    reliable: Mask
    responsibilities: Responsibilities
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
    error_rate: Scalar | None = None
    probability: Cells | None = None
    degrees_of_freedom: Scalar | None = None
    error_model: ErrorModel | None = None  # for the estimators, which judge new rows by it

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == Status.CONVERGED.value


class Data(NamedTuple):
    """All that the user gives for each row."""

    x: Cells
    weights: Float[Array, "n"] | None = None  # how many times the row counts
    labels: Int[Array, "n"] | None = None  # its known component, or -1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """Data in working units. NaN is missing, and an empty row counts for nothing, so it serves as padding."""

    x: Cells
    present: Bool[Array, "n"]  # the rows that take part
    min_kept: Int[Array, "p"]  # the fewest cells a column must keep, over all devices
    axis: Axis = dataclasses.field(default=None, metadata={"static": True})
    weights: Float[Array, "n"] | None = None
    labels: Int[Array, "n"] | None = None
    homes: Int[Array, "n"] | None = None  # the only component that a row need be tried under, or -1

    @property
    def observed(self) -> Mask:
        return ~jnp.isnan(self.x) & self.present[:, None]

    @property
    def row_weights(self) -> Float[Array, "n"]:
        """0 for a row that takes no part."""
        return jnp.where(self.present, 1 if self.weights is None else self.weights, 0).astype(self.x.dtype)

    def replace(self, **changes: Any) -> "Table":
        return dataclasses.replace(self, **changes)

    def total(self, local: T) -> T:
        return sum_over_devices(local, self.axis)

    def sum(self, values: Float[Array, "n *rest"]) -> Float[Array, "*rest"]:
        """Over the rows of every device, each as often as its weight."""
        weighted = values if self.weights is None else (values.T * self.weights).T
        return self.total(add_up(weighted, 0))

    def count(self, mask: Bool[Array, "n *rest"]) -> Array:
        return self.total(count(mask, 0)) if self.weights is None else self.sum(mask.astype(self.weights.dtype))


def unbudgeted(x: Cells, axis: Axis = None, weights: Array | None = None, labels: Array | None = None) -> Table:
    """A table in which any number of cells may be flagged."""
    present = ~jnp.isnan(x).all(1)
    return Table(
        x=x, present=present, min_kept=jnp.zeros(x.shape[1], jnp.int32), axis=axis, weights=weights, labels=labels
    )
