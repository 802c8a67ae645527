"""Every fit function compiles for a GPU in float32, and none of its counts has grown by a quarter.

To run whole batches in lockstep would take most of an hour. So the default's 256 fits take the turns of their
first 64, and the other batches count each open loop once. After a deliberate change, record the new counts here and run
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
    "default": Cost(8089, 148, 530, 469, 2.76),
    "default, Scenario 1": Cost(4852, 13.5, 89.8, 350, 0.217),
    "default, 100,000 rows": Cost(2299, 6.25, 205, 1184, 2.75),
    "numeric alpha": Cost(1820, 0.831, 46.5, 365, 0.154),
    "penalized": Cost(3551, 9.94, 148, 2097, 0.591),
    "cellMCD": Cost(1856, 0.549, 7.57, 700, 0.162),
    "RobGMM": Cost(3276, 1.68, 47.5, 408, 0.689),
    "TCLUST": Cost(303, 2.14, 143, 244, 0.0228),
    "gradient": Cost(2687, 3.72, 25.5, 434, 3.45),
    "cleaner": Cost(518, 1.12, 50.2, 375, 0.358),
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
