"""Time ours beside each peer, interleaved, and print a Markdown table.

Usage: python -m benchmarks.run [text that a row's name must contain ...]
"""

import statistics
import sys
import time

import jax

from benchmarks.rows import Compiled, rows

ROUNDS = 41
SECONDS_A_ROW = 1.5


def seconds(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def medians(calls):
    """Take turns, so that a slow spell of the machine hits all alike."""
    times, start = {name: [] for name in calls}, time.perf_counter()
    for count in range(ROUNDS):
        if count >= 3 and time.perf_counter() - start > SECONDS_A_ROW:
            break
        for name, call in calls.items():
            times[name].append(seconds(call))
    return {name: statistics.median(values) for name, values in times.items()}


def main(wanted):
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}\n")
    print(
        "| Row | Ours, ms | Compile, s | Memory / output | Peer time / ours "
        "|\n|---|--:|--:|--:|---|"
    )
    for name, ours, peers in rows():
        if wanted and not any(text in name for text in wanted):
            continue
        calls = {"ours": ours, **peers}
        for call in calls.values():
            if isinstance(call, Compiled):
                call.prepare()
        times = medians(calls)
        own = times.pop("ours")
        ratios = ", ".join(
            f"{peer} {times[peer] / own:.1f}x" for peer in sorted(times, key=times.get)
        )
        memory = f"{ours.memory_ratio():.1f}" if ours.output_bytes() > 10**5 else ""
        print(
            f"| {name} | {1e3 * own:.2f} | {ours.compile_seconds:.1f} | {memory} | {ratios} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
