"""How a fitted mixture sets the cost of a flag in new rows, which are in units of each column's spread."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from cellgmm_jax.backend.reductions import add_up, count
from cellgmm_jax.core import errors, learned_errors
from cellgmm_jax.core.components import Components
from cellgmm_jax.core.evidence import neutral_charge
from cellgmm_jax.core.kernel import Conditional, posterior
from cellgmm_jax.core.search import screen, search_at_level, search_at_penalty
from cellgmm_jax.core.tiles import Rows, condition_rows
from cellgmm_jax.core.types import Cells, ErrorModel, Mask, Scalar, Table

_FIXED_LENIENCY = 1.25  # of a model without histograms, as in a version 2 file
_DOUBT = 1e-5  # with more chance than this of another component, a row has no home
_POOR_FIT = 0.3  # nor with this share of its cells flagged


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
        return Priced(reliable, penalty, penalty)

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
        if screened:
            reliable, homes = _search_at_home(table, components, threshold)
            return Priced(reliable, threshold, penalty, homes)
        return Priced(search_at_penalty(table, components, threshold), threshold, penalty)

    def common_charge(self, table: Table) -> tuple[Cells, Scalar]:
        return self._costs(table), -errors.log_share_right(self.model.rates)


Rule = LevelRule | ErrorRule


def _search_at_home(table: Table, components: Components, penalty: Cells) -> tuple[Mask, Int[Array, "n"]]:
    """Search each row under the component that a cheap screen picks, and under all of them if that proves doubtful."""

    def confirm(components: Components, rows: Rows, conditional: Conditional) -> tuple[Array, None]:
        shares = posterior(conditional)[0]
        home = add_up((shares > 1 - _DOUBT) * jnp.arange(1, len(shares) + 1, dtype=jnp.int32)[:, None], 0) - 1
        fits = count(rows.observed & ~rows.reliable, 0) <= _POOR_FIT * count(rows.observed, 0)
        return jnp.where(fits, home, -1), None

    def one_round(_: int, state: tuple[Mask, Array, Array, Array]) -> tuple[Mask, Array, Array, Array]:
        reliable, homes, tried, waiting = state
        rows = table.replace(present=waiting)
        found = search_at_penalty(rows.replace(homes=tried), components, penalty)
        reliable = jnp.where(waiting[:, None], found, reliable)
        homes = condition_rows(confirm, components, rows, reliable, outputs=homes)[0]
        return reliable, homes, jnp.full_like(tried, -1), waiting & (tried >= 0) & (homes != tried)

    guess = screen(table, components, penalty)
    reliable, homes, _, _ = lax.fori_loop(0, 2, one_round, (table.observed, guess, guess, table.present))
    return reliable, homes
