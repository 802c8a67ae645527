"""Numbers and codes that name a thing, and measure nothing."""

import re
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from cellgmm_jax.tables.dates import Numbers, are_whole_and_unrounded

_NAME = re.compile(
    r"(?i:(^|[\s_.-])(id|index|key|no|nr|code|serial|zip|zipcode|postcode|phone|rownames)\.?$|^id[\s_.-]|^#$|^row$)"
    r"|[a-z](Id|ID)$"
)
# These name amounts too, so the numbers must also be of one length.
_NAME_OF_CODE = re.compile(
    r"(?i)(account|acct|card|customer|invoice|order|patient|policy|reference|(^|[\W_])(ref|tel|ean|upc|sku|ssn|plz|pin|num)"
    r"|number|nummer|barcode|isbn|phone|mobile|fax|postal|fips|#)\.?$"
)
_CODE = re.compile(r"(?:[^\W\d]{1,6}[ _#-]?\d{3,}|0\d{2,}|\d{5,}|\+\d[\d ]{7,})[\w-]*")
_FEWEST = 20
_NEARLY_ALL = 0.95


def is_named_like_identifier(name: Hashable) -> bool:
    return isinstance(name, str) and bool(_NAME.search(name))


def are_consecutive(values: Numbers) -> bool:
    """Row numbers, perhaps shuffled or with a few deleted."""
    steps = np.diff(np.sort(values))
    return bool(len(steps) and steps.min() > 0 and np.mean(steps == 1) >= 0.8)


def common_length(values: Numbers) -> int:
    """The digits that nearly all have, if they are whole numbers that were not rounded; else 0."""
    if not are_whole_and_unrounded(values) or values.min() <= 0:
        return 0
    lengths = np.bincount(np.log10(values).astype(int) + 1)
    return int(lengths.argmax()) if lengths.max() > _NEARLY_ALL * len(values) else 0


def are_identifiers(name: Hashable, values: Numbers) -> bool:
    """By themselves. `values` are all of the column's."""
    if (values[:_FEWEST] % 1).any() or (values % 1).any():  # the first few mostly settle it
        return False
    is_code = isinstance(name, str) and _NAME_OF_CODE.search(name) and common_length(values) >= 4
    return bool(is_code) or is_named_like_identifier(name) or are_consecutive(values)


def are_written_codes(levels: Sequence[Hashable]) -> bool:
    """Such as P001 and 00123."""
    return bool(len(levels)) and all(_CODE.fullmatch(str(level).strip()) for level in levels[:200])


def are_unrelated(values: np.ndarray, others: Iterable[np.ndarray]) -> bool:
    """To each of the other columns, by ranks. All may hold NaN."""
    for other in others:
        known = np.isfinite(values) & np.isfinite(other)
        if known.sum() >= _FEWEST and np.ptp(other[known]):
            ranks = (np.searchsorted(np.sort(each[known]), each[known]) for each in (values, other))
            if np.ptp(values[known]) and abs(np.corrcoef(*ranks)[0, 1]) > max(0.3, 3 / np.sqrt(known.sum())):
                return False
    return bool(np.isfinite(values).sum() >= _FEWEST)
