"""The same draws from one device and from two processes with two devices each.

With no arguments this starts both processes on this machine. On a cluster, run it on every host as
`python many_hosts.py COORDINATOR:PORT NUMBER_OF_HOSTS HOST_NUMBER`.
"""

import os
import socket
import subprocess
import sys

import jax
import numpy as np

import jaxsample as js


def host(coordinator, count, number):
    jax.distributed.initialize(
        coordinator, int(count), int(number), coordinator_bind_address=coordinator
    )
    key, sampler = jax.random.key(0), js.Gamma(2.5).sample
    draws = js.sample_sharded(key, sampler, 400_000)

    (alone,) = js.sample_batches(key, sampler, 400_000, 400_000)
    for shard in draws.addressable_shards:
        np.testing.assert_allclose(shard.data, alone[shard.index], rtol=1e-5)
    held = sum(shard.data.size for shard in draws.addressable_shards)
    print(f"host {number} holds {held} of {draws.size} draws, of mean {float(draws.mean()):.3f}")
    assert held == draws.size // int(count)


def launch():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
    env = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    hosts = [
        subprocess.Popen([sys.executable, __file__, coordinator, "2", number], env=env)
        for number in "01"
    ]
    try:
        assert [process.wait(timeout=300) for process in hosts] == [0, 0]
    finally:
        for process in hosts:
            process.kill()


if __name__ == "__main__":
    host(*sys.argv[1:]) if sys.argv[1:] else launch()
