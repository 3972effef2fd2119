"""The decorators of kernels, their cache, and their machine code."""

import platform
import re
import subprocess
import sys

import numba
import numpy as np
import pytest

from d2swarm_core import lie
from d2swarm_core.arrays import Array, in_place_kernel
from d2swarm_frontend.places import blobs
from d2swarm_frontend.tracking import patches, templates

_PACKED = {"x86_64": r"(mul|fn?m(add|sub)\d+)ps\b", "aarch64": r"fm(ul|la)\s+v\d+\.4s"}
_TABLE, _ROW = np.zeros((2, 2), np.float32), np.zeros(2, np.float32)
_HEAD = "from d2swarm_core.arrays import formula, kernel\n"


def test_a_kernel_is_compiled_anew_just_when_something_that_it_uses_has_changed(tmp_path):
    def result(inner, constant, offset=0):
        (tmp_path / "constants.py").write_text(f"SCALE = {constant}\n")
        (tmp_path / "inner.py").write_text(f"{_HEAD}@kernel\ndef value():\n    return {inner}\n")
        (tmp_path / "plain.py").write_text(f"{_HEAD}@formula\ndef offset():\n    return {offset}\n")
        script = "from outer import scaled; print(scaled(), sum(scaled.stats.cache_hits.values()))"
        return subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path, text=True).split()

    imports = "import inner\nfrom constants import SCALE\nfrom plain import offset\n"
    outer = "@kernel\ndef scaled():\n    return SCALE * inner.value() + offset()\n"
    (tmp_path / "outer.py").write_text(_HEAD + imports + outer)
    assert result(1, 10) == ["10", "0"]
    assert result(1, 10) == ["10", "1"]
    assert result(2, 10) == ["20", "0"]
    assert result(2, 30) == ["60", "0"]
    assert result(2, 30, offset=1) == ["61", "0"]


def test_a_kernel_that_would_leak_or_free_an_array_is_refused_as_in_place():
    def row(rows: Array) -> Array:
        return rows[0]

    def corner(phi: Array) -> float:
        return lie.so3_exp(phi)[0, 0]

    for function in (row, corner):
        with pytest.raises(TypeError, match="plain kernel"):
            in_place_kernel(function)


@pytest.mark.skipif(platform.machine() not in _PACKED, reason="its vector instructions are not known here")
@pytest.mark.parametrize(
    ("kernel", "arguments"),
    [
        (patches.sample, (np.zeros((2, 2), np.uint8), np.eye(2, 3), (_TABLE, np.zeros(2, np.uint32)), _ROW)),
        (patches.dot, (_ROW, _ROW)),
        (templates._responses, (_TABLE, _ROW)),
        (blobs._respond, (_TABLE, 1, 2, _ROW)),
    ],
)
def test_the_inner_loops_of_the_front_end_multiply_in_the_vector_units(kernel, arguments):
    uncached = numba.jit(**kernel.targetoptions)(kernel.py_func)  # a cached kernel does not show its machine code
    uncached.compile(signature := tuple(map(numba.typeof, arguments)))
    assert re.search(_PACKED[platform.machine()], uncached.inspect_asm(signature))
