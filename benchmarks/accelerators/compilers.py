"""What the compilers for an H100 and a TPU v5e make of a call. Nothing runs on either."""

import functools
import re
import time

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks.accelerators.on_cpu import as_on_accelerator

# XLA compiles without a device if it is given the device's data sheet.
H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 12 minor: 8 }
dnn_version_info { major: 9 minor: 7 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132
  fpus_per_core: 128
  clock_rate_ghz: 1.98
  device_memory_size: 84929347584
  memory_bandwidth: 3352320000000
  l2_cache_size: 52428800
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}
"""
OPERATIONS = {
    "kernels": "fusion|custom-call",
    "loops": "while",
    "scatters": "scatter",
    "sorts": "sort",
}
KEY = np.zeros(2, np.uint32)


@functools.cache
def mesh_of(platform):
    if platform == "gpu":
        topology = topologies.get_topology_desc(
            platform="cuda", target_config=H100, topology="1x1x1"
        )
    else:
        topology = topologies.get_topology_desc("v5e:2x2", "tpu")
    return jax.sharding.Mesh(topology.devices[:1], ("device",))


def compiled_figures(platform, call, parameter):
    place = jax.NamedSharding(mesh_of(platform), jax.P())
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place) for x in (KEY, parameter)]
    # The mesh is set for `sample_sharded`, which would otherwise take the CPU.
    with jax.sharding.use_abstract_mesh(place.mesh.abstract_mesh):
        lowered = jax.jit(call).lower(*shapes)
    start = time.process_time()
    compiled = lowered.compile()
    seconds = time.process_time() - start
    text, memory = compiled.as_text(), compiled.memory_analysis()
    figures = {name: len(re.findall(rf" (?:{op})\(", text)) for name, op in OPERATIONS.items()}
    working, output = memory.temp_size_in_bytes / 1e6, memory.output_size_in_bytes / 1e6
    ratio = working / output if output >= 1 else None  # A gradient is a few numbers.
    return figures | {"MB": working, "memory over output": ratio, "seconds": seconds}


def figures_of(row, platforms):
    """Every figure that a row's limits can name, for the `platforms` whose compilers are there."""
    for_tpu = jax.jit(row.call).trace(KEY, row.parameter).lower(lowering_platforms=("tpu",))
    figures = {
        "tests": as_on_accelerator(row.call, KEY, row.parameter)[1],
        "tpu scatters and sorts before compiling": len(
            re.findall(r'stablehlo\.(?:scatter|sort)"?\(', for_tpu.as_text())
        ),
    }
    for platform in platforms:
        ours = compiled_figures(platform, row.call, row.parameter)
        if row.peer:
            peer = compiled_figures(platform, row.peer, row.parameter)
            ours["memory over peer"] = ours["MB"] / peer["MB"] if peer["MB"] >= 1 else None
            ours["peer's seconds"] = peer["seconds"]
        figures |= {f"{platform} {name}": value for name, value in ours.items()}
    jax.clear_caches()
    return figures
