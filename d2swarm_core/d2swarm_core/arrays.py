"""Array types, and the decorator of compiled kernels."""

import contextlib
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
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath=_FASTMATH)(function)
    with contextlib.suppress(RuntimeError):  # neither the package nor the user's cache is writable: compile each time
        compiled.enable_caching()
    return cast(_Function, compiled)


def normalised(vectors: Array) -> Array:
    return vectors / np.sqrt(np.einsum("...i,...i", vectors, vectors))[..., None]
