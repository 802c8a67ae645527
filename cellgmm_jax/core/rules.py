"""How a fitted mixture sets the cost of a flag in new rows, which are in units of each column's spread."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from cellgmm_jax.core import errors, learned_errors
from cellgmm_jax.core.components import Components
from cellgmm_jax.core.evidence import neutral_charge
from cellgmm_jax.core.search import search_at_level, search_rows
from cellgmm_jax.core.types import Cells, ErrorModel, Mask, Scalar, Table

_FIXED_LENIENCY = 1.25  # of a model without histograms, as in a version 2 file


class Priced(NamedTuple):
    """Each row's best mask, found afresh, and what its flags cost."""

    reliable: Mask
    threshold: Cells  # the surprise beyond which a cell is flagged
    penalty: Cells  # the cost of its flag
    homes: Int[Array, "n"] | None = None


class LevelRule(NamedTuple):
    """Equation 12 of Zaccaria et al.: flag about a share `alpha` of the clean cells."""

    alpha: Scalar

    def price(self, table: Table, components: Components, screened: bool) -> Priced:
        reliable, penalty = search_at_level(table, components, self.alpha)
        return Priced(reliable=reliable, threshold=penalty, penalty=penalty)

    def common_charge(self, table: Table) -> tuple[Cells, Scalar]:
        """What a flagged cell and any cell add to a log-likelihood that every fit shares, both as costs."""
        return neutral_charge(jnp.ones_like(table.x), self.alpha), jnp.zeros_like(self.alpha)


class ErrorRule(NamedTuple):
    """The likelihood of errors: flag a cell by its probability of being wrong."""

    model: ErrorModel

    def _costs(self, table: Table) -> Cells:
        if self.model.heights is None:
            return errors.flag_cost(errors.densities(self.model.profile, table.x), self.model.rates)
        return learned_errors.cell_costs(self.model, table.x).astype(table.x.dtype)

    def price(self, table: Table, components: Components, screened: bool) -> Priced:
        penalty = self._costs(table)
        leniency = _FIXED_LENIENCY if self.model.heights is None else learned_errors.leniency(components, penalty)
        threshold = penalty - leniency
        reliable, homes = search_rows(table, components, threshold, screened)
        return Priced(reliable=reliable, threshold=threshold, penalty=penalty, homes=homes if screened else None)

    def common_charge(self, table: Table) -> tuple[Cells, Scalar]:
        return self._costs(table), -errors.log_share_right(self.model.rates)


Rule = LevelRule | ErrorRule
