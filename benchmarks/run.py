"""Time ours beside each peer, interleaved, and print a Markdown table.

Usage: python -m benchmarks.run [text that a row's name must contain ...]
"""

import itertools
import sys

import jax

from benchmarks import chains, rows, usage
from benchmarks.harness import Compiled, medians


def all_rows():
    return itertools.chain(
        rows.closed_forms(),
        rows.rejection(),
        chains.steps(),
        rows.discrete(),
        rows.gamma_family(),
        rows.any_density(),
        usage.small_draws(),
        usage.eager_calls(),
        usage.large_draws(),
        usage.double_precision(),
    )


def costs(ours, peers):
    """The cells for compile time and memory."""
    if not isinstance(ours, Compiled):
        return "", ""
    theirs = getattr(peers.get("jax.random"), "compile_seconds", None)
    seconds = f"{ours.compile_seconds:.1f}" + (f" ({theirs:.1f})" if theirs else "")
    return seconds, f"{ours.memory_ratio():.1f}" if ours.output_bytes() > 10**5 else ""


def main(wanted):
    def is_wanted(name):
        return not wanted or any(text in name for text in wanted)

    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}\n")
    print("| Row | Ours, ms | Compile, s | Memory / output | Peer time / ours |")
    print("|---|--:|--:|--:|---|")
    for name, ours, peers in all_rows():
        if is_wanted(name):
            times = medians({"ours": ours, **peers})
            own = times.pop("ours")
            ratios = ", ".join(f"{p} {times[p] / own:.1f}x" for p in sorted(times, key=times.get))
            print(
                "|",
                " | ".join([name, f"{1e3 * own:.1f}", *costs(ours, peers), ratios]),
                "|",
                flush=True,
            )
    if is_wanted("Effective draws"):
        print("\n| Effective draws a second | Ours | BlackJAX's random walk | NumPyro's NUTS |")
        print("|---|--:|--:|--:|")
        for name, rates in chains.effective_rates():
            print(
                f"| {name} |", " | ".join(f"{round(rate, -2):,.0f}" for rate in rates.values()), "|"
            )


if __name__ == "__main__":
    main(sys.argv[1:])
