"""The battery of densities and integrals with exact answers. `make battery` prints its counts."""

from collections import Counter

import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

from benchmarks import battery, densities, integrals

# Two formulas, so two programs: heavy tails, poles, extreme units, overflow, and divergence.
QUICK = (densities.student, densities.gamma)
# The most cases of a kind that may be refused, and that may be wrong. Lower them as the table
# improves. The manual gives the cause of each.
ALLOWED = {
    "a spike beside a mode": (0, 3),
    "the heaviest tails": (1, 0),
    "a power that overflows": (7, 0),
    "an exponential that overflows": (20, 0),
}
# The most cases of a kind of integral that may be refused, apart from those with no finite answer.
# The manual gives the cause of each.
REFUSED_INTEGRALS = {
    "interior poles": 10,
    "exponentials near overflow": 18,
    "exponentials of counts": 1,
    "variance of a Transformed Normal": 13,
    "KL of Normal from Gumbel": 8,
    "moments of a lognormal table": 1,
    "moments from a CDF": 27,
    "moments of masses in gammaln": 28,
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if kind.log_density in QUICK else pytest.mark.slow)
        for name, kind in densities.KINDS.items()
    ],
)
def test_no_more_is_refused_or_wrong_than_the_manual_says(name):
    counts = Counter(result.verdict for result in battery.judge(name))
    refused, wrong = ALLOWED.get(name, (0, 0))
    assert counts["wrong"] <= wrong
    assert counts["refused"] <= refused or densities.KINDS[name].cdf is None


def test_there_are_a_thousand_different_cases():
    cases = {tuple(case) for name in densities.KINDS for case in densities.cases_of(name)}
    assert len(cases) >= 1000


def test_a_table_that_is_slightly_off_counts_as_wrong(monkeypatch):
    kind = densities.KINDS["heavy tails"]
    shifted = kind._replace(cdf=lambda x, df, loc, scale: kind.cdf(x, df, loc, 1.001 * scale))
    monkeypatch.setitem(densities.KINDS, "heavy tails", shifted)
    assert {result.verdict for result in battery.judge("heavy tails")} == {"wrong"}


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize("name", integrals.KINDS)
def test_no_integral_is_wrong(name):
    results = [result for result in battery.judge_integral(name) if result.falls_short]
    assert [result for result in results if result.verdict == "wrong"] == []
    assert len(results) <= REFUSED_INTEGRALS.get(name, 0)


def test_each_ceiling_names_a_kind():
    assert REFUSED_INTEGRALS.keys() <= integrals.KINDS.keys()


@pytest.mark.parametrize(("factor", "verdict"), [(1, "right"), (1.02, "wrong")])
def test_an_integral_that_is_slightly_off_counts_as_wrong(monkeypatch, factor, verdict):
    name = "KL of Normal from Laplace"
    kind = integrals.KINDS[name]
    # The tolerance has a floor, so a small divergence needs a shift as well as a factor.
    off = kind._replace(exact=lambda *case: factor * (1 + kind.exact(*case)) - 1)
    monkeypatch.setitem(integrals.KINDS, name, off)
    assert {result.verdict for result in battery.judge_integral(name)} == {verdict}


@pytest.mark.parametrize(
    ("value", "has_reason", "exact", "verdict", "falls_short"),
    [
        (1.0001, False, 1, "right", False),
        (1.0003, False, 1, "wrong", True),
        (np.inf, False, np.inf, "right", False),
        (np.inf, False, 1e39, "right", False),
        (np.inf, False, 1e38, "wrong", True),
        (-np.inf, False, np.inf, "wrong", True),
        (1e38, False, np.inf, "wrong", True),
        (2, True, 1, "wrong", True),
        (np.nan, False, 1, "wrong", True),
        (np.nan, False, np.inf, "wrong", True),
        (np.nan, True, 1, "refused", True),
        (np.nan, True, np.inf, "refused", False),
    ],
)
def test_the_verdict_on_an_integral(monkeypatch, value, has_reason, exact, verdict, falls_short):
    def call(js, given):
        checkify.check(jnp.asarray(not has_reason), "a reason")
        return given

    kind = integrals.expectation(call, lambda given: exact, lambda rng: (value,))
    monkeypatch.setitem(integrals.KINDS, "given", kind)
    result = next(battery.judge_integral("given"))
    assert (result.verdict, result.falls_short) == (verdict, falls_short)
