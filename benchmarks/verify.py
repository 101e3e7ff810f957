"""Look for bias: 10^8 draws of every sampler against SciPy, in the body and in the tails.

Usage: python -m benchmarks.verify [text that a case's name must contain ...]

The body is cut into 1,000 equally likely bins. Beyond 10^-3 each tail has two bins a decade, down
to an expected count of ten. Each part gets its own chi-squared test.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from benchmarks.laws import cases

BATCH, BATCHES = 250_000, 400
DRAWS = BATCH * BATCHES
FALSE_ALARMS = 0.01  # the chance that a whole run of sound samplers fails
TAIL = 1e-3


def edges_for(oracle, dtype):
    """Bin edges in the dtype, and the chance that a rounded draw is at most each."""
    levels = TAIL * 10 ** (-np.arange(1, 9) / 2)
    with np.errstate(all="ignore"):
        edges = np.r_[oracle.ppf(levels), oracle.ppf(np.arange(1, 1000) / 1000), oracle.isf(levels)]
        edges = np.unique(edges[np.isfinite(edges)].astype(dtype))
        if dtype.kind != "f":
            edges = np.union1d(edges, edges - 1)
            return edges, oracle.cdf(edges)
        # XLA flushes subnormal numbers to zero.
        edges = edges[np.isfinite(edges) & (abs(edges) > 1e4 * np.finfo(dtype).tiny)]
        wide, gap = (
            edges.astype(float),
            (np.nextafter(edges, dtype.type(np.inf)) - edges).astype(float),
        )
        below = oracle.cdf(wide + gap / 2)
        # Leave out an edge where two units in the last place would move a bin's count visibly.
        blur = DRAWS * (oracle.cdf(wide + 2 * gap) - oracle.cdf(wide - 2 * gap)) / 2
    is_sharp = blur < 0.25 * np.sqrt(DRAWS * np.minimum(TAIL, np.minimum(below, 1 - below)))
    return edges[is_sharp], below[is_sharp]


@jax.jit
def bins_of(edges, x):
    """How many of 2048 edges lie below each x. This is several times faster than `searchsorted`."""

    def narrow(step, count):
        trial = count + (1024 >> step)
        edge = edges.at[trial - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(edge < x, trial, count)

    has_failures = (x != x if x.dtype.kind == "f" else x < 0).any()
    return jax.lax.fori_loop(
        np.int32(0), np.int32(11), narrow, jnp.zeros(x.shape, np.int32)
    ), has_failures


def counts_in(edges, x):
    bins, has_failures = bins_of(np.pad(edges, (0, 2048 - edges.size), mode="edge"), x)
    assert x.shape == (BATCH,) and not has_failures
    counts = np.bincount(bins, minlength=2048)
    return np.r_[counts[: edges.size], counts[edges.size :].sum()]


def p_values(sample, oracle, key):
    """(body, tails); a part with no bins gets NaN."""
    edges, below = edges_for(oracle, jax.eval_shape(lambda: sample(key, BATCH)).dtype)
    is_kept = DRAWS * np.minimum(np.diff(below, prepend=0), 1 - below) > 9  # as chi-squared needs
    edges, below = edges[is_kept], np.r_[0, below[is_kept], 1]
    draw = jax.jit(lambda number: sample(jax.random.fold_in(key, number), BATCH))
    observed = sum(counts_in(edges, draw(number)) for number in range(BATCHES))
    expected = DRAWS * np.diff(below)
    is_tail = (below[1:] < 1.001 * TAIL) | (below[:-1] > 1 - 1.001 * TAIL)

    def test(part, constraints):
        statistic = ((observed[part] - expected[part]) ** 2 / expected[part]).sum()
        return (
            stats.chi2.sf(statistic, part.sum() - constraints)
            if part.sum() > constraints
            else np.nan
        )

    return test(~is_tail, 1), test(is_tail, 0)


def main(wanted):
    chosen = [
        (number, *case)
        for number, case in enumerate(cases())
        if not wanted or any(text in case[0] for text in wanted)
    ]
    print("| Sampler | float32 body | tails | float64 body | tails |\n|---|--:|--:|--:|--:|")
    found = []
    for number, name, sample, oracle in chosen:
        row = []
        for is_wide in (False, True):
            with jax.enable_x64(is_wide):
                row += p_values(sample, oracle, jax.random.key(2 * number + is_wide))
        print(
            f"| {name} |",
            " | ".join("" if np.isnan(p) else f"{p:.2g}" for p in row),
            "|",
            flush=True,
        )
        found += [p for p in row if not np.isnan(p)]
        jax.clear_caches()
    threshold, evenness = FALSE_ALARMS / len(found), stats.kstest(found, "uniform").pvalue
    print(
        f"\n{len(found)} tests: least p {min(found):.2g}, threshold {threshold:.2g}, "
        f"KS p of the p-values {evenness:.2g}"
    )
    return min(found) > threshold


if __name__ == "__main__":
    sys.exit(0 if main(sys.argv[1:]) else 1)
