"""The whole suite runs in 64-bit mode, under JAX's strict rules of promotion."""

import gc
import os
import shutil
import tempfile

# OpenBLAS reads this as it loads. Its idle threads spin, which takes a core from the other worker.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import HealthCheck, settings

# Most of the suite's time is compiling, which these cut; later versions of XLA refuse the second.
# Set XLA_FLAGS, even to nothing, to test with the compiler's defaults.
flags = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", flags)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# Tracing makes many objects and little garbage.
gc.set_threshold(50_000, 20, 20)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """The workers and subprocesses of a run share what they compile, through the environment."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="ttcg-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        jax.config.update("jax_compilation_cache_dir", folder)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_runtest_setup(item):
    if item.get_closest_marker("flax"):
        # Flax imports private names of JAX's, so it can lag behind a new release.
        pytest.importorskip("flax.nnx", exc_type=ImportError)


@pytest.fixture
def as_users_write():
    """JAX's ordinary rules of promotion."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
