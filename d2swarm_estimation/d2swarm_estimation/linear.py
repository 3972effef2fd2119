"""Small positive definite systems, straight from LAPACK: NumPy's and SciPy's checks would cost more than the work."""

import numpy as np
from scipy.linalg import lapack

from d2swarm_core.arrays import Array


def solve_definite(A: Array, b: Array) -> Array:
    _, x, info = lapack.dposv(A, b)
    if info:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return x
