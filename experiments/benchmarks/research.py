"""The cost of the pieces for researchers, against the built-in fits that they stand in for."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

import cellgmm_jax as cg
from cellgmm_jax import simulate
from cellgmm_jax import steps as step
from experiments.benchmarks.timing import Row, race, samples, seconds

_KEY = jax.random.key(0)


def _iteration(x: jax.Array, state: tuple[cg.Params, jax.Array]) -> tuple[cg.Params, jax.Array]:
    params, reliable = state
    reliable = step.w_step(params, x, reliable, step.level_penalty(params, x, reliable, 0.01))
    return step.m_step(step.e_step(params, x, reliable)), reliable


def _in_python(x: jax.Array, state: Any, count: int) -> Any:
    for _ in range(count):
        state = _iteration(x, state)
    return state


@jax.jit
def _in_one_program(x: jax.Array, state: Any, count: int) -> Any:
    return lax.fori_loop(0, count, lambda _, state: _iteration(x, state), state)


def steps() -> Iterator[Row]:
    """An iteration of a loop of `steps`, against one of the penalized method from the same start."""
    for number, n in ((1, 200), (3, 400), (3, 10_000)):
        g, times = 4 if number == 3 else 2, []
        for sample in samples(number, 5, n_rows=n):
            x = jax.device_put(sample.x)
            start = step.initial(_KEY, x, g)
            penalty = step.level_penalty(start[0], x, start[1])
            built_in = partial(cg.fit_cellgmm, _KEY, x, g, "penalized", start, penalty=penalty, tol=0)
            count = int(built_in(max_iter=21).n_iter)

            def each(run: Any, count: int = count) -> float:
                """A fit's set-up and its first iteration are taken off."""
                return (seconds(run, count) - seconds(run, 1)) / (count - 1)

            runs = [lambda count, fit=built_in: fit(max_iter=count)]
            runs += [partial(loop, x, start) for loop in (_in_one_program, _in_python)]
            times += [[each(run) for run in runs] for _ in range(6)][1:]
        ratios = np.median([np.divide(row[1:], row[0]) for row in times], 0)
        found = {"built-in (ms)": 1e3 * np.median(times, 0)[0], "under jit": ratios[0], "in Python": ratios[1]}
        yield {"scenario": number, "rows": n} | found


def study() -> Iterator[Row]:
    """`simulate.study` of 1,000 samples of Scenario 1, against `fit_batch` alone on tables drawn beforehand."""
    tables, keys = np.stack([sample.x for sample in samples(1, 1000)]), jax.random.split(_KEY, 1000)

    def whole(_: int) -> Any:
        methods = {"default": partial(cg.fit_cellgmm, n_components=2)}
        return simulate.study(_KEY, simulate.scenario, methods, {"number": [1]}, 1000).shape

    def bare(_: int) -> cg.Fit:
        return cg.fit_batch(cg.fit_cellgmm, keys, tables, n_components=2)

    yield {"cold (s)": seconds(whole, 0), "peer cold (s)": seconds(bare, 0)} | race(whole, bare, range(7))
