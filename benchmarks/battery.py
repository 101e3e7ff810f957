"""Count the densities that `from_density` gets right, refuses, or gets wrong.

    python -m benchmarks.battery [--at COMMIT_OR_FOLDER] [--seed N] [--float64] [--list] [KIND ...]

A case is wrong if its true u-error is over ten times the `error` that its table reports, or if it
does not integrate and is not refused. Only the first release's interface is used, so `--at` can run
the same cases on any commit.
"""

import argparse
import functools
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.densities import KINDS, cases_of

VERDICTS = ("right", "refused", "wrong")
ALLOWED = 10  # times the reported error
_TAIL = np.geomspace(1e-7, 1e-3, 40, endpoint=False)
LEVELS = np.concatenate([_TAIL, np.linspace(1e-3, 1 - 1e-3, 2001), 1 - _TAIL[::-1]])


class Result(NamedTuple):
    verdict: str
    case: np.ndarray  # (low, high, *parameters)
    reported: float
    true: float


@functools.cache
def _program(log_density):
    import jaxsample as js  # only now, since `main` chooses which copy

    @jax.jit
    def tabulate(case):
        low, high, *parameters = case
        return js.from_density(lambda x: log_density(x, *parameters), low, high)

    return tabulate


def judge(name, seed=0, dtype=np.float32):
    """The `Result` of each case of one kind."""
    kind, levels = KINDS[name], LEVELS.astype(dtype)
    for case in cases_of(name, seed, dtype):
        table = _program(kind.log_density)(case)
        reported, true = float(table.error), np.inf
        if not table.ok:
            yield Result("refused", case, reported, np.nan)
            continue
        if kind.cdf is not None:
            x = np.asarray(table.quantile(levels), np.float64)
            with np.errstate(all="ignore"):
                true = abs(kind.cdf(x, *case[2:].astype(np.float64)) - levels).max()
        yield Result("right" if true <= ALLOWED * reported else "wrong", case, reported, true)


def _use_library_at(place, scratch):
    if not Path(place, "jaxsample").is_dir():
        root = Path(__file__).parent.parent
        files = subprocess.check_output(["git", "-C", root, "archive", place, "jaxsample"])
        subprocess.run(["tar", "-xC", scratch], input=files, check=True)
        place = scratch
    sys.path.insert(0, str(Path(place).resolve()))


def _report(names, seed, dtype, lists_cases):
    total, notes = Counter(), []
    print("| Kind | Right | Refused | Wrong |\n|---|--:|--:|--:|")
    for name in names:
        results = list(judge(name, seed, dtype))
        counts = Counter(result.verdict for result in results)
        total += counts
        print("|", name, *(f"| {counts[verdict]}" for verdict in VERDICTS), "|", flush=True)
        expected = "right" if KINDS[name].cdf else "refused"
        notes += [(name, result) for result in results if result.verdict != expected]
    print(f"| All {total.total()}", *(f"| {total[verdict]}" for verdict in VERDICTS), "|")
    for name, (verdict, case, reported, true) in notes if lists_cases else ():
        shown = ", ".join(map(str, case))
        print(f"{verdict}: {name} ({shown}): error {reported:.2g}, true {true:.2g}")


def main():
    kinds = f"The kinds are: {'; '.join(KINDS)}."
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], epilog=kinds)
    parser.add_argument("kinds", nargs="*", help="parts of the names of the kinds to run")
    parser.add_argument("--at", help="a commit, or the folder of another checkout")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--list", action="store_true", help="show what is wrong or was refused")
    given = parser.parse_args()
    names = [name for name in KINDS if any(part in name for part in given.kinds or [""])]
    if not names:
        parser.error(f"no such kind. {kinds}")
    jax.config.update("jax_enable_x64", given.float64)
    with tempfile.TemporaryDirectory() as scratch:
        if given.at:
            _use_library_at(given.at, scratch)
        _report(names, given.seed, np.float64 if given.float64 else np.float32, given.list)


if __name__ == "__main__":
    main()
