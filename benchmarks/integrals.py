"""The battery's integrals: calls of the library with exact answers, and seeded parameters for them.

A call takes the library and its parameters, so one compiled program serves all of its cases. Its
exact answer is in float64, and gets the parameters as they were rounded for the call.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from jax.scipy.special import gammaln
from scipy import integrate, optimize, special, stats

from benchmarks.densities import INF, decades, seeded, signed

CASES_OF_A_KIND = 30


class Kind(NamedTuple):
    call: Callable  # (js, *parameters)
    exact: Callable  # (*parameters)
    choose: Callable  # from a NumPy generator to the parameters
    scale: Callable | None = None  # (*parameters); a floor under the size of the exact answer
    tolerance: float = 2e-4  # as a share of the scale
    refuses_inf: bool = False  # whether the documented answer to divergence is a refusal


def cases_of(name, seed=0, dtype=np.float32):
    """One row of parameters for each case."""
    return seeded(name, KINDS[name].choose, CASES_OF_A_KIND, seed, dtype)


def expectation(*fields):
    return Kind(*fields, refuses_inf=True)


def derivative(*fields):
    return Kind(*fields, tolerance=1e-3)


def nats(*fields):
    return Kind(*fields, scale=lambda *parameters: 1)


def around(rng, edge):
    """Above the edge of divergence in 60% of the cases, on it in 10%, and below it in the rest."""
    offsets = decades(rng, 0.05, 3), 0, -edge * rng.uniform(0.01, 0.35)
    return edge + rng.choice(offsets, p=[0.6, 0.1, 0.3])


def quad(fn, points):
    pieces = itertools.pairwise(points)
    return sum(integrate.quad(fn, *piece, epsabs=1e-11, epsrel=1e-9)[0] for piece in pieces)


# Windows, steps and waves


def window(make, cdf, choose):
    """An indicator with a probability of 1e-3 to 1e-2, at a uniform level of the CDF."""

    def quantile(level, parameters):
        return optimize.brentq(lambda x: cdf(x, *parameters) - level, -1e6, 1e6, xtol=1e-14)

    def with_edges(rng):
        parameters, chance = choose(rng), decades(rng, 1e-3, 1e-2)
        level = rng.uniform(0, 1 - chance)
        a, b = quantile(level, parameters), quantile(level + chance, parameters)
        # With fewer floats inside, the rounding of an edge alone could use up the tolerance.
        is_resolved = b - a > 2e4 * np.spacing(np.float32(max(abs(a), abs(b))))
        return (a, b, *parameters) if is_resolved else with_edges(rng)

    return expectation(
        lambda js, a, b, *rest: make(js, *rest).expect(lambda x: 1.0 * ((a < x) & (x < b))),
        lambda a, b, *rest: cdf(b, *rest) - cdf(a, *rest),
        with_edges,
    )


def two_modes(js, weight, loc, scale):
    return js.Mixture(jnp.stack([1 - weight, weight]), [js.Normal(), js.Normal(loc, scale)])


def two_modes_cdf(x, weight, loc, scale):
    return (1 - weight) * stats.norm.cdf(x) + weight * stats.norm.cdf(x, loc, scale)


def two_modes_entropy(weight, loc, scale):
    def density(x):
        return (1 - weight) * np.exp(-x * x / 2) + weight / scale * np.exp(
            -(((x - loc) / scale) ** 2) / 2
        )

    steps = np.arange(-9, 10)
    points = np.union1d(steps, loc + scale * steps)
    return quad(lambda x: special.entr(density(x) / np.sqrt(2 * np.pi)), points)


def second_mode(rng):
    return rng.uniform(0.05, 0.95), signed(rng, 2, 50), decades(rng, 0.05, 3)


def of_floor(fn, loc, scale):
    """E fn(floor(X)) for a normal X."""
    k = np.arange(np.floor(loc - 10 * scale), loc + 10 * scale + 1)
    return fn(k[:-1]) @ np.diff(stats.norm.cdf(k, loc, scale))


def wave_size(rate, phase):
    """E |cos(rate Z + phase)|, from the Fourier series of |cos|."""
    n = np.arange(1, 50)
    terms = (-1) ** n / (1 - 4 * n**2) * np.cos(2 * n * phase) * np.exp(-2 * (n * rate) ** 2)
    return (2 + 4 * terms.sum()) / np.pi


def atom_in_window(rng):
    """The point mass is on the closed edge, on the open one, or inside, each as often."""
    at, width = rng.normal(0, 2), decades(rng, 0.1, 3)
    share = rng.choice([0, 1, rng.uniform()])
    return at - share * width, at + (1 - share) * width, rng.uniform(0.05, 0.95), at, 0


# Poles and tails


def normal_power(power, at):
    """E |Z - at|^power."""
    if power <= -1:
        return INF
    central = 2 ** (power / 2) * special.gamma((1 + power) / 2) / np.sqrt(np.pi)
    return central * special.hyp1f1(-power / 2, 0.5, -at * at / 2)


def pareto_power(power, tail, scale):
    return scale**power * tail / (tail - power) if tail > power else INF


def student_power(power, df, scale):
    """E |X|^power."""
    if df <= power:
        return INF
    ratio = special.beta((1 + power) / 2, (df - power) / 2) / special.beta(0.5, df / 2)
    return (scale * np.sqrt(df)) ** power * ratio


def student_mean_above(df, low):
    return (df + low**2) / (df - 1) * stats.t.pdf(low, df) / stats.t.sf(low, df) if df > 1 else INF


def power_and_tail(rng):
    power = rng.choice([0.5, 1, 2, 3, 4])
    return power, around(rng, power), decades(rng, 1e-2, 1e2)


def tilted_counts(rng):
    """The sum of exp(tilt k) diverges from a tilt of -log(1 - p) on."""
    p, share = rng.uniform(0.05, 0.9), rng.choice([rng.uniform(-1, 0.9), rng.uniform(1.02, 1.5)])
    return decades(rng, 0.5, 10), p, -np.log1p(-p) * share


def far_normal(rng):
    loc = signed(rng, 1e2, 1e15)
    return loc, abs(loc) * decades(rng, 1e-4, 1e-2)


# Means and variances


def moments(make, raw, choose):
    """The mean if the first parameter is 1, or else the variance. `raw` gives E X^k, for X > 0."""

    def call(js, order, *parameters):
        dist = make(js, *parameters)
        # Unlike a select, a branch keeps one moment's refusal from excusing the other's NaN.
        return jax.lax.cond(order == 1, lambda: dist.mean, lambda: dist.variance)

    def exact(order, *parameters):
        moment = raw(order, *parameters)
        return moment if order == 1 or moment == INF else moment - raw(1, *parameters) ** 2

    def with_order(rng):
        order = rng.choice([1, 2])
        return order, *choose(rng, order)

    return Kind(call, exact, with_order)


def tail_and_scale(rng, order):
    return around(rng, order), decades(rng, 1e-2, 1e2)


def density_table(log_density, raw):
    """The formula takes x / scale, and its tail falls as x^-tail."""

    def make(js, tail, scale):
        return js.from_density(lambda x: log_density(x / scale, tail), 0)

    return moments(make, raw, tail_and_scale)


def radius_power(k, tail, scale):
    """For the density r^2 / (1 + r^2)^((3 + tail) / 2)."""
    ratio = special.beta((3 + k) / 2, (tail - k) / 2) / special.beta(1.5, tail / 2)
    return scale**k * ratio if tail > k else INF


def cut_pareto(js, tail, end):
    return js.from_density(lambda x: jnp.where(x < end, -(tail + 1) * jnp.log(x), -INF), 1)


def cut_pareto_power(k, tail, end):
    return special.exprel((k - tail) * np.log(end)) / special.exprel(-tail * np.log(end))


def lognormal_table(js, loc, scale):
    return js.from_density(lambda x: -0.5 * ((jnp.log(x) - loc) / scale) ** 2 - jnp.log(x), 0)


def lognormal_power(k, loc, scale):
    return np.exp(k * loc + (k * scale) ** 2 / 2)


def generalised_pareto(js, tail, scale):
    return js.from_cdf(lambda x: 1 - (1 + x / (tail * scale)) ** -tail, 0)


def generalised_pareto_power(k, tail, scale):
    return (tail * scale) ** k * tail * special.beta(k + 1, tail - k) if tail > k else INF


def yule_power(k, r):
    """The masses gamma(n) / gamma(n + r) telescope, and so do n and n (n + 1) times them."""
    if r <= k + 1:
        return INF
    mean = (r - 1) / (r - 2)
    return mean if k == 1 else 2 * (r - 1) / (r - 3) - mean


# Derivatives


def call_price(spot, strike, spread):
    """Black and Scholes's formula with no interest. `spread` is the deviation of the log price."""
    digital = digital_price(spot, strike, spread)
    return spot * mpmath.ncdf(mpmath.log(spot / strike) / spread + spread / 2) - strike * digital


