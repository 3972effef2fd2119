"""Array types, and the decorator of compiled kernels."""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numba.extending
import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
NS_PER_S = 1_000_000_000

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Lets sums vectorise, but keeps NaN and infinity meaningful.
_FASTMATH = {"reassoc", "contract", "nsz", "arcp"}
_FINGERPRINTS: dict[str, str] = {}  # by the name of a module with kernels
KERNELS: list[Any] = []  # all that have been defined
_FORMULAS: list[Callable[..., Any]] = []


def kernel(function: _Function) -> _Function:
    """Compile on first call and cache on disk. Components call their kernels in `warm_up`, never first in flight."""
    return _compiled(function, counts_references=True)


def in_place_kernel(function: _Function) -> _Function:
    """A kernel that makes no array, and works in those that it is given.

    It therefore counts no references. Numba does that with atomic instructions, for each slice and each array passed
    on, which can cost more than a small kernel's work.
    """
    makers = {each.__name__ for each in KERNELS if _returns_array(each.py_func)}
    if _returns_array(function) or makers & set(function.__code__.co_names):
        raise TypeError(f"{function.__name__} returns an array, or calls a kernel that does. Make it a plain kernel.")
    return _compiled(function, counts_references=False)


def _returns_array(function: Callable[..., Any]) -> bool:
    return "ndarray" in str(function.__annotations__.get("return"))


def _compiled(function: _Function, counts_references: bool) -> _Function:
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": counts_references}
    compiled = numba.njit(fastmath=_FASTMATH, **options)(function)
    KERNELS.append(compiled)
    with contextlib.suppress(RuntimeError):  # neither the package nor the user's cache is writable: compile each time
        compiled.enable_caching()
        # By itself numba watches only the kernel's own file, and would run stale code after a change in another.
        compiled._cache._cache_file._source_stamp = _fingerprint(function.__globals__)
    return cast(_Function, compiled)


def formula(function: _Function) -> _Function:
    """A plain function, which takes NumPy arrays as it stands, and which kernels may call with numbers."""
    _fingerprint(function.__globals__)
    _FORMULAS.append(function)
    numba.extending.register_jitable(error_model="numpy", fastmath=_FASTMATH)(function)
    return function


def _fingerprint(namespace: dict[str, Any]) -> str:
    """Of a module's source, and of the kernels and numbers that it has imported."""
    if (name := namespace["__name__"]) not in _FINGERPRINTS:
        parts = [Path(namespace["__file__"]).read_text("utf-8"), *sorted(_FASTMATH)]
        for value in namespace.values():
            if isinstance(value, ModuleType):
                parts.append(_FINGERPRINTS.get(value.__name__, ""))
            elif numba.extending.is_jitted(value):
                parts.append(_FINGERPRINTS.get(value.py_func.__module__, ""))
            elif isinstance(value, FunctionType) and value in _FORMULAS:
                parts.append(_FINGERPRINTS.get(value.__module__, ""))
            elif isinstance(value, int | float | np.dtype):
                parts.append(repr(value))
        _FINGERPRINTS[name] = hashlib.sha256("\n".join(parts).encode()).hexdigest()
    return _FINGERPRINTS[name]


def normalised(vectors: Array) -> Array:
    return vectors / np.sqrt(np.einsum("...i,...i", vectors, vectors))[..., None]
