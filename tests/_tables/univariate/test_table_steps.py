"""The steps of a density table, each called directly and compared with SciPy or a closed form.

The calls are eager and the tables have one size, so each step is compiled once for this file.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, wide
from scipy import stats

from jaxsample._jax.settings import promoting
from jaxsample._quadrature.mesh import POWER_LAW, encoded
from jaxsample._tables.univariate import build
from jaxsample._tables.univariate.ends import beyond_ends
from jaxsample._tables.univariate.first_mesh import first_mesh, first_probes, scan_arms
from jaxsample._tables.univariate.fitting import Motion
from jaxsample._tables.univariate.on_interval import OnInterval

INF = np.inf
SIZE = 256
TOLERANCE = 1e-6
# The log density, the range, the log of its integral, and the distribution.
DENSITIES = {
    "a bell": (lambda x: -((x - 3) ** 2) / 8, -INF, INF, np.log(8 * np.pi) / 2, stats.norm(3, 2)),
    "a pole": (lambda x: -jnp.log(x) / 2 - x, 0, INF, np.log(np.pi) / 2, stats.gamma(0.5)),
    "a power tail": (lambda x: -3.5 * jnp.log(x), 1, INF, -np.log(2.5), stats.pareto(2.5)),
    "a kink": (lambda x: -abs(x - 0.7), -INF, INF, np.log(2), stats.laplace(0.7)),
}


def staged(log_density, low=-INF, high=INF):
    return OnInterval.of("test", "log_density", log_density, low, high)


def scanned(log_density, low=-INF, high=INF):
    """The knots, their scan, and what lies beyond the ends."""
    given = staged(log_density, low, high)
    knots, x = first_probes(given.without_function())
    scan = scan_arms(knots, encoded(log_density(x)))
    return knots, scan, beyond_ends(given.function, lambda x: encoded(log_density(x)), scan.ends)


def tabulate(log_density, low=-INF, high=INF, size=SIZE):
    return promoting(build.tabulate)(staged(log_density, low, high), TOLERANCE, size)


# ---- The scan and the first mesh.


def test_the_first_probes_cover_every_scale_on_both_sides():
    knots, x = first_probes(staged(jnp.negative).without_function())
    np.testing.assert_array_equal(knots, [-INF, 0, INF])
    for distances in (-wide(x[0]), wide(x[1])):
        distances = np.sort(distances.ravel())
        assert 0 < distances[0] < 1e-30 and 1e36 < distances[-1] < INF
        usual = distances[(distances > 1e-4) & (distances < 1e7)]
        assert (usual[1:] / usual[:-1]).max() < 1.08


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_the_scan_finds_where_a_density_starts_to_vary_and_where_its_mass_is(scale):
    # Here the log density has fallen by 0.1 at x = 0.1 scale, and x f(x) peaks at x = scale.
    _, scan, _ = scanned(lambda x: -x / scale, 0, INF)
    assert scan.unit == 1 and not scan.is_pole.any()
    close(np.exp(scan.near[1, 0, 0]), 0.1 * scale, rtol=0.15)
    close(scan.ends.peak, scale, rtol=0.15)


@pytest.mark.parametrize(
    "log_density",
    [lambda x: -jnp.log(x) / 2 - x, lambda x: -jnp.log(x * x) / 4 - x, lambda x: jnp.log(x) - x],
    ids=["a pole", "a pole whose formula overflows", "a zero"],
)
def test_a_power_of_the_distance_gets_a_power_law_cell(log_density):
    knots, scan, beyond = scanned(log_density, 0, INF)
    mesh = first_mesh(knots, scan, beyond.is_continued, SIZE)
    (cell,) = np.flatnonzero((mesh.left == 0) & (mesh.right > 0))
    assert mesh.kinds[cell] == POWER_LAW
    # It is wide, yet the factor exp(-x) is still constant across it to within rounding.
    assert 1e-9 < mesh.right[cell] < 1e-3


@pytest.mark.parametrize(("low", "high"), [(-INF, INF), (-2, 5), (1, INF), (-INF, -1)])
def test_the_first_mesh_covers_the_range_and_leaves_most_slots_spare(low, high):
    knots, scan, beyond = scanned(lambda x: -x * x, low, high)
    mesh = first_mesh(knots, scan, beyond.is_continued, SIZE)
    edges = wide(mesh.edges)
    assert edges.size == SIZE + 1 and edges[0] == low and edges[-1] == high
    assert (edges[1:] >= edges[:-1]).all() and np.isin(knots, edges).all()
    assert SIZE / 8 < np.sum(edges[1:] > edges[:-1]) < SIZE / 3


# ---- The ends.


def test_a_power_law_is_continued_where_its_formula_overflows():
    # x^4 overflows at 4e9.
    _, scan, beyond = scanned(lambda x: -jnp.log1p(x**4) / 2)
    close(abs(scan.ends.inside), np.finfo(np.float32).max ** 0.25, rtol=0.2)
    assert np.all(beyond.is_continued) and np.all(beyond.log_lost == -INF)


def test_an_edge_that_was_meant_is_not_continued():
    _, scan, beyond = scanned(lambda x: jnp.where(abs(x) < 1e6, -jnp.log1p(x * x), -INF))
    assert np.all(scan.ends.is_abrupt)
    assert not np.any(beyond.is_continued) and np.all(beyond.log_lost == -INF)


def test_a_tail_that_is_not_continued_reports_what_its_moments_lack():
    # Within a finite range nothing is continued. Beyond d, the integral of x^k / x^4 is known.
    _, scan, beyond = scanned(lambda x: -jnp.log1p(x**4), -1e12, 1e12)
    assert not np.any(beyond.is_continued)
    d = abs(wide(scan.ends.inside))
    close(np.exp(wide(beyond.log_lost)), [d**-2 / 2, 1 / d], rtol=0.1)


# ---- The refinement.


def test_a_jump_ends_up_between_edges_a_few_floats_apart():
    (_, refined, _), _, findings = tabulate(lambda x: jnp.where(x < 0.3, 0.0, 1.0), 0, 1)
    assert findings.accurate
    assert abs(wide(refined.mesh.edges) - 0.3).min() < 4 * np.spacing(np.float32(0.3))


def test_the_search_finds_a_mode_that_the_first_probes_step_over():
    def log_density(x):
        return jnp.logaddexp(-x * x / 2, -(((x - 2.1) / 0.002) ** 2) / 2 - float(np.log(0.002)))

    _, x = first_probes(staged(log_density).without_function())
    assert abs(wide(x) - 2.1).min() > 10 * 0.002
    close(tabulate(log_density)[1].log_normalizer, np.log(2 * np.sqrt(2 * np.pi)), rtol=1e-4)


def test_the_rough_quantiles_are_within_a_cell_of_the_true_ones():
    (_, refined, _), _, _ = tabulate(lambda x: -x * x / 2)
    close(refined.quantiles, stats.norm.ppf([TOLERANCE, 0.1, 0.9, 1 - TOLERANCE]), rtol=0.15)


# ---- The fitted table.


@pytest.fixture(scope="module", params=DENSITIES)
def fitted(request):
    log_density, low, high, log_normalizer, oracle = DENSITIES[request.param]
    _, fit, findings = tabulate(log_density, low, high)
    assert all(findings[:6]) and findings.error < 2 * TOLERANCE
    close(fit.log_normalizer, log_normalizer, atol=2e-6)
    return fit.table, oracle


LEVELS = np.float32([1e-12, 1e-6, 1e-3, 0.1, 0.3, 0.5])


def test_the_tails_and_the_density(fitted):
    table, oracle = fitted
    x = np.float32([*oracle.ppf(wide(LEVELS[2:])), *oracle.isf(wide(LEVELS))])
    cdf, sf = promoting(table.tails)(jnp.asarray(x))
    close(cdf, oracle.cdf(wide(x)), rtol=1e-4)
    close(sf, oracle.sf(wide(x)), rtol=1e-4)
    close(promoting(table.log_prob)(jnp.asarray(x)), oracle.logpdf(wide(x)), atol=1e-4)


def test_the_inverse_from_either_tail(fitted):
    table, oracle = fitted
    small = jnp.asarray(LEVELS)
    x, _ = promoting(table.inverse)(small, 1 - small)
    close(oracle.cdf(wide(x)), LEVELS, atol=TOLERANCE)
    x, log_prob = promoting(table.inverse)(1 - small, small)
    close(oracle.sf(wide(x)), LEVELS, rtol=1e-4)
    close(log_prob, oracle.logpdf(wide(x)), atol=1e-4)


def test_the_moments_and_the_entropy(fitted):
    table, oracle = fitted
    mean, mean_error = promoting(table.moment)(jnp.float32(0), 1)
    variance, variance_error = promoting(table.moment)(mean, 2)
    close([mean, variance], oracle.stats(), rtol=1e-4)
    assert max(mean_error, variance_error) < 1e-4
    close(promoting(table.entropy)(), oracle.entropy(), atol=1e-5)


def test_a_moment_that_diverges_is_infinite():
    table = tabulate(lambda x: -2.5 * jnp.log(x), 1, INF)[1].table
    close(promoting(table.moment)(jnp.float32(0), 1)[0], stats.pareto(1.5).mean(), rtol=1e-4)
    assert promoting(table.moment)(jnp.float32(0), 2)[0] == INF


def test_cells_move_linearly_between_pinned_edges_and_rigidly_beyond():
    edges = np.float32([0, 1, 2, 4, 5, 9])
    is_pinned = np.array([False, True, False, False, True, False])
    motion = Motion.between(*map(jnp.asarray, (edges, is_pinned, np.float32([0, 2, 0, 0, -6, 0]))))
    middles = (edges[:-1] + edges[1:]) / 2
    close(motion.of(jnp.asarray(middles)), np.interp(middles, [1, 5], [2, -6]))


# ---- The audit.


@pytest.mark.parametrize(
    ("log_density", "low", "check", "place", "around"),
    [
        (lambda x: jnp.log(x) - x * x, -1, "no_nan", "bad", (-1, 0)),
        (lambda x: jnp.where(abs(x - 2) < 1, INF, -x), 0, "no_infinity", "bad", (1, 3)),
        (lambda x: -jnp.log(x) - x, 0, "integrates", "divergent", (0, 0)),
        (lambda x: -jnp.log(x), 1, "integrates", "divergent", (INF, INF)),
        (lambda x: -jnp.log1p(x**4) / 5, 0, "no_overflow", "cutoff", (4.29e9, 4.30e9)),
    ],
)
def test_the_audit_names_a_fault_and_its_place(log_density, low, check, place, around):
    (_, _, unit), _, findings = tabulate(log_density, low)
    assert not getattr(findings, check)
    assert around[0] <= unit * getattr(findings, place) <= around[1]


def test_the_audit_finds_no_mass():
    assert not tabulate(lambda x: jnp.full_like(x, -INF))[2].has_mass


def test_the_audit_excuses_a_nan_far_beyond_the_mass():
    assert all(tabulate(lambda x: jnp.where(x > 1e3, jnp.nan, -x), 0)[2][:6])


def test_a_table_that_is_too_small_reports_no_less_than_its_true_error():
    # There are 95 kinks, and the mass up to the kth is k / 96.
    _, fit, findings = tabulate(lambda x: jnp.log(abs(jnp.sin(x)) + 0.5), 0, 96 * np.pi)
    x = np.arange(1, 96) * np.pi
    cdf, _ = promoting(fit.table.tails)(jnp.asarray(x, np.float32))
    assert not findings.accurate
    assert TOLERANCE < abs(wide(cdf) - np.arange(1, 96) / 96).max() <= findings.error
