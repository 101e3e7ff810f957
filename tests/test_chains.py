import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, N, assert_counts_fit, assert_fits, assert_mean, close, wide
from scipy import stats

import jaxsample as js


def normal(x):
    return -0.5 * jnp.sum(x * x)


def beta(x):
    return 1.7 * jnp.log(x) + 5.3 * jnp.log1p(-x)


@pytest.mark.parametrize(
    ("log_density", "proposal", "oracle"),
    [
        (beta, js.Uniform, stats.beta(2.7, 6.3)),
        (beta, lambda: js.Beta(2, 6), stats.beta(2.7, 6.3)),
        (lambda x: -1.5 * jnp.log1p(x * x / 2), js.Cauchy, stats.t(2)),
    ],
)
def test_independence_chain(log_density, proposal, oracle):
    draws, info = js.independence_metropolis(KEY, log_density, proposal(), N // 4, thin=25)
    assert draws.shape == info.log_density.shape == (4, N // 4) and info.acceptance_rate.shape == (
        4,
    )
    assert_fits(draws, oracle.cdf)
    close(info.log_density, log_density(draws), 1e-5, 1e-5)
    np.testing.assert_array_equal(info.state.position, draws[:, -1])


def walk_up(num_draws, initial=0, **options):
    """A chain that counts its own steps."""
    return js.metropolis_hastings(
        KEY,
        lambda k: 0.0,
        initial,
        num_draws,
        propose=lambda key, k: k + 1,
        log_proposal=lambda new, old: 0.0,
        **options,
    )


@pytest.mark.parametrize(
    ("num_draws", "num_warmup", "thin"), [(5, 0, 1), (3001, 777, 3), (3, 10_000, 5000), (0, 10, 1)]
)
def test_warmup_and_thinning_keep_the_right_steps(num_draws, num_warmup, thin):
    draws, info = walk_up(num_draws, num_warmup=num_warmup, thin=thin)
    np.testing.assert_array_equal(
        draws, np.tile(num_warmup + thin * np.arange(1, num_draws + 1), (4, 1))
    )
    np.testing.assert_array_equal(
        walk_up(5, info.state)[0][0], num_warmup + thin * num_draws + np.arange(1, 6)
    )


def test_memory_follows_the_draws_kept():
    def run(key):
        return js.random_walk_metropolis(
            key, normal, jnp.zeros(3), 10, num_warmup=10**8, thin=10**7
        )[0]

    assert jax.jit(run).lower(KEY).compile().memory_analysis().temp_size_in_bytes < 4 * 2**20


def test_the_proposal_correction_is_applied():
    draws, _ = js.metropolis_hastings(
        KEY,
        js.Gamma(3).log_prob,
        1.0,
        1,
        propose=lambda key, x: x * js.LogNormal(0.2).sample(key),
        log_proposal=lambda new, old: js.LogNormal(jnp.log(old) + 0.2).log_prob(new),
        num_chains=N // 2,
        num_warmup=100,
    )
    assert_fits(draws, stats.gamma(3).cdf)


def test_integer_positions_in_a_pytree():
    draws, _ = js.metropolis_hastings(
        KEY,
        lambda p: js.Poisson(3).log_prob(p["k"]),
        {"k": 2},
        1,
        propose=lambda key, p: {"k": p["k"] + js.choice(key, jnp.array([-2, -1, 1, 2]))},
        log_proposal=lambda new, old: 0.0,
        num_chains=N // 2,
        num_warmup=100,
    )
    assert_counts_fit(draws["k"], stats.poisson(3))


def test_random_walk_on_a_pytree_from_dispersed_starts():
    draws, info = js.random_walk_metropolis(
        KEY,
        lambda p: normal((p["a"] - 3) / 1e-4) + normal(p["b"][0] / 50),
        lambda key: {"a": js.Normal(3, 1e-3).sample(key), "b": (jnp.zeros(2),)},
        1000,
        num_chains=100,
        num_warmup=3000,
        thin=60,
    )
    assert_fits(draws["a"], stats.norm(3, 1e-4).cdf)
    assert_fits(draws["b"][0], stats.norm(0, 50).cdf)
    assert 0.25 < info.acceptance_rate.mean() < 0.36


def test_a_given_scale_is_used_as_it_is():
    _, info = js.random_walk_metropolis(KEY, normal, 0, N, scale=0.5)
    close(info.acceptance_rate, 2 / np.pi * np.arctan(2 / 0.5), 0.01)
    close(info.state.tuning, 0.5)


def test_warmup_learns_an_awkward_covariance():
    sds = np.geomspace(0.01, 100, 10)
    whitening = np.float32(np.linalg.inv(np.linalg.cholesky(0.9 + 0.1 * np.eye(10))) / sds)

    def run(key, initial):
        return js.random_walk_metropolis(
            key, lambda x: normal(whitening @ x), initial, 4000, thin=10
        )

    draws, info = run(KEY, np.zeros(10))
    assert js.rhat(draws).max() < 1.01 and js.ess(draws).min() > 3000
    close(wide(draws).std((0, 1)), sds, 0.05)
    again, later = run(jax.random.key(1), info.state)
    np.testing.assert_array_equal(later.state.tuning, info.state.tuning)
    assert js.ess(again).min() > 3000


def test_high_dimensions_learn_a_diagonal():
    sds = np.float32(np.geomspace(0.1, 10, 60))
    _, info = js.random_walk_metropolis(KEY, lambda x: normal(x / sds), np.zeros(60), 10)
    close(info.state.tuning, 2.38 / np.sqrt(60) * sds, 0.25)


def test_nan_proposals_are_rejected_and_counted():
    draws, info = js.random_walk_metropolis(
        KEY, lambda x: jnp.log(x) - x, 1.0, 1, scale=2.0, num_chains=N // 2, num_warmup=199
    )
    assert info.ok
    assert_fits(draws, stats.gamma(2).cdf)
    close(
        info.nan_proposals / (200 * N // 2),
        stats.gamma(2).expect(lambda x: stats.norm.sf(x / 2)),
        0.02,
    )


def test_chains_that_cannot_start_or_move_fail():
    def run(start, width):
        return js.random_walk_metropolis(
            KEY, lambda x: jnp.where(abs(x) <= width, 0.0, -jnp.inf), start, 100
        )

    with pytest.raises(js.SamplingError, match="starts where the density is zero"):
        run(5.0, 1.0)
    with pytest.raises(js.SamplingError, match="never moved"):
        run(0.0, 0.0)
    draws, info = jax.vmap(run)(jnp.array([1.001, 0, 0]), jnp.array([1.0, 0, 1]))
    assert info.ok.tolist() == [False, False, True]
    assert np.isnan(draws[:2]).all() and np.isfinite(draws[2]).all()
    with pytest.raises(js.SamplingError, match="outside the proposal's support"):
        js.independence_metropolis(KEY, normal, js.Uniform(), 10, initial=2.0)


def test_progress_bar(capsys):
    def run(progress):
        return jax.jit(
            lambda key: js.random_walk_metropolis(key, normal, 0.0, 5000, progress=progress)[0]
        )

    assert "callback" not in run(False).lower(KEY).as_text()
    run(True)(KEY).block_until_ready()
    jax.effects_barrier()
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("shape", [(4, 1001), (2, 50)])
def test_diagnostics_agree_with_arviz(shape):
    noise = np.random.default_rng(0).normal(size=(*shape, 4))
    chains = np.stack(
        [
            noise[..., 0],
            noise[..., 1].cumsum(1),
            np.round(noise[..., 2]),
            noise[..., 3] * np.arange(1, shape[0] + 1)[:, None],
        ],
        -1,
    )
    chains[:, 1:, 0] += 0.8 * chains[:, :-1, 0]
    for ours, theirs in ((js.rhat, arviz.rhat), (js.ess, arviz.ess)):
        found = jax.jit(ours)({"x": chains, "k": chains[..., 2].astype(int)})
        close(found["x"], [theirs(chains[..., i]) for i in range(4)], 1e-3)
        close(found["k"], theirs(chains[..., 2]), 1e-3)


def test_goodness_of_fit():
    random = np.random.default_rng(0)
    x, k = random.normal(size=N), random.poisson(3, N)
    close(js.goodness_of_fit(x, js.Normal()), tuple(stats.kstest(x, "norm")), 1e-3)
    assert js.goodness_of_fit(k, js.Poisson(3)).pvalue > 1e-4
    assert (
        js.goodness_of_fit(random.beta(0.1, 0.1, N).astype(np.float32), js.Beta(0.1, 0.1)).pvalue
        > 1e-4
    )
    for draws, dist in ((x, js.Normal(0, 1.02)), (k, js.Poisson(3.06)), (k, js.Geometric(0.25))):
        assert js.goodness_of_fit(draws, dist).pvalue < 1e-4


def test_expectation_through_a_chain():
    def second_moment(theta):
        def log_density(x):
            return -theta * x * x / 2

        draws, _ = js.random_walk_metropolis(KEY, log_density, 0.0, N, thin=3)
        return js.expectation(lambda x: theta**2 * x * x + 1e3, draws, log_density, sample_ndim=2)

    value, slope = jax.value_and_grad(second_moment)(2.0)
    close([value - 1e3, slope], [2, 1], 0.03)
    close(jax.hessian(second_moment)(2.0), 0, 0, 0.1)
    close(jax.jit(jax.jacfwd(second_moment))(2.0), slope, 1e-3)
    with pytest.raises(TypeError, match="expectation"):
        jax.grad(lambda t: js.random_walk_metropolis(KEY, lambda x: -t * x * x, 0.0, 10)[0].sum())(
            2.0
        )


def test_expectation_is_unbiased_for_two_draws_and_ignores_their_gradient():
    def mean(loc, key):
        dist = js.Normal(loc)
        return js.expectation(
            lambda x: {"square": x * x}, dist.sample(key, 2), lambda x: dist.log_prob(x) + 7 * loc
        )["square"]

    assert_mean(jax.vmap(jax.grad(mean), (None, 0))(1.5, jax.random.split(KEY, N)), 3)


@pytest.mark.parametrize("length", [100, 101, 1000])
def test_diagnostics_of_tied_draws(length):
    equal = np.full((4, length), 2.5)
    assert jnp.isnan(js.rhat(equal)) and jnp.isnan(js.ess(equal))
    assert js.rhat(equal + np.arange(4)[:, None]) > 100
    alternating = equal + np.arange(length) % 2  # every distance from the median is tied
    assert 0.98 < js.rhat(alternating) < 1.01
