"""Dates and times, however they are written."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float

Numbers = Float[np.ndarray, "n"]  # some finite values of a column

# In English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTH = (
    r"(?:jan(?:uary?|uari|vier|v|eiro)?|jän(?:ner)?|ene(?:ro)?|gen(?:naio)?|feb(?:ruary?|ruari|rero|braio)?"
    r"|f[ée]v(?:rier|r|ereiro)?|mar(?:ch|s|zo|ço)?|m[äa]rz|mär|mrz|maart|mrt|apr(?:ile?)?|avr(?:il)?|abr(?:il)?"
    r"|ma[yi]o?|mag(?:gio)?|mei|jun(?:e|io?|ho)?|juin|giu(?:gno)?|jul(?:y|io?|ho)?|juil(?:let)?|lug(?:lio)?"
    r"|aug(?:ust(?:us)?)?|ao[ûu]t|ago(?:sto)?|sep(?:t(?:i?embre|ember)?)?|set(?:tembre|embro)?"
    r"|o[ck]t(?:ober|[ou]bre)?|ott(?:obre)?|out(?:ubro)?|nov(?:ember|i?embr[eo])?"
    r"|d[eé][cz](?:ember|embr[eo])?|dic(?:i?embre)?)\.?"
)
_YEAR, _DAY, _GAP = r"(?:1[5-9]|2[01])\d\d", r"[0-3]?\d(?:st|nd|rd|th|er)?", r"(?:[\s,./'-]|\b(?:of|de)\b)*"
_TIME = r"\d\d?(?::\d\d){1,2}(?:[.,]\d+)?\s*(?:[ap]\.?m\.?)?\s*(?:z|[a-z]{3,4}|[+-]\d\d:?\d\d)?|\d\d?\s*[ap]m"
_PERIOD = r"(?:[qhmw]|kw|wk|week |quarter )\d\d?"
_DATE = re.compile(
    rf"""(?:[^\W\d]{{2,14}}\.?,?\s+)?(?:
    \d{{4}}-\d\d(?:-\d\d)?(?:/\d{{4}}-\d\d-\d\d)? | \d{{1,4}}(?P<mark>[/.-])\s?\d\d?(?P=mark)\s?\d{{1,4}}\.?
    | \d\d?[/-]{_YEAR} | {_YEAR}[/-]\d\d? | \d{{8}}T\d{{4,6}}z? | \d{{4}}[年년]\s?\d\d?[月월](?:\s?\d\d?[日일])?
    | (?:{_DAY}|{_YEAR}){_GAP}{_MONTH}(?:{_GAP}\d{{1,4}})? | {_MONTH}{_GAP}(?:{_DAY}{_GAP})?(?:\d\d|\d{{4}}|{_DAY})
    | (?:fy\s?)?{_YEAR}[\s:-]*{_PERIOD.replace(" ", "[ ]")} | {_PERIOD.replace(" ", "[ ]")}[\s/'-]+(?:{_YEAR}|\d\d)
    | -?\d+\s days?,?\s\+?\d+:\d\d:\d\d.* | {_TIME}
    )(?:(?:T|,?\s+(?:at\s)?)(?:{_TIME}).*)?""",
    re.VERBOSE | re.IGNORECASE,
)
_PART_OF_DATE = re.compile(
    rf"{_MONTH}|(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|[0-3]\d/[0-3]\d", re.IGNORECASE
)
_NAME_OF_DATE = re.compile(
    r"(?i:(^|[\W_])(date|dob|born|timestamp)s?($|[\W_\d])|datum|(birth|start|end)date)|[a-z]Date"
)
_NAME_OF_MOMENT = re.compile(
    r"(?i)date|datum|stamp|(^|[\W_])(day|time|when|dob|born|created|updated|ts|epoch)($|[\W_])|_at$"
)
_NAME_OF_TIME = re.compile(
    r"(?i)date|datum|time|(^|[\W_])(year|yr|jahr|quarter|month|mon|week|w?day|hour|period|wave|visit|session|round)s?($|[\W_\d])"
)
_NAME_OF_EVENT = re.compile(r"(?i)(\w\wed|[\W_]on|start|end|due|since|until|expiry|birth|deadline)$")
_NAME_OF_YEAR = re.compile(r"(?i)year|yr|jahr")
_SERIAL_DAYS = 15_000, 60_000  # 1941 to 2064, as spreadsheets count them
_RECENT_DAYS = 32_874, 49_310  # 1990 to 2034
_EPOCH_SECONDS = 3e8, 4e9  # 1979 to 2096
_NEARLY_ALL = 0.95
_LEVELS_SEEN = 200
_FEWEST_DATES = 6  # that are not valid by chance


def are_written_dates(texts: Sequence[Hashable], counts: Sequence[float] | None = None) -> bool:
    """`counts` says how many cells have each text. A few may be words such as `unknown`."""
    some = slice(None, None, 1 + len(texts) // _LEVELS_SEEN)
    matches = [len(text) < 60 and bool(_DATE.fullmatch(text.strip())) for text in map(str, texts[some])]
    weights = None if counts is None else np.add(counts[some], 1e-9)
    return any(matches) and bool(np.average(matches, weights=weights) > 0.6)


def is_named_like_time(name: Hashable) -> bool:
    return bool(_NAME_OF_TIME.search(str(name)))


def _between(values: Numbers, low: float, high: float) -> np.ndarray:
    return (values >= low) & (values <= high)


def _in_digits(values: Numbers, has_name: bool) -> bool:
    """Such as 20220131, 31012022, 202201 and 202201311530."""

    def are_dates(year: Numbers | int, month: Numbers, day: Numbers | int) -> bool:
        return bool(
            np.mean(_between(np.asarray(year), 1800, 2100) & _between(month, 1, 12) & _between(np.asarray(day), 1, 31))
            > _NEARLY_ALL
        )

    if (values % 1).any() or not (has_name or len(np.unique(values)) >= _FEWEST_DATES or values.min() > 1e7):
        return False
    days = [values // 10**clock for clock in (0, 2, 4, 6)]
    first, second, year = values // 10**6, values // 10**4 % 100, values % 10**4
    return (
        any(are_dates(day // 10**4, day // 100 % 100, day % 100) for day in days)
        or are_dates(year, first, second)
        or are_dates(year, second, first)
        or are_dates(values // 100, values % 100, 1)
        or (has_name and values.min() > 10**4 and are_dates(1900 + values // 10**4, values // 100 % 100, values % 100))
    )


def are_whole_and_unrounded(values: Numbers) -> bool:
    return bool(len(values) and not (values % 1).any() and np.mean(values % 10 == 0) <= 0.5)


def _are_recent_days(values: Numbers) -> bool:
    """Amounts are seldom so alike, or else are rounded."""
    return are_whole_and_unrounded(values) and bool(np.mean(_between(values, *_RECENT_DAYS)) > _NEARLY_ALL)


def why_numbers_are_dates(name: Hashable, values: Numbers) -> str | None:
    if not len(values) or np.median(values) < _SERIAL_DAYS[0]:
        return None
    has_name = bool(_NAME_OF_MOMENT.search(str(name)))
    is_event = _NAME_OF_EVENT.search(str(name)) and _are_recent_days(values)
    if is_event or (has_name and np.mean(_between(values, *_SERIAL_DAYS)) > _NEARLY_ALL):
        return "dates, as day numbers"
    if has_name and any(np.mean(_between(values / 1000**k, *_EPOCH_SECONDS)) > _NEARLY_ALL for k in range(4)):
        return "dates, as time since 1970"
    return "dates, as digits" if _in_digits(values, has_name) else None


def could_be_dates(name: Hashable, values: Numbers) -> bool:
    """They could be amounts as well: days since some day, or times of day such as 1530."""
    if _NAME_OF_DATE.search(str(name)) or (isinstance(name, str) and _are_recent_days(values)):
        return True
    is_clock = len(np.unique(values % 100)) >= 20 and (values % 100 < 60).all() and 600 < values.max() <= 2400
    return bool(is_clock and not (values % 1).any() and _NAME_OF_MOMENT.search(str(name)))


def are_parts_of_dates(name: Hashable, values: Numbers, levels: Sequence[Hashable]) -> bool:
    """Years, months or weekdays. They may also be a thing's own property, like the year that a house was built."""
    if len(levels):
        return all(_PART_OF_DATE.fullmatch(str(level).strip()) for level in levels[:_LEVELS_SEEN])
    if re.fullmatch(r"(?i)month|day|weekday|week|quarter", str(name)):
        return True
    return bool(_NAME_OF_YEAR.search(str(name)) and len(values) and 1500 < np.median(values) < 2100)
