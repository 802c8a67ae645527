"""Run a checked job: in one compiled call, in short pieces that can be interrupted, or over a mesh."""

import contextlib
import contextvars
import dataclasses
import functools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree, UInt32

from cellgmm_jax.backend import devices, paths
from cellgmm_jax.backend.compiling import compiled, jit
from cellgmm_jax.backend.progress import progress_bar
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.sharding import place, spread_rows, within
from cellgmm_jax.backend.threads import workers
from cellgmm_jax.backend.trees import T, is_tracing
from cellgmm_jax.core.types import Data, Params
from cellgmm_jax.engine.loop import advance, after_opening, compete, first_run, run_stages, with_starts
from cellgmm_jax.engine.memory import check_room
from cellgmm_jax.engine.method import Iterate, Method, Problem, Run, Stages
from cellgmm_jax.engine.options import typed_key

Result = TypeVar("Result")

_LONG_JOB = 4e6  # microseconds
_PIECE_SECONDS = 0.5
_needs: contextvars.ContextVar[list[int] | None] = contextvars.ContextVar("needs", default=None)


class Job(NamedTuple, Generic[Result]):
    """A fit whose arguments have been checked."""

    method: Method
    key: UInt32[Array | np.ndarray, "words"] | None
    data: Data
    options: PyTree  # the method's own
    mesh: Mesh | None = None  # to spread the rows over

    @property
    def memory_needed(self) -> int:
        """Bytes, on each device."""
        return self.method.numbers_held(*self.device_shape) * self.data.x.dtype.itemsize

    @property
    def device_shape(self) -> tuple[int, int]:
        n, p = self.data.x.shape
        return -(-n // (1 if self.mesh is None else self.mesh.size)), p


@contextlib.contextmanager
def memory_needs() -> Iterator[list[int]]:
    """Collects the `memory_needed` of each job that is run or traced within, inside a user's own function too."""
    token = _needs.set(needs := list[int]())
    try:
        yield needs
    finally:
        _needs.reset(token)


@compiled(n_static=1)
def solve(method: Method, key: Any, data: Data, options: Any) -> Any:
    return solve_rest.function(method, solve_opening.function(method, key, data, options), data)


@compiled(n_static=1)
def solve_opening(method: Method, key: Any, data: Data, options: Any) -> Problem:
    return after_opening(method, method.begin(typed_key(key), data, options))


@compiled(n_static=1, hoists=False)
def solve_rest(method: Method, problem: Problem, data: Data) -> Any:
    return method.finish(problem, data, run_stages(method, problem))


def _solve_in_two(job: Job[Result]) -> Result:
    """`solve` as two programs, so that two cores can compile them at once."""
    method, data = job.method, jax.device_put(job.data)
    with workers(1) as submit:

        def compile_the_rest(problem: Problem) -> None:
            submit(solve_rest.program, method, problem, data)

        return solve_rest(method, solve_opening(method, job.key, data, job.options, meanwhile=compile_the_rest), data)


@compiled(n_static=1)
def begin(method: Method, key: Any, data: Data, options: Any) -> tuple[Problem, Run]:
    problem = after_opening(method, method.begin(typed_key(key), data, options))
    return problem, first_run(method, problem)


@compiled(n_static=1)
def begin_opening(method: Any, key: Any, data: Data, options: Any) -> tuple[Problem, Problem, Run]:
    """`begin` up to the opening's loop, with the opening's own problem and run."""
    problem = with_starts(method, method.begin(typed_key(key), data, options))
    narrowed = method.for_opening(problem)
    return problem, narrowed, first_run(method.opening, narrowed)


@compiled(n_static=1)
def begin_search(method: Method, key: Any, data: Data, options: Any) -> Problem:
    """`begin` up to the search for the starts."""
    return method.begin(typed_key(key), data, options)


@compiled(n_static=1)
def find_start(method: Method, problem: Problem, index: Array) -> Params:
    return method.find_start(problem, index)


@compiled(n_static=1, donated=(1,))
def take_over(method: Method, problem: Problem, opened: Run) -> tuple[Problem, Run]:
    problem = method.take_over(problem, opened)
    return problem, first_run(method, problem)


open_stages = compiled(n_static=1)(first_run)
resume = compiled(n_static=1, donated=(2,))(advance)
close_stages = compiled(n_static=1)(compete)


@compiled(n_static=1)
def finish(method: Method, problem: Problem, data: Data, run: Run) -> Any:
    return method.finish(problem, data, run)


def _resumed(stages: Stages, problem: Problem, run: Run, until: int, bar: Any, stopped: threading.Event) -> Run:
    """To the end of the stage before `until`, unless it is stopped."""
    stride = 1
    while (stage := int(run.stage)) < until and not stopped.is_set():
        began = time.perf_counter()
        run = jax.block_until_ready(resume(stages, problem, run, np.int32(stride), np.int32(until)))
        stride = max(1, min(4 * stride, int(stride * _PIECE_SECONDS / (time.perf_counter() - began))))
        before_last, last = map(float, np.asarray(run.current.recent))
        bar.set_postfix(iteration=int(run.current.n_iter), change=f"{last - before_last:.2g}")
        bar.update(int(run.stage) - stage)
    return run


def _side_by_side(function: Callable[[int], T], count: int, at_once: int) -> T:
    """The stacked results of `function` for 0 to `count` - 1, on threads."""
    with workers(min(at_once, devices.cores() + 1)) as submit:  # with a spare, three tasks share two cores evenly
        pending = [submit(function, index) for index in range(count)]
        return jax.tree.map(lambda *each: np.stack(each), *(future.result() for future in pending))


def _with_starts_on_threads(method: Method, problem: Problem) -> Problem:
    def found(index: int) -> Params:
        return jax.block_until_ready(find_start(method, problem, np.int32(index)))

    # On an accelerator one search is already as wide as `numbers_held` allows for.
    at_once = 1 if paths.on_accelerator() else method.stages_at_once(*problem.table.x.shape)
    starts = _side_by_side(found, method.n_starts_to_find, at_once)
    return problem._replace(starts=jax.device_put(starts))


def _through_stages(stages: Stages, problem: Problem, run: Run, bar: Any, stopped: threading.Event) -> Run:
    """Those that may run side by side each get a thread."""

    def ended(stage: int) -> Iterate:
        own = jax.tree.map(np.array, run._replace(stage=run.stage + stage))  # a copy, since `resume` uses its run up
        return _resumed(stages, problem, own, stage + 1, bar, stopped).current

    if (at_once := stages.stages_at_once(*problem.table.x.shape)) > 1:
        run = close_stages(stages, problem, run, _side_by_side(ended, at_once, at_once))
    return _resumed(stages, problem, run, stages.n_stages, bar, stopped)


def _pieces(job: Job, bar: Any, stopped: threading.Event, submit: Callable[..., Any]) -> Any:
    """While the opening compiles and runs, another core compiles what follows it."""
    method, data = job.method, jax.device_put(job.data)

    def compile_the_stages(shapes: tuple[Problem, Run]) -> None:
        submit(resume.program, method, *shapes, np.int32(1), np.int32(1))
        submit(finish.program, method, shapes[0], data, shapes[1])

    def compile_the_rest(shapes: tuple[Problem, Problem, Run]) -> None:
        submit(lambda: take_over.program(method, shapes[0], shapes[2], meanwhile=compile_the_stages))

    def compile_the_search(shapes: Problem) -> None:
        submit(find_start.program, method, shapes, np.int32(0))

    if method.opening is None and not method.n_starts_to_find:
        problem, run = begin(method, job.key, data, job.options)
    elif method.opening is None:
        problem = begin_search(method, job.key, data, job.options, meanwhile=compile_the_search)
        problem = _with_starts_on_threads(method, problem)
        run = open_stages(method, problem, meanwhile=lambda shapes: compile_the_stages((problem, shapes)))
    else:
        problem, narrowed, run = begin_opening(method, job.key, data, job.options, meanwhile=compile_the_rest)
        run = _through_stages(method.opening, narrowed, run, bar, stopped)
        if stopped.is_set():
            return None
        problem, run = take_over(method, problem, run)
    run = _through_stages(method, problem, run, bar, stopped)
    return None if stopped.is_set() else jax.block_until_ready(finish(method, problem, data, run))


def solve_in_pieces(job: Job[Result], progress: bool) -> Result:
    n_stages = sum(each.n_stages for each in (job.method.opening, job.method) if each is not None)
    stopped = threading.Event()
    with workers(2) as submit, progress_bar(progress, total=n_stages, desc="fitting", unit="stage") as bar:
        try:
            return submit(_pieces, job, bar, stopped, submit).result()
        finally:
            stopped.set()


@functools.partial(jit, n_static=3)
@with_standard_settings
def _solve_spread(method: Method, mesh: Mesh, n: int, key: Any, data: Data, options: Any) -> Any:
    """The method sees one device's rows, and sums over the mesh whatever concerns the whole table."""
    rows, everywhere = PartitionSpec(mesh.axis_names), PartitionSpec()
    by_row = {name: rows for name in method.result_type.ROW_FIELDS}
    layout = {field.name: everywhere for field in dataclasses.fields(method.result_type)} | by_row
    mapped = jax.shard_map(
        lambda *args: solve.function(method, *args),
        mesh=mesh,
        in_specs=(everywhere, rows, everywhere),
        out_specs=method.result_type(**layout),
        check_vma=False,
    )
    return mapped(key, data, options).map_rows(lambda a: a[:n])


def run(job: Job[Result], progress: bool = False) -> Result:
    """A long job goes to the device in short pieces, unless it is being traced, so that it can be stopped."""
    arrays = job.key, job.data, job.options
    traced = is_tracing(arrays)
    with paths.for_work(arrays, job.mesh), within(job.mesh):
        check_room(*job.device_shape, job.memory_needed, devices.device_of(arrays))
        if (needs := _needs.get()) is not None:
            needs.append(job.memory_needed)
        if job.mesh is not None:
            key, options = place((job.key, job.options), job.mesh, spread=False)
            return _solve_spread(job.method, job.mesh, len(job.data.x), key, spread_rows(job.data, job.mesh), options)
        if progress or (job.method.cost(*job.data.x.shape) > _LONG_JOB and not traced):
            return solve_in_pieces(job, progress)
        if job.method.opening is not None and not traced:
            return _solve_in_two(job)
        return solve(job.method, job.key, job.data, job.options)
