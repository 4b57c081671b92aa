import gc

import numba
import numpy as np
import pytest
from numba.core import event

from wimpmass._jit.linking import KERNEL_OPTIONS
from wimpmass._jit.options import inner_kernel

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


def test_garbage_is_collected_again_after_a_failure_to_compile():
    with pytest.raises(numba.TypingError):
        numba.njit(lambda value: value.no_such_field, **KERNEL_OPTIONS)(1.0)
    assert gc.isenabled()
