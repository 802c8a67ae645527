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
    "default, Scenario 1": Cost(6942, 10.8, 93.3, 361, 0.208),
    "default": Cost(8846, 95.6, 526, 472, 2.58),
    "default, 100,000 rows": Cost(5245, 9.29, 182, 823, 5.57),
    "numeric alpha": Cost(4562, 3.28, 47.8, 358, 1.39),
    "penalized": Cost(2787, 9.1, 130, 2387, 0.248),
    "cellMCD": Cost(955, 0.486, 9.94, 955, 0.0993),
    "RobGMM": Cost(5019, 3.78, 51.7, 860, 0.345),
    "TCLUST": Cost(268, 1.3, 129, 268, 0.0135),
    "gradient": Cost(7373, 7.55, 25.5, 435, 6.67),
    "cleaner": Cost(507, 1.14, 51.8, 507, 0.374),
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
