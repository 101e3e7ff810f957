"""The unrolled and the library forms of the matrix helpers, against NumPy in float64."""

import jax
import numpy as np
import pytest

from jaxsample.distributions.families import _matrices


@pytest.mark.parametrize("size", [1, 3, _matrices._LARGEST_UNROLLED + 1])
def test_the_helpers_agree_with_numpy(size):
    entries = np.random.default_rng(0).uniform(-1, 1, (2, 4, size, size))
    a, b = (np.tril(entries) + 3 * np.eye(size)).astype(np.float32)
    wide = a.astype(np.float64)

    @jax.jit
    def ours(a, b):
        return (
            _matrices.product(a, b),
            _matrices.gram(a),
            _matrices.solve_lower(a, b),
            _matrices.invert_lower(a),
            _matrices.log_diagonal(a).sum(-1),
        )

    # The library's formulas run with rank promotion allowed.
    with jax.numpy_rank_promotion("allow"):
        results = ours(a, b)
    expected = (
        wide @ b,
        wide @ wide.swapaxes(-1, -2),
        np.linalg.solve(wide, b),
        np.linalg.inv(wide),
        np.linalg.slogdet(wide)[1],
    )
    for result, exact in zip(results, expected, strict=True):
        np.testing.assert_allclose(result, exact, rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal(results[1], results[1].mT)
