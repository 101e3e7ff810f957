"""Compiling is most of the run time, so the tests compile quickly and keep what they compile.

With `XLA_FLAGS` set to the empty string they compile as users' programs do. The tests marked
`optimised` run only then.
"""

import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

QUICK_COMPILER = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    QUICK_COMPILER += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILER)

if not os.environ.get("CI"):  # a single run finds next to nothing in the cache, and pays to fill it
    jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parent.parent / ".jax_cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
jax.config.update("jax_traceback_in_locations_limit", 0)  # only a profiler reads them
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 8)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# Tracing makes objects by the million. The default of 700 would collect far too often.
gc.set_threshold(100_000, 20, 100)


def pytest_runtest_setup(item):
    if item.get_closest_marker("optimised") and os.environ["XLA_FLAGS"] == QUICK_COMPILER:
        pytest.skip("needs XLA's optimisation: run make test-optimised")


@pytest.fixture
def x64():
    from helpers import precision

    with precision("float64"):
        yield


@pytest.fixture
def lenient():
    """JAX's default promotion, for other libraries and for code as users write it."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """Each executable keeps memory maps, and a process may hold only 65,530."""
    from helpers import memory_maps

    yield
    if memory_maps() > 30_000:
        jax.clear_caches()
