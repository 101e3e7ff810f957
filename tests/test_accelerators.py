"""The path that a program takes on an accelerator, run here on the CPU."""

import math
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import SAMPLERS
from helpers import KEY, assert_fits, close
from jax import lax
from scipy import stats

import jaxsample as js
import jaxsample.random as jr
from benchmarks.accelerators.__main__ import passed_limits
from benchmarks.accelerators.on_cpu import as_on_accelerator

pytestmark = pytest.mark.usefixtures("lenient")
# This is past the sizes at which rejection and a table's gradient take wider blocks.
MANY = 2**17 + 9000
SPREAD = np.linspace(0.5, 1.5, 3000, dtype=np.float32)


def spike(x):
    """Its peak is too narrow for the search, so the bound breaks and rejection starts again."""
    return jnp.where(abs(x - 0.31234) < 2e-6, 0.5, 0.0)


def on_host(key, shape):
    """A sampler that `vmap` refuses."""
    draws = jax.random.uniform(key, shape)
    return jax.pure_callback(np.sqrt, jax.ShapeDtypeStruct(shape, draws.dtype), draws)


def gapped(t):
    return js.from_density(lambda x: jnp.where(abs(x) > 0.5, -t * x * x, -jnp.inf))


CALLS = {
    "gamma": lambda t: jr.gamma(KEY, t * SPREAD),
    "poisson": lambda t: jr.poisson(KEY, 24 * t * SPREAD),
    "poisson from a table": lambda t: jr.poisson(KEY, 500 * t, (MANY,)),
    "multinomial": lambda t: js.Multinomial(1000, t + jnp.arange(21)).sample(KEY, 1500),
    "truncated_normal": lambda t: jr.truncated_normal(KEY, 24 * t * SPREAD - 6, 13),
    "sobol": lambda t: js.sobol(KEY, 1000, 3),
    "sample_sharded": lambda t: js.sample_sharded(KEY, js.Gamma(t).sample, 8000),
    "a callback": lambda t: js.sample_sharded(KEY, on_host, 800),
    "rejection": lambda t: js.rejection(
        KEY, lambda x: t * jnp.log(x), js.Uniform(), MANY, log_bound=0
    ),
}
SLOW_CALLS = {name: lambda t, f=f: f(KEY, t, (300,)) for name, f in SAMPLERS.items()} | {
    "a bound that breaks": lambda t: js.rejection(KEY, spike, js.Uniform(), 5 * MANY),
    "a far gamma": lambda t: js.Truncated(js.Gamma(t), 90).sample(KEY, 300),
    "a narrow normal": lambda t: js.Truncated(js.Normal(), t, t + 1e-3).sample(KEY, 300),
    "a table with a gap": lambda t: gapped(t).sample(KEY, MANY),
    "its gradient": jax.grad(lambda t: jnp.mean(gapped(t).sample(KEY, MANY) ** 2)),
    "lanes": lambda t: jax.vmap(lambda a: jr.gamma(KEY, a, (50,)))(t * SPREAD[:9]),
}


@pytest.mark.parametrize(
    "call",
    [pytest.param(call, id=name) for name, call in CALLS.items()]
    + [pytest.param(call, id=name, marks=pytest.mark.slow) for name, call in SLOW_CALLS.items()],
)
def test_the_same_key_gives_the_same_draws(call):
    wide_steps, _ = as_on_accelerator(call, np.float32(0.5))
    jax.tree.map(lambda a, b: close(a, b, 1e-5, 1e-5), wide_steps, jax.jit(call)(np.float32(0.5)))


def test_the_forced_path_is_the_accelerators_and_its_tests_are_counted():
    def program(x):
        x = lax.platform_dependent(cpu=lambda: x, default=lambda: x + 1)
        x = lax.while_loop(lambda x: x < 5, lambda x: x + 1, x)  # It tests 1, 2, 3, 4 and 5.
        return lax.fori_loop(0, 3, lambda _, x: lax.cond(x > 5, lambda: 2 * x, lambda: x + 1), x)

    assert as_on_accelerator(program, 0) == (24, 5 + 3)


def operations(call, platform):
    lowered = jax.jit(call).trace(np.float32(0.5)).lower(lowering_platforms=(platform,))
    return set(re.findall(r"stablehlo\.(\w+)", lowered.as_text()))


@pytest.mark.parametrize("name", ["gamma", "poisson", "poisson from a table", "multinomial"])
def test_gammas_and_counts_scatter_on_the_cpu_alone(name):
    assert "scatter" in operations(CALLS[name], "cpu")
    assert not {"scatter", "sort"} & operations(CALLS[name], "tpu")


def test_a_truncated_normal_has_no_loop_on_a_gpu():
    assert "while" in operations(CALLS["truncated_normal"], "cpu")
    assert "while" not in operations(CALLS["truncated_normal"], "cuda")
    assert "while" not in operations(SLOW_CALLS["a narrow normal"], "cuda")


@pytest.mark.parametrize(
    ("low", "high"), [(12, np.inf), (-np.inf, -8.8), (-30.01, -30), (-0.01, 0.02)]
)
def test_hard_intervals_of_any_normal_need_no_root_finder(low, high):
    loc, scale = 3, 0.25
    bounds = np.float32([loc + scale * low, loc + scale * high])
    draw = jax.jit(lambda bounds: js.Truncated(js.Normal(loc, scale), *bounds).sample(KEY, 10**5))
    assert_fits(
        draw(bounds), stats.truncnorm(*(bounds.astype(float) - loc) / scale, loc, scale).cdf
    )


@pytest.mark.parametrize("is_sharded", [False, True])
def test_a_heavy_density_gets_no_more_proposals_at_once_than_on_the_cpu(is_sharded):
    rows = np.linspace(0, 1, 10_000, dtype=np.float32)

    def sampler(key, shape):
        return js.rejection(
            key, lambda x: -((rows * x) ** 2).sum(), js.Normal(), shape, log_bound=1
        )[0]

    def call():
        return js.sample_sharded(KEY, sampler, 10**7) if is_sharded else sampler(KEY, 10**7)

    text = jax.jit(call).trace().lower(lowering_platforms=("cuda",)).as_text()
    shapes = re.findall(r"tensor<([\dx]+)xf32>", text)
    assert max(math.prod(map(int, shape.split("x"))) for shape in shapes) == 2**17 * rows.size


def test_a_figure_beyond_its_limit_is_reported():
    limits = {"gpu loops": 5, "gpu kernels": 160, "tpu sorts": 0}
    assert passed_limits({"gpu loops": 6, "gpu kernels": 160}, limits) == ["gpu loops: 6 > 5"]


def python(*arguments):
    root = Path(__file__).parent.parent
    return subprocess.run([sys.executable, *arguments], cwd=root, capture_output=True, text=True)


@pytest.mark.optimised
def test_the_selftest_passes_in_a_tpus_arithmetic():
    run = python("tests/coarse_arithmetic.py", "jaxsample.selftest")
    assert run.returncode == 0, run.stdout + run.stderr
    assert re.search(r"(\d\d) of \1 checks passed", run.stdout) and "time: gamma" in run.stdout


@pytest.mark.optimised
def test_the_selftest_fails_there_without_our_requests():
    names = [
        "bias: adaptive",
        "tail: Normal's quantiles",
        "table: a regr",
        "gradient: from_density",
    ]
    run = python("tests/coarse_arithmetic.py", "--deaf", "jaxsample.selftest", *names)
    assert run.returncode == 1
    assert all(f"FAIL {name}" in run.stdout for name in names), run.stdout
    assert "Error" not in run.stdout  # They fail by their figures.
