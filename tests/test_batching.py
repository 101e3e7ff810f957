import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import KEY, N, assert_fits
from scipy import stats

import jaxsample as js


def test_batches_are_the_sharded_draws():
    sampler = js.Exponential().sample
    draws = js.sample_sharded(KEY, sampler, N)
    assert_fits(draws, stats.expon.cdf)
    for batch_size in (3001, 70_000):
        np.testing.assert_allclose(
            np.concatenate(list(js.sample_batches(KEY, sampler, N, batch_size))), draws, 1e-6
        )
    with pytest.raises(ValueError, match="that many draws"):
        js.sample_sharded(KEY, lambda key, shape: sampler(key), N)


def test_draws_do_not_depend_on_the_number_of_devices():
    program = """
import jax, numpy as np, jaxsample as js
meshes = [jax.sharding.Mesh(np.array(jax.devices()[:n]), ("d",)) for n in (1, 2, 8)]
runs = [js.sample_sharded(jax.random.key(0), js.Gamma(2.5).sample, 8000, mesh=m) for m in meshes]
assert runs[2].addressable_shards[0].data.shape == (1000,)
for run in runs[1:]:
    np.testing.assert_allclose(run, runs[0], 1e-5)
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=8", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", program], env=os.environ | flags, check=True, timeout=300)
