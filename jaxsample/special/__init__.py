"""Regularised incomplete gamma and beta functions, their complements and their inverses.

Names and argument order are SciPy's. All are accurate in both tails, broadcast, compile, and
differentiate in every argument to second order. As in SciPy, an argument outside the domain gives
NaN.
"""

from jaxsample.special.functions import (
    betainc,
    betaincc,
    betainccinv,
    betaincinv,
    gammainc,
    gammaincc,
    gammainccinv,
    gammaincinv,
)

__all__ = [
    "betainc",
    "betaincc",
    "betainccinv",
    "betaincinv",
    "gammainc",
    "gammaincc",
    "gammainccinv",
    "gammaincinv",
]
