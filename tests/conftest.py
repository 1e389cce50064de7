import os
from pathlib import Path

import hypothesis
import jax
import matplotlib
import numpy as np
import pytest

# Most of the suite's time is compiling, and this generator of JAX 0.10 takes a third less of it.
# Later versions refuse the flag. Set XLA_FLAGS, even to nothing, to test with the default one.
if jax.__version_info__[:2] == (0, 10):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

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
