import numpy as np
import pytest
from sklearn.utils.estimator_checks import check_estimator

import cellgmm_jax as cg


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [cg.CellGMM(1), cg.RobGMM(), cg.CellMCD()], ids=lambda each: type(each).__name__)
def test_passes_every_check_with_no_exemption(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert not [(each["check_name"], each["exception"]) for each in results if each["status"] == "failed"]
    assert np.sum([each["status"] == "passed" for each in results]) > 35
