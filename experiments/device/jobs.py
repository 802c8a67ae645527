"""What is measured of a batch. Each job runs in a process of its own, and gives some entries of the batch's row."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cellgmm_jax.backend import devices, paths
from cellgmm_jax.backend.compiling import compiler_options
from cellgmm_jax.cli.device import cpu_device, verdict
from cellgmm_jax.engine import chunks
from cellgmm_jax.engine.chunks import fit_chunk, memory_of_one
from cellgmm_jax.engine.members import Members, Work
from experiments.benchmarks.timing import seconds
from experiments.device import parts, peers
from experiments.device.schedule import Row, Turn
from experiments.gpu import hlo
from experiments.gpu.batches import ITERATION
from experiments.gpu.compiler import bytes_held
from experiments.gpu.counts import tallies
from experiments.gpu.turns import count_turns, counting

_SHARE_OF_MEMORY = 1 / 3  # of what JAX may use; the processes that are compiling hold some too
_LONGEST_REPEATED = 10  # seconds; a slower batch is timed by the run of its first call
_TABLES_A_CORE = 8  # for scikit-learn
_COUNTED_MEMBERS = 16  # whose mean number of iterations plain EM takes


class Case(NamedTuple):
    """One row of the results."""

    part: str
    scenario: int | None  # None for the real tables
    size: int
    seed: int
    n_checked: int  # members that the CPU fits too

    def batch(self) -> parts.Batch | parts.Study:
        return parts.make(self.part, self.scenario, self.size, self.seed)


def _compiled(function: Callable[..., Any], *arrays: Any) -> jax.stages.Compiled:
    """With the options that `fit_batch` gives a GPU's compiler. A CPU's ignores them."""
    return jax.jit(function).lower(*arrays).compile(compiler_options("gpu"))


class _Meter:
    """Runs `fit_batch`'s chunks, so that the turn is held while they run and not while they compile."""

    def __init__(self, turn: Turn) -> None:
        self.turn, self.programs = turn, dict[Any, Any]()
        self.bytes_a_member, self.estimated_bytes, self.most_at_once = 0, 0, 0

    def memory_of_one(self, members: Members) -> int:
        self.bytes_a_member = memory_of_one(members)
        return self.bytes_a_member

    def fit_chunk(self, call: Work, width: int, mesh: None, *arrays: Any) -> Any:
        if (call, width) not in self.programs:
            self.turn.give_back()
            self.programs[call, width] = self.compile(partial(fit_chunk, call, width, mesh), arrays)
        self.estimated_bytes = max(self.estimated_bytes, width * self.bytes_a_member)
        self.most_at_once = max(self.most_at_once, width)
        self.turn.take()
        return self.programs[call, width](*arrays)

    def compile(self, function: Callable[..., Any], arrays: tuple) -> Callable[..., Any]:
        return _compiled(function, *arrays)

    @contextlib.contextmanager
    def running(self, batch: parts.Batch | parts.Study) -> Iterator[Callable[[], Any]]:
        """Yields a function that fits the batch on the accelerator's path."""
        memory = devices.device_memory(devices.default_device())
        budget = _SHARE_OF_MEMORY * memory if np.isfinite(memory) else None
        hooks: dict[str, Any] = {"fit_chunk": self.fit_chunk, "memory_of_one": self.memory_of_one}
        with paths.accelerator_path(), mock.patch.multiple(chunks, **hooks):
            yield partial(batch.run, memory_budget=budget)


class _TrafficMeter(_Meter):
    """Also counts the turns of each loop, and from them the bytes that the compiled kernels read and write."""

    moved = 0

    def compile(self, function: Callable[..., Any], arrays: tuple) -> Callable[..., Any]:
        traced, result = jax.make_jaxpr(function, return_shape=True)(*arrays)
        counted, turns = counting(traced)
        program = _compiled(counted, *jax.tree.leaves(arrays))
        kernels = hlo.parse(program.as_text() or "")

        def run(*arrays: Any) -> Any:
            turns.clear()
            leaves = jax.block_until_ready(program(*jax.tree.leaves(arrays)))
            jax.effects_barrier()
            self.moved += sum(each.counts.moved for each in tallies(kernels, turns))
            return jax.tree.unflatten(jax.tree.structure(result), leaves)

        return run