def digital_price(spot, strike, spread):
    return mpmath.ncdf(mpmath.log(spot / strike) / spread - spread / 2)


CALL = (lambda x, strike: jnp.maximum(x - strike, 0)), call_price
DIGITAL = (lambda x, strike: jnp.where(x > strike, 1.0, 0.0)), digital_price


def option(rng):
    spot, spread = decades(rng, 1, 1e3), decades(rng, 0.05, 0.8)
    return spot, spot * np.exp(spread * rng.uniform(-2.5, 2.5)), spread


def greek(order, payoff, price):
    """A derivative in the strike if the first parameter is 1, or in the spot if it is 0."""

    def call(js, in_strike, spot, strike, spread):
        def value(step):
            now, at = spot + (1 - in_strike) * step, strike + in_strike * step
            return js.Normal().expect(
                lambda z: payoff(now * jnp.exp(spread * (z - spread / 2)), at)
            )

        return (jax.grad(value) if order == 1 else jax.grad(jax.grad(value)))(jnp.zeros_like(spot))

    def exact(in_strike, spot, strike, spread, order=order):
        orders = (0, order) if in_strike else (order, 0)
        return float(mpmath.diff(lambda *at: price(*at, spread), (spot, strike), orders))

    def scale(in_strike, spot, strike, spread):
        """A digital's gamma crosses zero, so its size is that of its delta over one deviation."""
        deviation = spread * (strike if in_strike else spot)
        return abs(exact(in_strike, spot, strike, spread, order=1)) / deviation

    crosses_zero = order == 2 and price is digital_price
    return derivative(
        call, exact, lambda rng: (rng.choice([0, 1]), *option(rng)), scale if crosses_zero else None
    )


