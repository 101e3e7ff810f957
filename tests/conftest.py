import re

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 8)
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


# Compiling dominates the run time. These tests, mostly of float64 and of second derivatives, are
# left to `make test-slow`.
SLOW = re.compile(
    "float64|second_deriv|second_order|check_grads|at_the_extremes|branch_not_taken|infinite_bound"
    "|bounds_for_each_element|test_best_envelope|unbounded_ratio|test_envelope_bound|test_docstrings"
    "|test_draws_carry|test_derivative|test_moments|opening_example|from_cdf_derivatives"
    "|follows_bounds|both_included|million|lowers_for|mixture_draws|cdf_are_differentiable"
    "|test_example|test_manual|on_each_device|searches_agree|in_place_of_its_log|under_svi"
    "|breakpoint_finds|gaps_and_point_masses|near_overflow|under_a_set_mesh|over_sharded_data"
    "|never_or_rarely|what_it_leaves_out|follows_the_generalised|each_draw_has_the_implicit"
    "|test_interface.Binomial|through_a_chain|a_table_holds|fail_alike.from_|sharded_parameters"
    "|from_pmf_fails|huge_counts|certain_counts|under_nuts|arrays_alone"
)


def pytest_collection_modifyitems(items):
    for item in items:
        if SLOW.search(item.name):
            item.add_marker(pytest.mark.slow)
