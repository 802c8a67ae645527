"""Counts from XLA's compiler for a GPU. They are not times."""

from collections.abc import Iterator

from experiments.benchmarks.timing import Row, in_new_process
from experiments.gpu.batches import BATCHES, ITERATION, STAGE


def one_batch(name: str) -> Row:
    measured = BATCHES[name].measure()
    total, iteration = measured.total, measured.a_turn(ITERATION)
    return {
        "fit": name,
        "fits": BATCHES[name].size,
        "launches": total.launches,
        "GB moved": total.moved / 1e9,
        "waits": total.waits,
        "MB held": measured.held / 1e6,
        "MB for cuSOLVER": measured.workspace / 1e6,
        "estimate / both": BATCHES[name].estimated_bytes() / (measured.held + measured.workspace),
        "launches outside the stages": measured.outside(STAGE).launches,
        "launches an iteration": iteration.launches,
        "GB an iteration": iteration.moved / 1e9,
    }


def gpu() -> Iterator[Row]:
    """Whole batches compiled for an A100, with their loops' turns from a run in lockstep on the CPU."""
    for name in BATCHES:
        yield in_new_process(one_batch, name)
