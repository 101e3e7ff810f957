"""Stream 10^9 normal draws in flat memory, and count those beyond five standard deviations."""

import resource
import sys

import jax
import jax.numpy as jnp
from scipy import stats

import jaxsample as js

DRAWS, BATCH = 10**9, 10**6


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


count_far = jax.jit(lambda x: jnp.sum(abs(x) > 5))
far, peaks = 0, []
for batch in js.sample_batches(jax.random.key(0), js.Normal().sample, DRAWS, BATCH, progress=True):
    far += int(count_far(batch))
    peaks.append(peak_megabytes())

expected, early = 2 * DRAWS * stats.norm.sf(5), peaks[len(peaks) // 10]
print(f"{far} draws beyond 5 sd, {expected:.0f} expected")
print(
    f"peak memory: {early:.0f} MB after a tenth of the draws, {peaks[-1]:.0f} MB after all 4000 MB"
)
assert abs(far - expected) < 4 * expected**0.5 and peaks[-1] < early + 100
