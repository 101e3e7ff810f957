"""Prepare a process for the accelerators' compilers. This must run before JAX is imported."""

import contextlib
import os
from importlib import metadata

# Unless it is told what machine it is on, libtpu asks a cloud's metadata server.
SETTINGS = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_LOG_DIR": "disabled",
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
}
PACKAGES = {"gpu": "jax-cuda12-plugin", "tpu": "libtpu"}


def is_installed(platform):
    return any(metadata.distributions(name=PACKAGES[platform]))


def isolate():
    """Set the compilers' variables, and leave the network. Returns whether the system let it go."""
    os.environ.update(SETTINGS)
    # Tuning a kernel would need a device.
    os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0"
    for assembler in metadata.distributions(name="nvidia-cuda-nvcc-cu12"):
        place = assembler.locate_file("nvidia/cuda_nvcc")
        os.environ["XLA_FLAGS"] += f" --xla_gpu_cuda_data_dir={place}"
    if hasattr(os, "unshare"):
        # Anyone but root gets an empty network only together with a user namespace.
        for namespaces in (os.CLONE_NEWNET, os.CLONE_NEWNET | os.CLONE_NEWUSER):
            with contextlib.suppress(OSError):
                os.unshare(namespaces)
                return True
    return False
