"""Draw a setting's samples, and fit and measure them by one method: in a batch if JAX can trace it, else in a loop."""

import dataclasses
import functools
import inspect
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh

from cellgmm_jax.backend import digests, paths
from cellgmm_jax.backend.sharding import within
from cellgmm_jax.backend.staging import Code, Staged, stage
from cellgmm_jax.engine.chunks import memory_of_fit, run_members
from cellgmm_jax.engine.members import Members, Work
from cellgmm_jax.engine.memory import fit_numbers
from cellgmm_jax.engine.options import typed_key
from cellgmm_jax.engine.sensitivity import call_fit
from cellgmm_jax.simulate.ledger import Outcome
from cellgmm_jax.simulate.measures import Measure, measured, outcome_of
from cellgmm_jax.simulate.results import status_of
from cellgmm_jax.simulate.samples import Sample
from cellgmm_jax.simulate.settings import OWN_COLUMNS, Setting

# These come of the code or the machine, and not of a hard sample.
_MISTAKES = TypeError, NameError, AttributeError, ImportError, MemoryError, OSError
# A call from Python takes a CPU longer than it takes to draw a small sample, so several share one.
_SMALL_SAMPLE_BYTES, _SMALL_SAMPLES_A_CALL = 2**17, 16
_PACKAGE = Path(__file__).parents[1]

Case = tuple[np.ndarray, Sample]  # the words of the fit's key, and the sample
Receive = Callable[[list], None]  # takes some members' results


class Placement(NamedTuple):
    device: jax.Device
    mesh: Mesh | None
    budget: float | None


@dataclasses.dataclass(frozen=True)
class _Chain:
    """One member's work. A second piece of code gets the sample and the first's result."""

    first: Code
    second: Code | None = None

    def __call__(self, shared: dict[str, Any], own: dict[str, Any]) -> Any:
        result = self.first(shared["constants"][0], *own["arguments"])
        return result if self.second is None else self.second(shared["constants"][1], own["arguments"][1], result)


@dataclasses.dataclass(frozen=True)
class _Draws:
    """One member's work, which is several samples in turn."""

    code: Code

    def __call__(self, shared: dict[str, Any], own: dict[str, Any]) -> Any:
        return lax.map(functools.partial(self.code, shared["constants"][0]), *own["arguments"])


def _unstacked(tree: Any) -> list[Any]:
    leaves, layout = jax.tree.flatten(tree)
    return [jax.tree.unflatten(layout, parts) for parts in zip(*leaves, strict=True)]


def _in_batch(
    work: Work, stages: list[Staged], arguments: list[tuple], memory: int, placement: Placement, receive: Receive
) -> None:
    own = {"arguments": jax.tree.map(lambda *parts: np.stack(parts), *arguments)}
    members = Members(
        call=work,
        shared={"constants": [each.constants for each in stages]},
        own=own,
        size=len(arguments),
        table_shape=(0, 0),
        memory=memory,
    )
    device, mesh, budget = placement
    with within(mesh):
        run_members(members, lambda chunk: receive(_unstacked(jax.device_get(chunk))), "auto", budget, mesh, device)


def _try_staging(function: Callable[..., Any], *args: Any) -> tuple[Staged | None, Exception | None]:
    """Code that is not JAX fails in its own ways. A true mistake shows again in the loop."""
    try:
        return stage(function, *args), None
    except Exception as fault:
        return None, fault


def _shapes(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jax.typeof(leaf).dtype), tree)


