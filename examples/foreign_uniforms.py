"""Uniforms from anywhere become draws by `quantile`."""

import numpy as np
from scipy import stats

import jaxsample as js

COUNT = 2**16


def congruential(count, state=1):
    """The minimal standard generator of Park and Miller (1988)."""
    modulus, values = 2**31 - 1, np.empty(count)
    for i in range(count):
        state = 16807 * state % modulus
        values[i] = state / modulus
    return values


sources = {
    "Mersenne Twister": np.random.Generator(np.random.MT19937(0)).random(COUNT),
    "congruential": congruential(COUNT),
    "Sobol": stats.qmc.Sobol(1, seed=0).random(COUNT)[:, 0],
}
dist, truth = js.Gamma(2.5), stats.gamma(2.5)
print(f"{'source':18}{'error of the mean':>18}{'KS p':>7}")
for name, u in sources.items():
    # Near one, float32 would round u; the upper half goes through the survival side.
    draws = np.where(u < 0.5, dist.quantile(u), dist.isf(1 - u)).astype(float)
    pvalue = stats.kstest(draws, truth.cdf).pvalue
    print(f"{name:18}{draws.mean() - truth.mean():18.1e}{pvalue:7.2f}")
    assert pvalue > 1e-4
