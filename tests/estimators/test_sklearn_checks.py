import pytest
from sklearn.utils.estimator_checks import check_estimator

import cellgmm_jax as cg

pytestmark = pytest.mark.slow

# Its table has more columns than rows, which a Gaussian mixture refuses. test_weights_and_labels.py has the property.
EXEMPT = {"CellGMM": ["check_sample_weight_equivalence_on_dense_data"]}
ESTIMATORS = [cg.CellGMM(), cg.RobGMM(), cg.CellMCD(), cg.CellCleaner(), cg.RobustPowerTransformer()]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda each: type(each).__name__)
def test_passes_every_check_but_those_listed(estimator):
    results = check_estimator(estimator, on_fail=None)
    failed = {each["check_name"]: each["exception"] for each in results if each["status"] == "failed"}
    assert list(failed) == EXEMPT.get(type(estimator).__name__, []), failed
    assert sum(each["status"] == "passed" for each in results) > 35
