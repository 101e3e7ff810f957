"""Price a lookback put, which pays the peak of a share less its last price, and get its Greeks.

Given where Brownian motion ends, its peak is one `BrownianMaximum` draw, so no path is simulated.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

import jaxsample as js

PATHS = 10**6


def payoffs(market, key):
    spot, rate, volatility, years = market
    spread = volatility * jnp.sqrt(years)
    end_key, peak_key = jax.random.split(key)
    end = js.Normal((rate - volatility**2 / 2) * years / spread).sample(end_key, PATHS)
    peak = js.BrownianMaximum(end).sample(peak_key)
    return jnp.exp(-rate * years) * spot * (jnp.exp(spread * peak) - jnp.exp(spread * end))


def closed_form(market):
    """Goldman, Sosin and Gatto (1979), for a contract written today."""
    spot, rate, volatility, years = market
    spread, ratio = volatility * jnp.sqrt(years), volatility**2 / (2 * rate)
    d = rate * years / spread + spread / 2
    return spot * (
        jnp.exp(-rate * years) * (1 - ratio) * ndtr(spread - d) + ratio * ndtr(d) - ndtr(-d)
    )


def with_greeks(price):
    value, greeks = jax.jit(jax.value_and_grad(price))(jnp.array([100, 0.05, 0.3, 1]))
    return value, *greeks


simulated = with_greeks(lambda market: payoffs(market, jax.random.key(0)).mean())
print(f"{'':6}{'simulated':>10}{'exact':>10}")
for name, ours, exact in zip(
    ("price", "delta", "rho", "vega", "-theta"), simulated, with_greeks(closed_form), strict=True
):
    print(f"{name:6}{ours:10.3f}{exact:10.3f}")
    assert abs(ours / exact - 1) < 0.01
