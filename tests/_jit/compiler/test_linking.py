import gc
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core import event

from wimpmass._jit import compiler
from wimpmass._jit.compiler import KERNEL_OPTIONS
from wimpmass._jit.options import allocating_driver, inner_kernel, kernel

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")


@inner_kernel
def checked_root(value):
    if value < 0:
        raise ValueError("negative")
    return np.sqrt(value)


@pytest.mark.parametrize("options", [KERNEL_OPTIONS, {}])
def test_a_piece_returns_and_raises_within_any_caller(options):
    twice = numba.njit(lambda value: 2 * checked_root(value), **options)
    assert twice(9.0) == 6
    with pytest.raises(ValueError, match="negative"):
        twice(-1.0)


@pytest.mark.skipif(not KERNEL_OPTIONS, reason="this version of numba keeps its own way")
def test_a_piece_is_compiled_once_for_callers_of_any_kind():
    piece = inner_kernel(lambda value: value + 1)
    with event.install_recorder("numba:compile") as recorder:
        for allocates in (True, False):
            assert numba.njit(lambda value: piece(value), _nrt=allocates)(1.0) == 2
    started = [step.data["dispatcher"].py_func for _, step in recorder.buffer if step.is_start]
    assert started.count(piece) == 1


@kernel
def roots_up_to(count):
    return np.sqrt(np.arange(count + 1.0))


@allocating_driver
def last_root(count):
    return roots_up_to(count)[-1]


@pytest.mark.skipif(not KERNEL_OPTIONS, reason="this version of numba keeps its own way")
def test_a_caller_holds_no_copy_of_a_kernel_that_allocates():
    caller = numba.njit(lambda count: last_root(count), **KERNEL_OPTIONS)
    assert caller(9) == 3
    (compiled,) = caller.overloads.values()
    assert not any("roots_up_to" in f.name for f in compiled.library.get_defined_functions())


@inner_kernel
def difference(left, unused, right):
    return left - right


def test_a_kernels_own_copy_of_a_piece_serves_nobody_else():
    """The optimiser drops that copy's unused argument, which another caller would still pass."""
    for options in (KERNEL_OPTIONS, {}):
        assert numba.njit(lambda a, b, c: difference(a, b, c), **options)(7.0, 5.0, 3.0) == 4


@inner_kernel
def say(value):
    print(value)


def test_a_piece_may_print(capsys):
    numba.njit(lambda value: say(value), **KERNEL_OPTIONS)(7)
    assert capsys.readouterr().out == "7\n"


def test_garbage_is_collected_again_after_a_failure_to_compile():
    with pytest.raises(numba.TypingError):
        numba.njit(lambda value: value.no_such_field, **KERNEL_OPTIONS)(1.0)
    assert gc.isenabled()


WITHOUT_THE_CODE_LIBRARY = """
import numba, numpy
from numba.core import codegen

numba.version_info = numba.version_info._replace(short={version})
del codegen.JITCodeLibrary

from wimpmass._jit.linear import solve

system = numpy.array([[2.0, 6.0]])
solve(system, numpy.empty(1))
print(system[0, 1])
"""


@pytest.mark.parametrize("version", [(0, 61), (9, 0)])
def test_kernels_run_on_a_numba_without_the_private_code_library(version, tmp_path):
    command = [sys.executable, "-c", WITHOUT_THE_CODE_LIBRARY.format(version=version)]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert float(subprocess.check_output(command, env=environment)) == 3


def test_an_unchecked_numba_keeps_its_own_way(monkeypatch):
    monkeypatch.setattr(numba, "version_info", numba.version_info._replace(short=(9, 0)))
    assert compiler._options() == [{}, {}, {}]
