"""Run jobs in processes of their own, which compile side by side and take turns to be timed.

Compiling takes far longer than fitting, so the cores must share it. But a time or a peak of memory means something only
on a quiet machine. So while one process has the turn, the others are suspended.
"""

import contextlib
import math
import multiprocessing
import os
import signal
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import wait
from typing import Any, NamedTuple

Row = dict[str, Any]

_ASKS, _GIVES_BACK = "asks", "gives back"


class Turn:
    """A job's claim to the whole machine. It also keeps the job's clocks."""

    def __init__(self, pipe: Any, suspended: Any) -> None:
        self.pipe, self.suspended = pipe, suspended
        self.taken_at: float | None = None
        self.held_before = 0.0

    def take(self) -> None:
        if self.taken_at is None:
            self.pipe.send(_ASKS)
            self.pipe.recv()
            self.taken_at = time.perf_counter()

    def give_back(self) -> None:
        if self.taken_at is not None:
            self.held_before, self.taken_at = self.seconds_held(), None
            self.pipe.send(_GIVES_BACK)

    def seconds_held(self) -> float:
        return self.held_before + (0 if self.taken_at is None else time.perf_counter() - self.taken_at)

    def clock(self) -> float:
        """Seconds, which stand still during the turns of others."""
        return time.perf_counter() - self.suspended.value


Job = Callable[[Turn], Row]


class _Worker(NamedTuple):
    process: Any
    pipe: Any
    suspended: Any  # seconds so far, in memory that it shares


def _work(job: Job, pipe: Any, suspended: Any) -> None:
    # A group with a suspended member is hung up on when its parent ends. That should be our parent, and not a shell.
    os.setpgid(0, 0)
    try:
        pipe.send(job(Turn(pipe, suspended)))
    except Exception:
        pipe.send({"error": traceback.format_exc()})


def _start(job: Job) -> _Worker:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    suspended = context.RawValue("d")
    process = context.Process(target=_work, args=(job, theirs, suspended))
    process.start()
    theirs.close()
    return _Worker(process=process, pipe=ours, suspended=suspended)


def _send(worker: _Worker, number: int) -> None:
    """A signal to its whole group, since XLA's compiler starts processes of its own."""
    try:
        os.killpg(worker.process.pid, number)
    except ProcessLookupError:  # it has no group yet, or has ended
        with contextlib.suppress(ProcessLookupError):
            os.kill(worker.process.pid, number)


def _end(worker: _Worker) -> None:
    """Only the end of its process frees its memory on the device."""
    _send(worker, signal.SIGKILL)
    worker.process.join()


def _message(worker: _Worker) -> str | Row:
    try:
        return worker.pipe.recv()
    except (EOFError, OSError):
        worker.process.join()
        return {"error": f"Its process ended with status {worker.process.exitcode}."}


@contextlib.contextmanager
def _suspended(workers: list[_Worker]) -> Iterator[None]:
    began = time.perf_counter()
    for worker in workers:
        _send(worker, signal.SIGSTOP)
    try:
        yield
    finally:
        for worker in workers:
            worker.suspended.value += time.perf_counter() - began
            _send(worker, signal.SIGCONT)


def run_jobs(jobs: Sequence[Job], at_once: int, seconds: float) -> Iterator[tuple[int, Row]]:
    """Each job's number and result, as it ends. Earlier jobs go first, and those that run out of time give none."""
    deadline, unstarted = time.monotonic() + seconds, list(enumerate(jobs))
    workers, asking = dict[int, _Worker](), set[int]()

    def hear(numbers: list[int]) -> Iterator[tuple[int, Row]]:
        """Wait for the next messages from these workers."""
        by_pipe = {workers[number].pipe: number for number in numbers}
        for pipe in wait(list(by_pipe), None if math.isinf(deadline) else deadline - time.monotonic()):
            number = by_pipe[pipe]
            message = _message(workers[number])
            if message == _ASKS:
                asking.add(number)
            elif not isinstance(message, str):
                asking.discard(number)
                _end(workers.pop(number))
                yield number, message

    try:
        while (workers or unstarted) and time.monotonic() < deadline:
            while unstarted and len(workers) < at_once:
                number, job = unstarted.pop(0)
                workers[number] = _start(job)
            if not asking:
                yield from hear(list(workers))
                continue
            asking.remove(holder := min(asking))
            with _suspended([worker for number, worker in workers.items() if number != holder]):
                with contextlib.suppress(OSError):  # if it has died, its pipe says so
                    workers[holder].pipe.send(None)
                yield from hear([holder])
    finally:
        for worker in workers.values():
            _end(worker)
