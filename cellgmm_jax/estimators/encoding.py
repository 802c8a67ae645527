"""Python's values as JSON, with a one-key object for each kind that JSON lacks. Any other value becomes text."""

import datetime
import decimal
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cellgmm_jax.core.types import Params


def _random_state(state: Any) -> np.random.RandomState:
    random = np.random.RandomState()
    random.set_state(state)
    return random


def _timestamp(parts: list[Any]) -> pd.Timestamp:
    text, unit, zone = parts
    return pd.Timestamp(text).as_unit(unit).tz_convert(zone) if zone else pd.Timestamp(text).as_unit(unit)


def _zone(moment: pd.Timestamp) -> str | None:
    return getattr(moment.tz, "key", None) or getattr(moment.tz, "zone", None)


# Each kind's class, what stands for a value, and the value from that. A subclass comes before its base.
_KINDS: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "random": (np.random.RandomState, lambda random: random.get_state(), _random_state),
    "params": (Params, list, Params._make),
    "tuple": (tuple, list, tuple),
    "set": (set, lambda values: sorted(values, key=repr), set),
    "frozenset": (frozenset, lambda values: sorted(values, key=repr), frozenset),
    "index": (pd.Index, list, pd.Index),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "interval": (pd.Interval, lambda each: [each.left, each.right, each.closed], lambda parts: pd.Interval(*parts)),
    "period": (pd.Period, lambda each: [each.ordinal, each.freqstr], lambda p: pd.Period(ordinal=p[0], freq=p[1])),
    "timestamp": (pd.Timestamp, lambda each: [each.isoformat(), each.unit, _zone(each)], _timestamp),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": (pd.Timedelta, lambda each: each.to_timedelta64(), pd.Timedelta),
    "timedelta": (datetime.timedelta, lambda t: [t.days, t.seconds, t.microseconds], lambda p: datetime.timedelta(*p)),
    "numpy time": (
        np.datetime64 | np.timedelta64,
        lambda each: [int(each.astype(np.int64)), str(each.dtype)],
        lambda parts: np.array(parts[0]).astype(parts[1])[()],
    ),
}


def to_json(value: Any) -> Any:
    if type(value) in (str, int, float, bool):
        return value
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if hasattr(value, "params") and hasattr(value, "reliable"):
        value = value.params, value.reliable
    for kind, (cls, parts, _) in _KINDS.items():
        if isinstance(value, cls):
            return {kind: to_json(parts(value))}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, np.dtype) or (isinstance(value, type) and value in (np.float32, np.float64, float)):
        return np.dtype(value).name
    if isinstance(value, Mapping):
        return {"dict": {str(name): to_json(each) for name, each in value.items()}}
    if hasattr(value, "__array__"):
        return {"array": to_json(np.asarray(value).tolist())}
    return [to_json(each) for each in value] if isinstance(value, Collection) else str(value)


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [from_json(each) for each in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "dict":
        return {name: from_json(each) for name, each in content.items()}
    return (np.array if kind == "array" else _KINDS[kind][2])(from_json(content))


def as_text(name: Any) -> Any:
    """A name as a file of version 1 or 2 holds it, where only text, numbers and tuples kept their kind."""
    if isinstance(name, tuple):
        return tuple(map(as_text, name))
    name = name.item() if isinstance(name, np.generic) else name
    return name if name is None or isinstance(name, int | float) else str(name)
