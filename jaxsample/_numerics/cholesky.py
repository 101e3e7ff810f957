"""The Cholesky factor of a covariance that may be singular, or spoilt by rounding.

If the plain factorisation fails, *jitter* is added to the diagonal, four times as much at each
step, until it succeeds. A matrix that needs more jitter than rounding could explain is not
semi-definite. Columns of the factor that hold nothing but jitter are then set to zero, so that the
draws of a singular normal stay in its subspace.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsample._jax.arguments import working_dtype
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import mark_failed
from jaxsample._jax.loops import bounded_while
from jaxsample._jax.types import HostOrDevice

# For this many steps each entry of the jitter is in proportion to its own variance, which spares a
# coordinate with a small scale. After that, all are in proportion to the largest variance.
_RELATIVE_STEPS = 4
_MAX_STEPS = 32


@compiled()
def semidefinite_cholesky(covariance: HostOrDevice) -> tuple[Array, Array, Array]:
    """The lower factor L, whether the matrix is symmetric, and whether it is semi-definite.

    L L^T is the covariance if both hold, and otherwise L is NaN.
    """
    # The matrix was rounded to its own dtype, which may be coarser than that of the work.
    rounding = float(jnp.finfo(covariance.dtype).eps)
    covariance = jnp.asarray(covariance).astype(working_dtype(covariance.dtype))
    eps = jnp.finfo(covariance.dtype).eps
    size = covariance.shape[-1]
    fixed = lax.stop_gradient(covariance)
    variances = abs(jnp.diagonal(fixed, axis1=-2, axis2=-1))
    largest = variances.max(-1, keepdims=True)
    # A difference of covariances, such as a posterior, keeps the rounding of its larger terms.
    most_jitter = min(0.1 * size * rounding**0.5, 0.01) * largest
    # The inverse of an ill-conditioned matrix is symmetric to a few digits only.
    slack = rounding**0.25 * jnp.sqrt(variances[..., None]) * jnp.sqrt(variances[..., None, :])
    is_symmetric = ~(abs(fixed - fixed.mT) > slack + most_jitter[..., None]).any((-2, -1))

    def jitter_at(steps: Array) -> Array:
        count = steps[..., None]
        unit = jnp.where((count <= _RELATIVE_STEPS) & (variances > 0), variances, largest)
        growth = 4.0 ** jnp.where(count <= _RELATIVE_STEPS, count, count - _RELATIVE_STEPS)
        least = 16 * jnp.finfo(fixed.dtype).tiny
        return jnp.where(count > 0, jnp.maximum(unit * eps * growth, least), 0).astype(fixed.dtype)

    def factor_of(matrix: Array, steps: Array) -> Array:
        jitter = jitter_at(steps)[..., None] * jnp.eye(size, dtype=matrix.dtype)
        return jnp.linalg.cholesky(matrix + jitter)

    def try_more(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """The state is each matrix's step, and whether that matrix is to take another."""
        steps = state[0] + state[1]
        # A pivot that is rounding error alone means a singular matrix.
        pivots = jnp.diagonal(factor_of(fixed, steps), axis1=-2, axis2=-1) ** 2
        has_room = (jitter_at(steps + 1) <= most_jitter).all(-1) | (steps == 0)
        return steps, ~(pivots > 2 * eps * variances).all(-1) & has_room

    # The first round tries step 0, which has no jitter.
    start = jnp.full(fixed.shape[:-2], -1, np.int32), jnp.ones(fixed.shape[:-2], bool)
    steps, _ = bounded_while(lambda state: state[1], try_more, start, _MAX_STEPS)
    # Only this last factorisation is differentiated.
    factor = factor_of(covariance, steps)
    is_definite = jnp.isfinite(factor).all((-2, -1))
    is_jitter = (factor**2 < 4 * jitter_at(steps)[..., None]).all(-2, keepdims=True)
    is_valid = (is_symmetric & is_definite)[..., None, None]
    return mark_failed(jnp.where(is_jitter, 0, factor), is_valid), is_symmetric, is_definite
