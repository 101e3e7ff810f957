import jax
import pytest
from hypothesis import settings

jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    from helpers import precision

    with precision("float64"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each executable keeps memory maps, and a process may hold only so many."""
    yield
    jax.clear_caches()
