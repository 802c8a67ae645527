import atexit
import gc
import os
import shutil
import tempfile

import hypothesis
import jax
import matplotlib
import pytest

# Unoptimised code compiles in a third of the time. test_as_users_run_it.py runs the optimised code.
_OLDER_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", f"--xla_backend_optimization_level=0{_OLDER_EMITTERS}")
jax.config.update("jax_enable_x64", True)
gc.set_threshold(100_000)  # tracing makes many objects and little garbage
matplotlib.use("Agg")
hypothesis.settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")


def pytest_configure(config):
    """Most of the suite's time is tracing and compiling, so the workers of one run share the library's own cache.

    Runs share it too where `CELLGMM_TEST_CACHE` names a folder.
    """
    if not hasattr(config, "workerinput"):
        folder = tempfile.mkdtemp(prefix="cellgmm-tests-")
        os.environ["CELLGMM_CACHE"] = os.getenv("CELLGMM_TEST_CACHE", folder)
        if config.getoption("numprocesses", 0):  # each worker has one core, and idle BLAS threads spin on the other's
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


def pytest_collection_finish():
    gc.freeze()  # the imported modules are no garbage, so later collections need not visit them


def pytest_sessionfinish(session):
    gc.freeze()  # or pytest and Python would each walk JAX's caches several times more, for seconds
    if hasattr(session.config, "workerinput"):
        atexit.register(os._exit, 0)  # a worker that has reported need not free every program first


@pytest.fixture(scope="session", autouse=True)
def unoptimised_loops():
    """XLA spends a quarter of its time on these two passes. They are left on for a GPU, whose counts are tested."""
    from cellgmm_jax.backend.compiling import CPU_OPTIONS

    CPU_OPTIONS["xla_disable_hlo_passes"] += ",while-loop-invariant-code-motion,simplify-while-loops"


@pytest.fixture(autouse=True)
def shared_programs():
    """The pure functions use that cache too."""
    from cellgmm_jax.backend.cache import disk_cache

    with disk_cache():
        yield


@pytest.fixture(scope="session")
def sample():
    from tests.support import draw

    return draw(0)


@pytest.fixture(scope="session")
def model(sample):
    from cellgmm_jax import CellGMM
    from tests.support import as_frame

    return CellGMM(2).fit(as_frame(sample.x))


@pytest.fixture(scope="session")
def parts():
    """A frame of machine parts in which `part 7` weighs ten times too much."""
    from tests.support import machine_parts

    table = machine_parts(0)
    table.loc["part 7", "mass"] *= 10
    return table


@pytest.fixture(scope="session")
def cleaner(parts):
    from cellgmm_jax import CellCleaner

    return CellCleaner().fit(parts)


@pytest.fixture
def accelerator_path():
    """Trace the accelerators' path, to be run on the CPU."""
    from cellgmm_jax.backend import paths

    with paths.accelerator_path():
        yield
