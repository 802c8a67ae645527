"""Ways in which a surprising cell may be right after all. Each lowers its odds of being wrong."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cellgmm_jax.backend.reductions import add_up, count
from cellgmm_jax.core.types import Cells, Mask, Scalar

_ODDITIES = 2.0  # right cells far out in their own tail, for each wrong cell
_NEGLIGIBLE = 0.7  # spreads; an error much smaller is not worth a replacement
_MATERIAL = 1.35  # the errors that remain are that much denser
_NEIGHBOURS = 6
_AGREEMENT = 0.22, 0.15  # as a share of a cell's gap from its expectation: with other suspects in its row, and alone
_COMPANY = 0.3
_SHARED = 20.0  # what a shared suspect value is worth, in squared spreads of distance
_UNUSUAL_ROWS = 0.005
_LEAST_RATE = 0.01
_SUREST = 2.0  # log-odds that a row is unusual; it may yet hold an error


def oddity_density(gap: Cells, sd: Cells) -> Cells:
    """A t component widens all of a row's cells together. This t with 3 degrees of freedom is for one cell alone."""
    return _ODDITIES * 0.3676 / (sd * (1 + (gap / sd) ** 2 / 3) ** 2)


def company_density(z: Cells, reliable: Mask, gap: Cells, references: Float[Array, "2 references p"]) -> Cells:
    """Errors are scattered. If two rows like this one have much the same value, they are a small real group.

    With one suspect cell, rows are alike if their other cells are. With several, it is enough to share two of those.
    """
    given, cleaned = references.astype(jnp.float32)
    known, suspect, z = ~jnp.isnan(cleaned[:, 0]), ~reliable & ~jnp.isnan(z), z.astype(jnp.float32)
    several = count(suspect, 1)[:, None] > 1
    reach = jnp.maximum(jnp.where(several, *_AGREEMENT) * jnp.abs(gap), 0.05).astype(gap.dtype)
    replaced = jnp.abs(given - cleaned) > _NEGLIGIBLE
    # Minus a squared distance, as one product: kept cells against cleaned ones, and suspect against replaced ones.
    kept, odd = reliable.astype(z.dtype), jnp.where(suspect & several, 1 / reach**2, 0).astype(z.dtype) * _SHARED
    rows, cleaned, odd_values = jnp.nan_to_num(z), jnp.where(known[:, None], cleaned, 0), jnp.where(replaced, given, 0)
    ours = [2 * rows * kept, -kept, 2 * rows * odd, -odd, _SHARED * (odd > 0) - odd * rows**2]
    theirs = [cleaned, cleaned**2, odd_values, odd_values**2, replaced.astype(z.dtype)]
    nearness = jnp.concatenate(ours, 1) @ jnp.concatenate(theirs, 1).T
    others = given[lax.top_k(jnp.where(known, nearness, -jnp.inf), min(_NEIGHBOURS, len(known)))[1]]
    apart = jnp.abs(others - z[:, None])
    is_itself = count((apart > 1e-5) | (jnp.isnan(others) != jnp.isnan(z)[:, None]), 2) == 0
    agrees = (apart < reach[:, None]) & suspect[:, None]
    is_company = ~is_itself & (count(agrees, 2) > several)
    return jnp.where(count(agrees & is_company[..., None], 1) >= 2, _COMPANY / reach, 0)


def tempered(log_odds: Cells, gap: Cells, right_density: Cells, wrong_density: Cells) -> Cells:
    """With one more way of being right, and with errors too small to matter not counted."""
    against = jnp.logaddexp(-log_odds, jnp.log(right_density / wrong_density))
    return -against - jnp.log((1 + _NEGLIGIBLE**2 / (gap**2 + 1e-12)) / _MATERIAL)


def log_odds_unusual(flagged: Mask, observed: Mask, rate: Scalar) -> Float[Array, "n"]:
    """That a row is unusual as a whole, with any number of its cells as likely to stand out, against chance errors."""
    m, k = count(flagged, 1).astype(rate.dtype), count(observed, 1).astype(rate.dtype)
    index, rate = jnp.arange(flagged.shape[1], dtype=rate.dtype), jnp.maximum(rate, _LEAST_RATE)
    ways = add_up(jnp.where(index < m[:, None], jnp.log((k[:, None] - index) / (index + 1)), 0), 1)
    by_chance = ways + m * jnp.log(rate) + (k - m) * jnp.log1p(-rate)
    several: Bool[Array, "n"] = m >= jnp.clip(k, 2, 3)
    return jnp.where(several, jnp.minimum(jnp.log(_UNUSUAL_ROWS / jnp.maximum(k, 1)) - by_chance, _SUREST), -jnp.inf)


def unless(log_odds: Cells, log_odds_of_excuse: Array) -> Cells:
    """The log-odds that a cell is wrong and the excuse does not hold. An excuse that is likelier than not prevails."""
    return -jnp.logaddexp(jnp.logaddexp(-log_odds, log_odds_of_excuse), log_odds_of_excuse - log_odds)
