"""Run the checks and the timings, and print a report for a bug report."""

import argparse
import os
import platform
import sys
import time
from importlib import metadata

import jax

import jaxsample as js
from jaxsample.selftest._checks import CHECKS, Check
from jaxsample.selftest._timings import ROWS, SIZE, time_both

_PLUGINS = ("jax-cuda12-plugin", "jax-cuda13-plugin", "libtpu")


def _describe_setup() -> None:
    installed = {package.name.replace("_", "-"): package for package in metadata.distributions()}
    names = [name for name in ("jax", "jaxlib", *_PLUGINS, "numpy", "scipy") if name in installed]
    versions = ", ".join(f"{name} {installed[name].version}" for name in names)
    device = jax.devices()[0]
    print(f"jaxsample {js.__version__}, {versions}")
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    print(f"Device: {device.device_kind} ({device.platform}), 1 of {jax.device_count()}; float32")
    for name in ("XLA_FLAGS", "JAX_DEFAULT_MATMUL_PRECISION"):
        if os.environ.get(name):
            print(f"{name}={os.environ[name]}")


def _passes(name: str, check: Check) -> bool:
    """Run one check, and print its line. One that raises has failed, and the rest still run."""
    try:
        measure, value, limit = check()
        is_passed = bool(value <= limit)
        finding = f"{measure} {value:.3g}, limit {limit:.3g}"
    except Exception as error:
        is_passed = False
        finding = f"{type(error).__name__}: {' '.join(str(error).split()):.300}"
    print(f"{'ok' if is_passed else 'FAIL':5}{name:48}{finding}", flush=True)
    return is_passed


def _main() -> int:
    parser = argparse.ArgumentParser("python -m jaxsample.selftest", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the lines whose names hold one of these")
    words = parser.parse_args().words or [""]
    checks = {name: check for name, check in CHECKS.items() if any(w in name for w in words)}
    rows = {name: row for name, row in ROWS.items() if any(w in name for w in words)}
    if not checks and not rows:
        parser.error(f"no line's name holds any of {words}. Try bias, tail, table or gradient.")

    start = time.perf_counter()
    # This is a program of its own, and its limits are those of float32.
    jax.config.update("jax_enable_x64", False)
    _describe_setup()
    print()
    passed = sum(_passes(name, check) for name, check in checks.items())
    if rows:
        print(f"\nMilliseconds for {SIZE:,} draws: ours, and then jax.random's")
    for name, row in rows.items():
        ours, theirs = time_both(row)
        print(f"{'':5}{name:48}{ours:9.2f}{theirs:9.2f}{theirs / ours:8.1f}x", flush=True)
    seconds = time.perf_counter() - start
    print(f"\n{passed} of {len(checks)} checks passed, in {seconds:.0f} s.")
    return int(passed < len(checks))


if __name__ == "__main__":
    sys.exit(_main())
