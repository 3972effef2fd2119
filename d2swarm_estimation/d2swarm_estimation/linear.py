"""Small positive definite systems, straight from LAPACK: NumPy's and SciPy's checks would cost more than the work."""

import numpy as np
from scipy.linalg import lapack

from d2swarm_core.arrays import Array


def solve_definite(A: Array, b: Array) -> Array:
    return _checked(*lapack.dposv(A, b)[1:])


def cholesky(A: Array) -> Array:
    """The lower factor of a symmetric matrix, which may be overwritten."""
    return _checked(*lapack.dpotrf(A.T, lower=True, overwrite_a=True))


def solve_factored(factor: Array, b: Array) -> Array:
    return _checked(*lapack.dpotrs(factor, b, lower=True))


def solve_lower(factor: Array, b: Array) -> Array:
    return _checked(*lapack.dtrtrs(factor, b, lower=True))


def _checked(result: Array, info: int) -> Array:
    if info:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return result