def spread_gamma(js, width, spot, strike, spread):
    def value(spot):
        price = js.LogNormal(jnp.log(spot) - spread**2 / 2, spread)
        return price.expect(lambda x: jnp.clip(x - strike, 0, width * strike))

    return jax.grad(jax.grad(value))(spot)


def call_gamma(spot, strike, spread):
    return stats.norm.pdf(np.log(spot / strike) / spread + spread / 2) / (spot * spread)


def batch_slope(js, edge, *locs):
    batch = js.Normal(jnp.stack(locs))
    return jax.grad(lambda edge: batch.expect(lambda x: jnp.where(x < edge, 1.0, 0.0)).sum())(edge)


# Entropies and divergences


def normal_entropy(scale):
    return np.log(scale * np.sqrt(2 * np.pi * np.e))


def cut_normal_entropy(low, high):
    if low > 0:  # The CDF is precise only in the lower tail.
        low, high = -high, -low
    mass = stats.norm.cdf(high) - stats.norm.cdf(low)
    return (
        normal_entropy(mass) + (low * stats.norm.pdf(low) - high * stats.norm.pdf(high)) / 2 / mass
    )


def student_from_normal(js, df, scale):
    return js.kl_divergence(js.StudentT(df), js.Normal(0, scale))


def student_from_normal_exact(df, scale):
    square = df / (df - 2) / scale**2 if df > 2 else INF
    return normal_entropy(scale) + (square - 1) / 2 - stats.t.entropy(df)


def gamma_from_gamma(a, b, rate):
    """Gamma(a, 1) from Gamma(b, rate)."""
    logs = special.gammaln(b) - special.gammaln(a) - b * np.log(rate)
    return (a - b) * special.digamma(a) + logs + a * (rate - 1)


def near_gammas(rng):
    a = decades(rng, 0.5, 1e5)
    return a, *np.array([a, 1]) * (1 + rng.normal(size=2) * decades(rng, 1e-4, 0.1) / np.sqrt(a))


def angle(rng):
    return rng.uniform(-np.pi, np.pi), decades(rng, 0.1, 50)


def two_angles(js, weight, *angles):
    parts = [js.VonMises(*angles[:2]), js.VonMises(*angles[2:])]
    return js.Mixture(jnp.stack([weight, 1 - weight]), parts)


