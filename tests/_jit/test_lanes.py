"""The compiled form of each operation against its NumPy form, and that against plain arrays."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from wimpmass._jit import lanes
from wimpmass._jit.lanes import WIDTH


def every_operation(left, right, number, lane):
    a, b = lanes.load(left, 1), lanes.load(right, 0)
    changed = a
    changed += b  # must leave `a` alone
    changed *= number
    room = lanes.stack_lanes(3)
    lanes.onward(room, 1)[1] = changed
    scratch = lanes.stack_array(8, (2, 3))
    scratch[0, 2], scratch[1, 0] = lanes.get_lane(b, lane), lanes.total(a)
    results = (
        room[2],
        (a - b) / (number - a),
        lanes.where_at_most(a, b, number, b),
        lanes.clip(a, -1.0, 2),
        lanes.square_root(a),
        lanes.multiply_add(a, 4.0, b),  # an exact product, so that fusing changes nothing
        lanes.with_lane(a, lane, number),
        lanes.load_within(left, lane + 1, number),
        lanes.spread(scratch[0, 2]),
        lanes.spread(lanes.onward(scratch[1], 0)[0]),
    )
    out = np.empty((len(results), WIDTH))
    for row, result in enumerate(results):
        lanes.store(out[row], 0, result)
    return out


compiled = numba.njit(every_operation)
numbers = st.floats(-1e6, 1e6) | st.sampled_from([0.0, 1.0, np.inf, -np.inf, np.nan])
rows = arrays(float, WIDTH + 1, elements=numbers)


@given(rows, rows, numbers, st.integers(0, WIDTH - 1))
@np.errstate(all="ignore")
def test_both_forms_give_what_plain_arrays_do(left, right, number, lane):
    a, b = left[1:], right[:-1]
    expected = [
        (a + b) * number,
        (a - b) / (number - a),
        [number if x <= y else y for x, y in zip(a, b, strict=True)],
        np.where(np.isnan(a), -1, np.clip(a, -1, 2)),
        np.sqrt(a),
        4 * a + b,
        [*a[:lane], number, *a[lane + 1 :]],
        [*a[lane:], *[number] * lane],
        [b[lane]] * WIDTH,
        [((a[0] + a[4]) + (a[2] + a[6])) + ((a[1] + a[5]) + (a[3] + a[7]))] * WIDTH,
    ]
    for form in (every_operation, compiled):
        np.testing.assert_array_equal(form(left, right, number, lane), expected)


@numba.njit
def logarithms_and_exponentials(positive, any_sign):
    out = np.empty((2, WIDTH))
    lanes.store(out[0], 0, lanes.logarithm(lanes.load(positive, 0)))
    lanes.store(out[1], 0, lanes.exponential(lanes.load(any_sign, 0)))
    return out


@given(
    arrays(float, WIDTH, elements=st.floats(1e-307, 1e308) | st.floats(0.5, 2)),
    arrays(float, WIDTH, elements=st.floats(-700, 700)),
)
def test_the_logarithm_and_the_exponential_are_right_to_rounding(positive, any_sign):
    expected = np.log(positive), np.exp(any_sign)
    np.testing.assert_allclose(
        logarithms_and_exponentials(positive, any_sign), expected, rtol=1e-15
    )


@pytest.mark.parametrize("value", [0.0, -1.0, np.nan])
def test_only_positive_numbers_have_a_logarithm(value):
    row = np.full(WIDTH, value)
    assert np.isnan([logarithms_and_exponentials(row, row)[0], lanes.logarithm(row)]).all()


def test_a_strided_row_is_refused_when_compiling():
    with pytest.raises((TypeError, numba.TypingError), match="contiguous"):
        numba.njit(lambda row: lanes.total(lanes.load(row, 0)))(np.ones(2 * WIDTH)[::2])


def test_the_numpy_form_checks_bounds():
    with pytest.raises(ValueError, match="reshape"):
        lanes.load(np.ones(WIDTH), WIDTH - 1)
    with pytest.raises(ValueError, match="reshape"):
        lanes.stack_array(5, (2, 3))
