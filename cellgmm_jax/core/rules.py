"""The two ways in which the refined method sets the cost of a flag. Each is fixed for the length of a stage."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from cellgmm_jax.backend.reductions import add_up, count
from cellgmm_jax.core import errors
from cellgmm_jax.core.components import Components
from cellgmm_jax.core.errors import Densities, Profile, Rates
from cellgmm_jax.core.evidence import neutral_charge
from cellgmm_jax.core.kernel import Conditional, posterior
from cellgmm_jax.core.search import screen, search_at_level, search_at_penalty
from cellgmm_jax.core.tiles import Rows, condition_rows
from cellgmm_jax.core.types import Cells, Columns, Mask, Scalar, Table

# Taken from the cost of a flag in a fit's last stage. A wrong cell that is kept bends the estimates, whereas a good
# one that is left out costs only a little precision. Rates are set without it, or the estimated rates would climb.
LENIENCY = 1.25
FIRST_RATES = 0.01, 0.04
_RATE_STEPS = 8
_MOST_MISPLACED = 0.2
_DOUBT = 1e-5  # with more chance than this of another component, a row has no home
_POOR_FIT = 0.3  # nor with this share of its cells flagged


class Priced(NamedTuple):
    """Each row's best mask, found afresh, and what its flags cost."""

    reliable: Mask
    penalty: Cells
    homes: Int[Array, "n"] | None = None


class LevelRule(NamedTuple):
    """Equation 12 of Zaccaria et al.: flag about a share `alpha` of the clean cells."""

    alpha: Scalar
    spread: Columns  # of each column, for the one charge under which different fits are compared

    def price(
        self,
        table: Table,
        components: Components,
        rates: Rates,
        screened: bool = False,
        discount: Array | float = LENIENCY,
    ) -> Priced:
        return Priced(*search_at_level(table, components, self.alpha))

    def revise(self, table: Table, surprise: Cells, rates: Rates) -> Rates:
        return rates

    def common_charge(self, table: Table, penalty: Cells, rates: Rates) -> tuple[Cells, Scalar]:
        """What a flagged cell and any cell add to a log-likelihood that every fit shares, both as costs."""
        return jnp.broadcast_to(neutral_charge(self.spread, self.alpha), penalty.shape), jnp.zeros_like(self.alpha)


class ErrorRule(NamedTuple):
    """The likelihood of `errors`: flag a cell that is more probably wrong than right."""

    profile: Profile
    spread: Columns  # of each column, which `profile` takes as its unit

    def _densities(self, table: Table) -> Densities:
        found = errors.densities(self.profile, table.x / self.spread)
        return Densities(*(each / self.spread.astype(each.dtype) for each in found))

    def price(
        self,
        table: Table,
        components: Components,
        rates: Rates,
        screened: bool = False,
        discount: Array | float = LENIENCY,
    ) -> Priced:
        penalty = errors.flag_cost(self._densities(table), rates) - jnp.asarray(discount, rates.dtype)
        if screened:
            return _search_at_home(table, components, penalty)
        return Priced(search_at_penalty(table, components, penalty), penalty)

    def revise(self, table: Table, surprise: Cells, rates: Rates) -> Rates:
        return errors.revised_rates(table, self._densities(table), surprise, rates, _RATE_STEPS, _MOST_MISPLACED)

    def common_charge(self, table: Table, penalty: Cells, rates: Rates) -> tuple[Cells, Scalar]:
        return errors.flag_cost(self._densities(table), rates), -errors.log_share_right(rates)


Rule = LevelRule | ErrorRule


def _search_at_home(table: Table, components: Components, penalty: Cells) -> Priced:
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
    return Priced(reliable, penalty, homes)
