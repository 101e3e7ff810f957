"""The u-error of `from_density` and of UNU.RAN over SciPy's distributions, as a Markdown page.

Both get the density and the support alone, and a tolerance of 1e-10 in float64.
"""

import itertools
import types
import warnings

import jax
import numpy as np
from scipy import stats
from scipy.stats import sampling

import jaxsample as js

CASES = """alpha 3.6; anglit; arcsine; argus 1; beta 2.3 0.63; betaprime 5 6; bradford 0.3;
burr 10.5 4.3; burr12 10 4; cauchy; chi 78; chi2 55; cosine; dgamma 1.1; dweibull 2.07; expon;
exponnorm 1.5; exponpow 2.7; exponweib 2.9 1.95; f 29 18; fatiguelife 29; fisk 3.1; foldcauchy 4.7;
foldnorm 1.95; gamma 0.2; genextreme -0.1; gengamma 4.4 3.1; genlogistic 0.41; gennorm 1.3;
genpareto 0.1; gibrat; gompertz 0.95; gumbel_l; gumbel_r; halfcauchy; halflogistic; halfnorm;
hypsecant; invgamma 4.1; invgauss 0.145; invweibull 10.6; johnsonsb 4.3 3.2; johnsonsu 2.55 2.25;
laplace; levy; loggamma 0.41; logistic; loglaplace 3.25; lognorm 0.95; lomax 1.9; maxwell; moyal;
nakagami 5; norm 10000; pareto 2.6; powerlaw 0.66; rayleigh; semicircular; t 0.8; triang 0.16;
uniform; weibull_min 1.8"""
LEVELS = np.linspace(0, 1, 2001)[1:-1]
MAX_CALLS = 300_000
current = {}


def host_log_density(x):
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return current["truth"].logpdf(np.asarray(x))


def log_density(x):
    # SciPy's own formula, so that both sides invert the very same function.
    result = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(host_log_density, result, x, vmap_method="expand_dims")


def ours(truth):
    return js.from_density(log_density, *truth.support()).quantile(LEVELS)


def unuran(truth):
    # The public pdf checks its arguments at every call, which would take minutes here.
    count = truth.dist.numargs
    shapes, loc = np.array(truth.args[:count]), sum(truth.args[count:])
    calls = itertools.count()

    def pdf(x):
        if next(calls) > MAX_CALLS:
            raise TimeoutError
        return truth.dist._pdf(np.float64(x - loc), *shapes)

    density = types.SimpleNamespace(pdf=pdf)
    return sampling.NumericalInversePolynomial(density, domain=truth.support()).ppf(LEVELS)


def u_error(invert, truth):
    try:
        return f"{abs(truth.cdf(np.asarray(invert(truth))) - LEVELS).max():.0e}"
    except (js.SamplingError, sampling.UNURANError):
        return "fails"
    except TimeoutError:
        return f"stopped after {MAX_CALLS} calls"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print("# Accuracy of numerical inversion\n")
    print("The largest |F(quantile(u)) - u| over 1999 even levels, in float64. Both sides get")
    print("SciPy's density and support alone, and a tolerance of 1e-10. From `make accuracy`.\n")
    print("| Distribution and parameters | `from_density` | UNU.RAN |\n|---|--:|--:|")
    for case in CASES.split(";"):
        name, *parameters = case.split()
        current["truth"] = truth = getattr(stats, name)(*map(float, parameters))
        print(f"| {case.strip()} | {u_error(ours, truth)} | {u_error(unuran, truth)} |", flush=True)
