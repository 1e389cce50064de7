import gc
import os
import tempfile
from pathlib import Path

import hypothesis
import jax
import matplotlib
import numpy as np
import pytest

# Most of the suite's time is compiling, which these flags halve. Later versions than JAX 0.10 refuse
# the last. Set XLA_FLAGS, even to nothing, to test the code that users get.
QUICK_TO_COMPILE = [
    "--xla_backend_optimization_level=1",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
    *(["--xla_cpu_use_fusion_emitters=false"] if jax.__version_info__[:2] == (0, 10) else []),
]
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_TO_COMPILE))

gc.set_threshold(50_000)  # tracing makes millions of objects, and little garbage
matplotlib.use("agg")
np.set_printoptions(precision=3, suppress=True)  # for the examples in docstrings

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=8,
    database=None,
    suppress_health_check=[hypothesis.HealthCheck.function_scoped_fixture],
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """The workers, and the commands that they start, share compiled code for the length of a run."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxgdm-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def quick_compile():
    """For tests so small that optimising their programs takes longer than running them."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(params=["plain", "blocked"])
def kernel(request):
    return request.param


@pytest.fixture
def data():
    if "JAXGDM_DATA" not in os.environ:
        pytest.skip("needs the public data sets: set JAXGDM_DATA to their folder")
    return Path(os.environ["JAXGDM_DATA"])


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Compiled programs would otherwise pile up until the process runs out of memory maps."""
    yield
    jax.clear_caches()