class Source:
    """The samples of one setting."""

    def __init__(self, generate: Callable[..., Sample], setting: Setting, keys: np.ndarray) -> None:
        self.generate, self.setting, self.keys = generate, setting, keys
        self.staged = _try_staging(self._draw, keys[0, 1])[0]
        self.shapes = _shapes(self._draw(keys[0, 1])) if self.staged is None else self.staged.shapes
        self.digest = digests.of_source(generate) if self.staged is None else self.staged.digest
        self.sample_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.shapes))

    def _draw(self, words: Any) -> Sample:
        sample = self.generate(typed_key(words), **self.setting)
        if not isinstance(sample, Sample) or np.ndim(sample.x) != 2:
            given = f"x of shape {np.shape(sample.x)}" if isinstance(sample, Sample) else type(sample).__name__
            raise ValueError(f"generate must return one simulate.Sample; got {given}.")
        return sample

    def cases(self, numbers: list[int], placement: Placement) -> dict[int, Case]:
        samples: list[Sample] = []
        if self.staged is None:
            samples += [jax.tree.map(np.array, self._draw(self.keys[number, 1])) for number in numbers]
        else:
            is_small = self.sample_bytes <= _SMALL_SAMPLE_BYTES and not paths.on_accelerator()
            size, drawn = _SMALL_SAMPLES_A_CALL if is_small else 1, list[Sample]()
            blocks = [(self.keys[block, 1],) for block in np.resize(numbers, (-(-len(numbers) // size), size))]
            memory = 8 * fit_numbers(*self.shapes.x.shape, 1) + size * self.sample_bytes
            _in_batch(_Draws(self.staged.code), [self.staged], blocks, memory, placement, drawn.extend)
            samples += [sample for block in drawn for sample in _unstacked(block)][: len(numbers)]
        return {number: (self.keys[number, 0], sample) for number, sample in zip(numbers, samples, strict=True)}


def _asked_for(method: Callable[..., Any], offered: list[str]) -> list[str]:
    """Those that it names after `x`, and has no default for."""
    parameters = list(inspect.signature(method).parameters.values())
    return [
        each.name for each in parameters[1:] if each.name in offered and each.name != "x" and each.default is each.empty
    ]


class Task:
    """One method at one setting."""

    def __init__(self, method: Callable[..., Any], measures: dict[str, Measure], source: Source) -> None:
        self.method, self.measures, self.source = method, measures, source
        self.measure = functools.partial(measured, measures, [*source.setting, *OWN_COLUMNS])
        self.wanted, arguments = _asked_for(method, [*source.setting, "sample"]), (source.keys[0, 0], source.shapes)
        self.fit, self.fault = _try_staging(self._fit, *arguments)
        self.scoring, self.memory = None, 0
        if self.fit is not None:
            self.scoring = _try_staging(self._assess, source.shapes, self.fit.shapes)[0]
            self.memory = memory_of_fit(self._fit, source.shapes.x.shape, *arguments)

    @functools.cached_property
    def digest(self) -> str:
        parts = (self.fit, self.method), (self.scoring, list(self.measures.items()))
        return digests.digest(
            *(digests.of_source(plain) if staged is None else staged.digest for staged, plain in parts)
        )

    def _fit(self, words: Any, sample: Sample) -> Any:
        offered = self.source.setting | {"sample": sample}
        return call_fit(self.method, typed_key(words), sample.x, {name: offered[name] for name in self.wanted})

    def _assess(self, sample: Sample, result: Any) -> tuple[Any, dict[str, Any]]:
        return status_of(result), self.measure(sample, result)

    def _outcome(self, sample: Sample, result: Any) -> Outcome:
        return outcome_of(status_of(result), lambda: self.measure(jax.tree.map(np.array, sample), result))

    def _is_bad_option(self, fault: Exception) -> bool:
        """Our own check raised it even when it could not see the data."""
        origin = Path(traceback.extract_tb(fault.__traceback__)[-1].filename)
        return isinstance(fault, ValueError) and str(fault) == str(self.fault) and _PACKAGE in origin.parents

    def _alone(self, words: np.ndarray, sample: Sample) -> Outcome:
        try:
            result = self._fit(words, jax.tree.map(np.array, sample))  # a copy, which the method is free to change
        except Exception as fault:
            if isinstance(fault, _MISTAKES) or self._is_bad_option(fault):
                raise
            return Outcome(status="error", measures={}, error=f"{type(fault).__name__}: {fault}")
        return self._outcome(sample, result)

    def run(self, cases: dict[int, Case], placement: Placement, record: Callable[[dict[int, Outcome]], None]) -> None:
        is_uniform = self.source.staged is not None or all(_shapes(s) == self.source.shapes for _, s in cases.values())
        if self.fit is None or not is_uniform:
            for number, case in cases.items():
                record({number: self._alone(*case)})
            return
        numbers = iter(cases)

        def receive(results: list) -> None:
            found = {next(numbers): result for result in results}
            if self.scoring is None:
                record({number: self._outcome(cases[number][1], result) for number, result in found.items()})
            else:
                record({number: outcome_of(status, values.copy) for number, (status, values) in found.items()})

        stages = [self.fit] if self.scoring is None else [self.fit, self.scoring]
        _in_batch(
            _Chain(*(each.code for each in stages)), stages, list(cases.values()), self.memory, placement, receive
        )
