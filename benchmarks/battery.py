"""Count the densities and the integrals that the library gets right, refuses, or gets wrong.

    python -m benchmarks.battery [--at COMMIT_OR_FOLDER] [--seed N] [--float64] [--list]
                                 [--only {densities,integrals}] [KIND ...]

A density is wrong if its true u-error is over ten times the `error` that its table reports, or if
it does not integrate and is not refused.

An integral is right within 2e-4 of its scale, or 1e-3 for a derivative, and where it is an inf that
the exact answer rounds to. It is refused if it is NaN and `checkify` gives a reason. Anything else
is wrong.

Only the public interface is used, so `--at` can run the same cases on another commit: the densities
on any, and the integrals from c86a1c3 on.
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
from jax.experimental import checkify

from benchmarks import densities, integrals

VERDICTS = ("right", "refused", "wrong")
ALLOWED = 10  # times the reported error
_TAIL = np.geomspace(1e-7, 1e-3, 40, endpoint=False)
LEVELS = np.concatenate([_TAIL, np.linspace(1e-3, 1 - 1e-3, 2001), 1 - _TAIL[::-1]])


class Result(NamedTuple):
    verdict: str
    case: np.ndarray
    detail: str
    refusal_is_due: bool

    @property
    def falls_short(self):
        return self.verdict == "wrong" or (self.verdict == "refused" and not self.refusal_is_due)


@functools.cache
def _program(log_density):
    import jaxsample as js  # only now, since `main` chooses which copy

    @jax.jit
    def tabulate(case):
        low, high, *parameters = case
        return js.from_density(lambda x: log_density(x, *parameters), low, high)

    return tabulate


def judge(name, seed=0, dtype=np.float32):
    """The `Result` of each case of one kind of density."""
    kind, levels = densities.KINDS[name], LEVELS.astype(dtype)
    for case in densities.cases_of(name, seed, dtype):
        table = _program(kind.log_density)(case)
        reported, true = float(table.error), np.inf
        if not table.ok:
            yield Result("refused", case, f"error {reported:.2g}", kind.cdf is None)
            continue
        if kind.cdf is not None:
            x = np.asarray(table.quantile(levels), np.float64)
            with np.errstate(all="ignore"):
                true = abs(kind.cdf(x, *case[2:].astype(np.float64)) - levels).max()
        verdict = "right" if true <= ALLOWED * reported else "wrong"
        yield Result(verdict, case, f"error {reported:.2g}, true {true:.2g}", kind.cdf is None)


@functools.cache
def _checked_program(call):
    import jaxsample as js

    # One program gives both the value and the reason for a refusal, so a kind compiles once.
    return jax.jit(checkify.checkify(lambda case: call(js, *case)))


def judge_integral(name, seed=0, dtype=np.float32):
    """The `Result` of each case of one kind of integral."""
    kind = integrals.KINDS[name]
    for case in integrals.cases_of(name, seed, dtype):
        error, value = _checked_program(kind.call)(case)
        value, parameters = float(value), case.astype(np.float64)
        with np.errstate(all="ignore"):
            exact = float(kind.exact(*parameters))
            scale = max(abs(exact), kind.scale(*parameters) if kind.scale else 0)
            rounded = float(dtype(exact))
        reason = error.get() if np.isnan(value) else None
        is_near = np.isfinite(exact) and abs(value - exact) <= kind.tolerance * scale
        verdict = "right" if is_near or value == rounded else "refused" if reason else "wrong"
        detail = f"exact {exact:.7g}, got {value:.7g}" + (f": {reason}" if reason else "")
        yield Result(verdict, case, detail, kind.refuses_inf and bool(np.isinf(rounded)))


TABLES = {"densities": (densities.KINDS, judge), "integrals": (integrals.KINDS, judge_integral)}


def _use_library_at(place, scratch):
    if not Path(place, "jaxsample").is_dir():
        root = Path(__file__).parent.parent
        files = subprocess.check_output(["git", "-C", root, "archive", place, "jaxsample"])
        subprocess.run(["tar", "-xC", scratch], input=files, check=True)
        place = scratch
    sys.path.insert(0, str(Path(place).resolve()))


def _report(title, results_of, names, lists_cases):
    total, notes = Counter(), []
    print(f"| {title} | Right | Refused | Wrong |\n|---|--:|--:|--:|")
    for name in names:
        results = list(results_of(name))
        counts = Counter(result.verdict for result in results)
        total += counts
        print("|", name, *(f"| {counts[verdict]}" for verdict in VERDICTS), "|", flush=True)
        notes += [(name, result) for result in results if result.falls_short]
    print(f"| All {total.total()}", *(f"| {total[verdict]}" for verdict in VERDICTS), "|")
    due = total["refused"] + total["wrong"] - len(notes)
    print(f"\nOf the refusals, {due} are due: there is no finite answer.\n")
    for name, result in notes if lists_cases else ():
        print(f"{result.verdict}: {name} ({', '.join(map(str, result.case))}): {result.detail}")
    if lists_cases and notes:
        print()


def main():
    kinds = f"The kinds are: {'; '.join([*densities.KINDS, *integrals.KINDS])}."
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], epilog=kinds)
    parser.add_argument("kinds", nargs="*", help="parts of the names of the kinds to run")
    parser.add_argument("--at", help="a commit, or the folder of another checkout")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--list", action="store_true", help="show what is wrong or was refused")
    parser.add_argument("--only", choices=TABLES, help="print one of the two tables")
    given = parser.parse_args()
    chosen = {
        title: [name for name in known if any(part in name for part in given.kinds or [""])]
        for title, (known, _) in TABLES.items()
        if given.only in (None, title)
    }
    if not any(chosen.values()):
        parser.error(f"no such kind. {kinds}")
    jax.config.update("jax_enable_x64", given.float64)
    dtype = np.float64 if given.float64 else np.float32
    with tempfile.TemporaryDirectory() as scratch:
        if given.at:
            _use_library_at(given.at, scratch)
        for title, names in chosen.items():
            if names:
                results_of = functools.partial(TABLES[title][1], seed=given.seed, dtype=dtype)
                _report(title.capitalize(), results_of, names, given.list)


if __name__ == "__main__":
    main()
