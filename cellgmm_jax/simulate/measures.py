"""From a sample and a method's result to named numbers."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from cellgmm_jax.core.arguments import as_numbers
from cellgmm_jax.core.types import Status
from cellgmm_jax.simulate.ledger import Outcome
from cellgmm_jax.simulate.results import NO_STATUS
from cellgmm_jax.simulate.samples import Sample
from cellgmm_jax.simulate.scores import score_any

Measure = Callable[[Sample, Any], Any]
Measures = Mapping[str, Measure] | Measure | None

USABLE = "converged", "iteration_limit", "done"
_STATUS_NAMES = {status.value: status.name.lower() for status in Status} | {NO_STATUS: "done"}


def as_measures(measures: Measures) -> dict[str, Measure]:
    if measures is None or callable(measures):
        return {getattr(measures, "__name__", "measure"): measures or score_any}
    if not isinstance(measures, Mapping) or not measures or not all(map(callable, measures.values())):
        raise ValueError(f"measures must map names to functions of (sample, fit), or be None; got {measures!r}.")
    return dict(measures)


def _named(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A dict or a named tuple gives its own names."""
    if isinstance(value, Mapping) or hasattr(value, "_asdict"):
        for entry in (value if isinstance(value, Mapping) else value._asdict()).items():
            yield from _named(*entry)
    else:
        yield str(name), as_numbers(f"The measure {name!r}", value)


def measured(measures: dict[str, Measure], taken: list[str], sample: Sample, result: Any) -> OrderedDict[str, Any]:
    """In their order, which JAX would not keep for a plain dict."""
    pairs = [pair for name, measure in measures.items() for pair in _named(name, measure(sample, result))]
    names = [*taken, *(name for name, _ in pairs)]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"The table would have two columns named {twice[0]!r}. Rename that measure or setting.")
    return OrderedDict(pairs)


def outcome_of(status: Any, values: Callable[[], Mapping[str, Any]]) -> Outcome:
    """A failed fit is not measured. An array gives a number for each entry."""
    name = _STATUS_NAMES.get(int(status), f"status {status}")
    arrays = {measure: np.asarray(value) for measure, value in values().items()} if name in USABLE else {}
    entries = ((measure, index, array) for measure, array in arrays.items() for index in np.ndindex(array.shape))
    return Outcome(
        status=name,
        measures={f"{measure}{list(index) or ''}": float(array[index]) for measure, index, array in entries},
    )
