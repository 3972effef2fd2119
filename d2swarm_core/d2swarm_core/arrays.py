"""Array types, and the decorator of compiled kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
NS_PER_S = 1_000_000_000

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Lets sums vectorise, but keeps NaN and infinity meaningful.
_FASTMATH = {"reassoc", "contract", "nsz", "arcp"}


def kernel(function: _Function) -> _Function:
    """Compile on first call and cache on disk. Components call their kernels in `warm_up`, never first in flight."""
    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=_FASTMATH)(function))


def normalised(vectors: Array) -> Array:
    return vectors / np.sqrt(np.einsum("...i,...i", vectors, vectors))[..., None]
