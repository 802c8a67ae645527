import os
import tempfile

import hypothesis
import jax
import matplotlib
import pytest

# Most of the suite's time is compilation, so the workers and the processes they start share a cache.
_CACHE = os.environ.setdefault("CELLGMM_CACHE", os.path.join(tempfile.gettempdir(), "cellgmm-test-cache"))
# Unoptimised code compiles in a third of the time. test_as_users_run_it.py runs the optimised code.
_OLDER_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", f"--xla_backend_optimization_level=0{_OLDER_EMITTERS}")
os.makedirs(_CACHE, 0o700, exist_ok=True)
jax.config.update("jax_compilation_cache_dir", _CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
hypothesis.settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")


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