def on_circle(p, q):
    """The divergence of two such mixtures. On a circle the trapezoid rule is exact enough."""
    x = np.linspace(-np.pi, np.pi, 4096, endpoint=False)
    p, q = (
        weight * stats.vonmises.pdf(x, k, loc) + (1 - weight) * stats.vonmises.pdf(x, k2, loc2)
        for weight, loc, k, loc2, k2 in (p, q)
    )
    return 2 * np.pi * special.rel_entr(p, q).mean()


KINDS = {
    "a window in a Normal": window(
        lambda js, loc, scale: js.Normal(loc, scale),
        stats.norm.cdf,
        lambda rng: (rng.normal(0, 3), decades(rng, 0.5, 100)),
    ),
    "a window in a Gamma": window(
        lambda js, shape, rate: js.Gamma(shape, rate),
        lambda x, shape, rate: stats.gamma.cdf(rate * x, shape),
        lambda rng: (decades(rng, 0.5, 30), decades(rng, 0.1, 10)),
    ),
    "a window in a Mixture": window(two_modes, two_modes_cdf, second_mode),
    "narrow bumps": expectation(
        lambda js, at, width: js.Normal().expect(lambda x: jnp.exp(-0.5 * ((x - at) / width) ** 2)),
        lambda at, width: width * np.sqrt(2 * np.pi) * stats.norm.pdf(at, 0, np.hypot(1, width)),
        lambda rng: (rng.uniform(-2.5, 2.5), decades(rng, 3e-3, 0.1)),
    ),
    "staircases": expectation(
        lambda js, loc, scale: js.Normal(loc, scale).expect(jnp.floor),
        lambda *normal: of_floor(np.positive, *normal),
        lambda rng: (rng.normal(0, 3), decades(rng, 0.2, 30)),
        lambda *normal: of_floor(abs, *normal),
    ),
    "oscillation": expectation(
        lambda js, rate, phase: js.Normal().expect(lambda x: jnp.cos(rate * x + phase)),
        lambda rate, phase: np.cos(phase) * np.exp(-(rate**2) / 2),
        lambda rng: (decades(rng, 0.5, 100), rng.uniform(0, 2 * np.pi)),
        wave_size,
    ),
    "a point mass under an indicator": expectation(
        lambda js, a, b, *mode: two_modes(js, *mode).expect(lambda x: 1.0 * ((a <= x) & (x < b))),
        lambda a, b, weight, at, _: (
            (1 - weight) * (stats.norm.cdf(b) - stats.norm.cdf(a)) + weight * (a <= at < b)
        ),
        atom_in_window,
    ),
    "small powers at a Gamma's pole": expectation(
        lambda js, shape, power: js.Gamma(shape).expect(lambda x: x**power),
        special.poch,
        lambda rng: (decades(rng, 0.005, 0.1), decades(rng, 0.005, 0.5)),
    ),
    "logs at a Gamma's pole": expectation(
        lambda js, shape, rate: js.Gamma(shape, rate).expect(jnp.log),
        lambda shape, rate: special.digamma(shape) - np.log(rate),
        lambda rng: (decades(rng, 0.005, 0.1), decades(rng, 1, 100)),
    ),
    "small powers at a Beta's pole": expectation(
        lambda js, a, b, power: js.Beta(a, b).expect(lambda x: (1 - x) ** power),
        lambda a, b, power: special.beta(a, b + power) / special.beta(a, b),
        lambda rng: (decades(rng, 0.5, 5), decades(rng, 0.02, 0.9), decades(rng, 0.01, 0.5)),
    ),
    "logs at a Beta's pole": expectation(
        lambda js, a, b: js.Beta(a, b).expect(lambda x: jnp.log1p(-x)),
        lambda a, b: special.digamma(b) - special.digamma(a + b),
        lambda rng: (decades(rng, 0.5, 5), decades(rng, 0.02, 0.9)),
    ),
    "interior poles": expectation(
        lambda js, power, at: js.Normal().expect(lambda x: abs(x - at) ** power),
        normal_power,
        lambda rng: (-rng.uniform(0.05, 1.5), rng.choice([0, 1, 1]) * rng.uniform(-2.5, 2.5)),
    ),
    "powers of a Pareto": expectation(
        lambda js, power, tail, scale: js.Pareto(concentration=tail, scale=scale).expect(
            lambda x: x**power
        ),
        pareto_power,
        power_and_tail,
    ),
    "powers of a StudentT": expectation(
        lambda js, power, df, scale: js.StudentT(df, 0, scale).expect(lambda x: abs(x) ** power),
        student_power,
        power_and_tail,
    ),
    "exponentials near overflow": expectation(
        lambda js, loc, scale: js.Normal(loc, scale).expect(jnp.exp),
        lambda loc, scale: lognormal_power(1, loc, scale),
        lambda rng: (rng.normal(0, 10), rng.uniform(1, 14)),
    ),
    "squares at far locations": expectation(
        lambda js, loc, scale: js.Normal(loc, scale).expect(lambda x: (x - loc) ** 2),
        lambda loc, scale: scale**2,
        far_normal,
    ),
    "means in tiny and huge units": expectation(
        lambda js, shape, rate: js.Gamma(shape, rate).expect(lambda x: x),
        lambda shape, rate: shape / rate,
        lambda rng: (decades(rng, 0.5, 20), 10 ** signed(rng, 8, 33)),
    ),
    "counts above a threshold": expectation(
        lambda js, rate, z: js.Poisson(rate).expect(lambda k: 1.0 * (k > z)),
        lambda rate, z: stats.poisson.sf(z, rate),
        lambda rng: (rate := decades(rng, 0.5, 1e6), rate + rng.uniform(-2, 4) * np.sqrt(rate)),
    ),
    "exponentials of counts": expectation(
        lambda js, n, p, tilt: js.NegativeBinomial(n, p).expect(lambda k: jnp.exp(tilt * k)),
        lambda n, p, tilt: (p / max(1 - (1 - p) * np.exp(tilt), np.float64(0))) ** n,
        tilted_counts,
    ),
    "delta of a call": greek(1, *CALL),
    "gamma of a call": greek(2, *CALL),
    "delta of a digital": greek(1, *DIGITAL),
    "gamma of a digital": greek(2, *DIGITAL),
    "gamma of a call spread": derivative(
        spread_gamma,
        lambda width, spot, strike, spread: (
            call_gamma(spot, strike, spread) - call_gamma(spot, (1 + width) * strike, spread)
        ),
        lambda rng: (decades(rng, 0.01, 0.5), *option(rng)),
        lambda width, *option: call_gamma(*option),
    ),
    "slope of a jump in a batch": derivative(
        batch_slope,
        lambda edge, *locs: stats.norm.pdf(edge, locs).sum(),
        lambda rng: rng.uniform(-2, 2, 4),
    ),
    "mean of a Truncated StudentT": Kind(
        lambda js, df, low: js.Truncated(js.StudentT(df), low).mean,
        student_mean_above,
        lambda rng: (around(rng, 1), rng.uniform(-1, 10)),
    ),
    "moments of a Truncated Pareto": moments(
        lambda js, tail, low: js.Truncated(js.Pareto(concentration=tail, scale=1), low),
        pareto_power,
        lambda rng, order: (around(rng, order), decades(rng, 1.1, 100)),
    ),
    "moments of a Transformed Pareto": moments(
        lambda js, tail, scale: js.Transformed(
            js.Pareto(concentration=tail, scale=scale), jnp.square, jnp.sqrt
        ),
        lambda k, tail, scale: pareto_power(2 * k, tail, scale),
        lambda rng, order: tail_and_scale(rng, 2 * order),
    ),
    "variance of a Transformed StudentT": Kind(
        lambda js, df, scale: (
            js.Transformed(js.StudentT(df), lambda x: scale * x, lambda y: y / scale).variance
        ),
        lambda df, scale: student_power(2, df, scale),
        lambda rng: tail_and_scale(rng, 2),
    ),
    "variance of a Transformed Normal": Kind(
        lambda js, loc, scale: js.Transformed(js.Normal(loc, scale), jnp.exp, jnp.log).variance,
        lambda loc, scale: np.expm1(scale**2) * np.exp(2 * loc + scale**2),
        lambda rng: (rng.normal(), rng.uniform(0.5, 7)),
    ),
    "moments of a power law in logs": density_table(
        lambda r, tail: 2 * jnp.log(r) - (3 + tail) / 2 * jnp.logaddexp(0, 2 * jnp.log(r)),
        radius_power,
    ),
    "moments of a power law that overflows": density_table(
        lambda r, tail: jnp.log(r**2 / (1 + r**2) ** ((3 + tail) / 2)), radius_power
    ),
    "moments of a power law that underflows": density_table(
        lambda r, tail: jnp.log((1 + r / tail) ** -(tail + 1)), generalised_pareto_power
    ),
    "moments of a power law cut on purpose": moments(
        cut_pareto,
        cut_pareto_power,
        lambda rng, order: (around(rng, order), decades(rng, 10, 1e20)),
    ),
    "moments of a lognormal table": moments(
        lognormal_table, lognormal_power, lambda rng, _: (rng.normal(0, 3), rng.uniform(0.2, 4))
    ),
    "moments from a CDF": moments(generalised_pareto, generalised_pareto_power, tail_and_scale),
    "moments of zeta masses": moments(
        lambda js, power: js.from_pmf(lambda k: -power * jnp.log(k), 1),
        lambda k, power: special.zeta(power - k) / special.zeta(power) if power > k + 1 else INF,
        lambda rng, order: (1 + around(rng, order),),
    ),
    "moments of masses in gammaln": moments(
        lambda js, r: js.from_pmf(lambda k: gammaln(k) - gammaln(k + r), 1),
        yule_power,
        lambda rng, order: (1 + around(rng, order),),
    ),
    "entropy of a Truncated": nats(
        lambda js, low, high: js.Truncated(js.Normal(), low, high).entropy(),
        cut_normal_entropy,
        lambda rng: (low := signed(rng, 0.1, 20), low + decades(rng, 0.01, 30)),
    ),
    "entropy of a Mixture": nats(
        lambda js, *mode: two_modes(js, *mode).entropy(), two_modes_entropy, second_mode
    ),
    "entropy of a Transformed": nats(
        lambda js, shape: js.Transformed(js.Gamma(shape), jnp.log, jnp.exp).entropy(),
        lambda shape: special.gammaln(shape) + shape * (1 - special.digamma(shape)),
        lambda rng: (decades(rng, 0.05, 1e3),),
    ),
    "KL of StudentT from Normal": nats(
        student_from_normal,
        student_from_normal_exact,
        lambda rng: (rng.choice([around(rng, 2), rng.uniform(1, 3)]), decades(rng, 0.1, 10)),
    ),
    "KL of Normal from Gumbel": nats(
        lambda js, loc, scale: js.kl_divergence(js.Normal(loc, scale), js.Gumbel(0, 1)),
        lambda loc, scale: loc + lognormal_power(-1, loc, scale) - normal_entropy(scale),
        lambda rng: (rng.normal(0, 3), decades(rng, 0.3, 15)),
    ),
    "KL of Normal from Laplace": nats(
        lambda js, loc, scale: js.kl_divergence(js.Normal(), js.Laplace(loc, scale)),
        lambda loc, scale: np.log(2 * scale) + normal_power(1, loc) / scale - normal_entropy(1),
        lambda rng: (rng.normal(0, 2), decades(rng, 1e-2, 1e2)),
    ),
    "KL of nearly equal families": nats(
        student_from_normal,
        student_from_normal_exact,
        lambda rng: (decades(rng, 30, 1e6), 1 + signed(rng, 1e-5, 1e-2)),
    ),
    "KL of nearly equal Gammas": nats(
        lambda js, a, b, rate: js.kl_divergence(js.Gamma(a), js.Gamma(b, rate)),
        gamma_from_gamma,
        near_gammas,
    ),
    "KL of Uniform from VonMises": nats(
        lambda js, *angle: js.kl_divergence(js.Uniform(-np.pi, np.pi), js.VonMises(*angle)),
        lambda loc, k: np.log(special.i0(k)),
        angle,
    ),
    "KL of VonMises from Uniform": nats(
        lambda js, *angle: js.kl_divergence(js.VonMises(*angle), js.Uniform(-np.pi, np.pi)),
        lambda loc, k: k * special.i1(k) / special.i0(k) - np.log(special.i0(k)),
        angle,
    ),
    "KL of mixtures of VonMises": nats(
        lambda js, *both: js.kl_divergence(two_angles(js, *both[:5]), two_angles(js, *both[5:])),
        lambda *both: on_circle(both[:5], both[5:]),
        lambda rng: np.ravel([(rng.uniform(0.1, 0.9), *angle(rng), *angle(rng)) for _ in "pq"]),
    ),
}
