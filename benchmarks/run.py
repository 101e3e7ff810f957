"""Time ours beside each peer, interleaved, and print Markdown tables.

Usage: python -m benchmarks.run [text that a row's or a table's name must contain ...]
"""

import importlib
import sys

import jax

from benchmarks.harness import Compiled, medians

# Each is imported only when it is run, since the peers differ.
TABLES = {
    "In bulk": "rows.closed_forms rows.rejection chains.steps rows.discrete rows.gamma_family",
    "More families": "more_methods.families more_methods.resamplers",
    "Any density": (
        "rows.any_density more_methods.adaptive more_methods.several_dimensions "
        "more_methods.expectations"
    ),
    "Inside a model": (
        "in_model.small_calls in_model.shaped_calls usage.small_draws usage.eager_calls "
        "in_model.approximate_peers"
    ),
    "Other sizes and precisions": "usage.large_draws usage.double_precision",
}


def rows_of(source):
    module, function = source.split(".")
    return getattr(importlib.import_module(f"benchmarks.{module}"), function)()


def cells(name, ours, peers):
    times = medians({"ours": ours, **peers})
    own, costs = times.pop("ours"), ["", ""]
    if isinstance(ours, Compiled):
        theirs = getattr(peers.get("jax.random"), "compile_seconds", None)
        costs = [
            f"{ours.compile_seconds:.1f}" + (f" ({theirs:.1f})" if theirs else ""),
            f"{ours.megabytes():.0f}",
        ]
    ratios = ", ".join(f"{peer} {times[peer] / own:.2f}x" for peer in sorted(times, key=times.get))
    return name, f"{1e3 * own:.2f}" if own < 1e-3 else f"{1e3 * own:.1f}", *costs, ratios


def show(title, header, rows):
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def main(wanted):
    def is_wanted(*names):
        return not wanted or any(text in name for text in wanted for name in names)

    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}")
    picks_rows = not wanted or not all(
        text in (*TABLES, "First calls", "Chains", "In the plane") for text in wanted
    )
    for title, sources in TABLES.items():
        if picks_rows or is_wanted(title):
            rows = (
                cells(*row)
                for source in sources.split()
                for row in rows_of(source)
                if is_wanted(title, row[0])
            )
            show(title, ["Row", "Ours, ms", "Compile, s", "Memory, MB", "Peer time / ours"], rows)
    if is_wanted("First calls"):
        rows = (
            (name, *(f"{x:.1f}" for x in waits)) for name, *waits in rows_of("first_calls.medians")
        )
        show("First calls", ["Call", "Seconds", "Yardsticks"], rows)
    if is_wanted("Chains"):
        rows = (
            (name, *(f"{round(rate, -2):,.0f}" for rate in rates.values()))
            for name, rates in rows_of("chains.effective_rates")
        )
        show(
            "Chains",
            ["Effective draws a second", "Ours", "BlackJAX's random walk", "NumPyro's NUTS"],
            rows,
        )
    if is_wanted("In the plane"):
        rows = (
            (name, *(f"{round(rate, -2):,.0f} ({wait:.0f} s)" for rate, wait in rates))
            for name, rates in rows_of("more_methods.planar_rates")
        )
        show(
            "In the plane",
            ["Effective draws a second (compile time)", "Ours", "NumPyro's NUTS"],
            rows,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