def _on_cpu(batch: parts.Batch | parts.Study) -> Any:
    with jax.default_device(cpu_device()):
        return batch.results_of(batch.run(), np.arange(batch.size))


def machine(turn: Turn) -> Row:
    device = devices.default_device()
    about = {"jax": jax.__version__, "cores": devices.cores(), "float": jnp.result_type(float).name}
    return {"device": device.device_kind, "platform": device.platform} | about


def fits(case: Case, turn: Turn) -> Row:
    """The batch on the device, and some of its members on the CPU's path with all the cores."""
    batch, meter, device = case.batch(), _Meter(turn), devices.default_device()
    members = batch.checked(case.n_checked)
    checked = batch.of(members)
    _on_cpu(batch.of(members[:1]))  # to compile

    with meter.running(batch) as run:
        began = turn.clock()
        results = run()
        first_call, warm = turn.clock() - began, turn.seconds_held()
        peak = (device.memory_stats() or {}).get("peak_bytes_in_use")
        ours, outcomes = batch.results_of(results, members), batch.outcomes(results)
        del results
        warm = seconds(run) if warm < _LONGEST_REPEATED else warm

    began = time.perf_counter()
    theirs = _on_cpu(checked)
    on_cpu = time.perf_counter() - began
    turn.give_back()
    agreement = checked.agreement(ours, theirs)
    agrees, words = verdict(agreement, lambda: checked.agreement(_on_cpu(checked.nudged()), theirs))
    if outcomes["sound_but_not_finite"]:
        agrees, words = False, f"DIFFER: {outcomes['sound_but_not_finite']} fits pass for sound, but are not finite"
    return {
        "agrees": bool(agrees),
        "fits_a_second": batch.fits_a_member * case.size / warm,
        "cpu_fits_a_second": batch.fits_a_member * len(members) / on_cpu,
        "seconds": warm,
        "first_call_seconds": first_call,
        "peak_bytes": peak,
        "estimated_bytes": meter.estimated_bytes,
        "xla_bytes": max(map(bytes_held, meter.programs.values())),
        "members_at_once": meter.most_at_once,
        "verdict": words,
        "agreement": agreement._asdict() | {"members": len(members)},
        "outcomes": outcomes,
    }


def traffic(case: Case, turn: Turn) -> Row:
    meter = _TrafficMeter(turn)
    with meter.running(case.batch()) as run:
        run()
    return {"bytes_moved": meter.moved, "bandwidth": peers.bandwidth()}


def _mean_iterations(batch: parts.Batch) -> int:
    """Of all the stages of a fit, its trials included."""
    arguments = batch.keys[:_COUNTED_MEMBERS], batch.tables[:_COUNTED_MEMBERS]
    with paths.taking(False):
        traced = jax.make_jaxpr(lambda *arguments: lax.map(lambda each: batch.fit(*each), arguments))(*arguments)
    turns, bodies = count_turns(traced, arguments)
    return round(sum(turns[loop, 0] for loop, body in enumerate(bodies) if body == ITERATION) / len(arguments[0]))


def rivals(case: Case, turn: Turn) -> Row:
    """Neither takes a missing cell, so they get the simulated tables whole."""
    assert case.scenario is not None
    g, tables = parts.n_components(case.scenario), parts.simulated_tables(case.scenario, case.seed, case.size)
    batch = case.batch()
    assert isinstance(batch, parts.Batch)
    n_iterations = _mean_iterations(dataclasses.replace(batch, tables=tables))
    em = _compiled(jax.vmap(partial(peers.plain_em, g=g, n_iterations=n_iterations)), tables)
    some = tables[: _TABLES_A_CORE * devices.cores()].astype(np.float64)  # in float32 it often finds no covariance
    with peers.scikit_learn(g) as fit_each:
        fit_each(some[: 2 * devices.cores()])  # to start its processes
        turn.take()
        by_scikit_learn = seconds(fit_each, some)
    on_device = jax.device_put(tables)
    by_em = min(seconds(em, on_device) for _ in range(2))
    return {
        "scikit_learn_fits_a_second": len(some) / by_scikit_learn,
        "plain_em_fits_a_second": case.size / by_em,
        "plain_em_iterations": n_iterations,
    }
