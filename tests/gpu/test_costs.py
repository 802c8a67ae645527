"""Every fit function compiles for a GPU in float32, and none of its counts has grown by a quarter.

To run whole batches in lockstep would take most of an hour. So the default's 256 fits take the turns of their
first 64, and the other batches count each open loop once (XLA knows the turns of some loops over stages).
After a deliberate change, record the new counts here and run
the `gpu` benchmark for the manual's.
"""

from typing import NamedTuple

import pytest

from experiments.gpu import hlo
from experiments.gpu.batches import BATCHES, ITERATION, STAGE

pytestmark = pytest.mark.gpu


class Cost(NamedTuple):
    launches: int
    gb_moved: float
    mb_held: float
    launches_outside_stages: int
    gb_an_iteration: float


RECORDED = {
    "default": Cost(8772, 102, 543, 475, 3.17),
    "default, Scenario 1": Cost(6049, 11.4, 91.2, 355, 0.253),
    "default, 100,000 rows": Cost(5000, 8.89, 199, 816, 5.18),
    "numeric alpha": Cost(3974, 3.01, 46, 364, 1.08),
    "penalized": Cost(2729, 8, 130, 2346, 0.225),
    "cellMCD": Cost(951, 0.479, 9.08, 951, 0.0932),
    "RobGMM": Cost(4422, 3.49, 47.5, 848, 0.321),
    "TCLUST": Cost(265, 1.21, 129, 265, 0.0134),
    "gradient": Cost(7155, 7.77, 25.3, 437, 6.9),
    "cleaner": Cost(505, 1.12, 49.2, 505, 0.358),
}


@pytest.mark.parametrize("name", [name for name in BATCHES if name != "unpenalized"])  # a part of "penalized"
def test_a_batch_costs_what_was_recorded(name):
    batch = BATCHES[name]
    measured = batch.measure(n_run=64 if batch.size > 64 else 0)
    total, outside, iteration = measured.total, measured.outside(STAGE), measured.a_turn(ITERATION)
    found = Cost(total.launches, total.moved / 1e9, measured.held / 1e6, outside.launches, iteration.moved / 1e9)
    assert all(now < 1.25 * before for now, before in zip(found, RECORDED[name], strict=True)), found
    assert all(now > before / 2 for now, before in zip(found, RECORDED[name], strict=True)), f"Record {found}"
    assert 1 / 2 <= batch.estimated_bytes() / (measured.held + measured.workspace) <= 2
    assert not hlo.float_scatter_adds(measured.program)
