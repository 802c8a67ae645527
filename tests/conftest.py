import os
import tempfile

import hypothesis
import jax
import matplotlib
import pytest

# Most of the suite's time is compilation, so the workers and the processes they start share a cache.
_CACHE = os.environ.setdefault("CELLGMM_CACHE", os.path.join(tempfile.gettempdir(), "cellgmm-test-cache"))
# Unoptimised machine code computes the same, and compiles in a third of the time.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false")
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
