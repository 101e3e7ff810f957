"""Print what the accelerators' compilers make of each sampler, and fail if it passes a limit."""

import argparse
import sys

from benchmarks.accelerators.isolation import PACKAGES, is_installed, isolate

FOR_EACH_COMPILER = (
    *("kernels", "loops", "scatters", "sorts", "MB", "memory over output", "memory over peer"),
    *("seconds", "peer's seconds"),
)


def passed_limits(figures, limits):
    """A line for each figure beyond its limit. Those of a compiler that is absent are not known."""
    known = {name: figures[name] for name in limits if figures.get(name) is not None}
    return [f"{name}: {x:.3g} > {limits[name]}" for name, x in known.items() if x > limits[name]]


def cell(value):
    return "" if value is None else f"{value:.1f}" if isinstance(value, float) else str(value)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the rows whose names hold one of these")
    parser.add_argument("--quick", action="store_true", help="only the rows with special limits")
    parser.add_argument("--compilers", nargs="*", choices=list(PACKAGES), default=list(PACKAGES))
    options = parser.parse_args()
    platforms = list(filter(is_installed, options.compilers))
    print(
        "The network is cut off." if isolate() else "This system does not let the network be cut."
    )

    # These import JAX, which must come after `isolate`.
    from benchmarks.accelerators.compilers import figures_of
    from benchmarks.accelerators.rows import MORE_TESTS, MOST_TESTS, all_rows

    columns = ["tests", "tpu scatters and sorts before compiling"]
    columns += [f"{platform} {name}" for platform in platforms for name in FOR_EACH_COMPILER]
    print("\n| Call |", " | ".join(columns), "|\n|---|" + "--:|" * len(columns))
    failures, remarks, count = [], [], 0
    for name, row in all_rows(options.quick, options.words):
        count += 1
        try:
            figures = figures_of(row, platforms)
        except Exception as error:
            failures.append(f"{name}: {' '.join(str(error).split()):.300}")
            continue
        print(f"| {name} |", " | ".join(cell(figures.get(c)) for c in columns), "|", flush=True)
        limits = row.limits | {"tests": MORE_TESTS.get(name, MOST_TESTS)}
        failures += [f"{name}, {line}" for line in passed_limits(figures, limits)]
        # A known miss is shown at every run. So is a slow compilation, which is too noisy to fail.
        aims = {"tests": MOST_TESTS}
        for platform in platforms if row.peer else ():
            aims[f"{platform} seconds"] = round(
                max(5, 2 * figures[f"{platform} peer's seconds"]), 1
            )
        remarks += [f"{name}, {line}" for line in passed_limits(figures, aims)]

    print()
    for platform in sorted(set(PACKAGES) - set(platforms)):
        why = (
            f"{PACKAGES[platform]} is not installed"
            if platform in options.compilers
            else "not asked"
        )
        print(f"NOT COMPILED for a {platform.upper()} ({why}), so its limits are not checked.")
    print(*(f"Missed: {line}\n" for line in remarks), sep="", end="")
    print(*(f"FAILED: {line}\n" for line in failures), sep="", end="")
    print(f"{count} rows, {len(failures)} failures.")
    return bool(failures) or not count


if __name__ == "__main__":
    sys.exit(main())
