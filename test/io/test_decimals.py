"""Numbers written from tables, against Python's own `%.12g`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kf_fusion.io.decimals import lines


def assert_as_python_writes_them(values, stamps=None, separator=","):
    table = np.reshape(values, (-1, 2))
    stamps = np.arange(len(table)) * 123_456_789_012_345 if stamps is None else np.array(stamps)
    expected = [
        separator.join([f"{t // 10**9}.{t % 10**9:09d}", *(f"{x:.12g}" for x in row)]) + "\n"
        for t, row in zip(stamps.tolist(), table.tolist(), strict=True)
    ]
    written = lines(stamps, [table[:, :1], table[:, 1:]], separator).splitlines(keepends=True)
    assert written == [line.replace("nan", "") for line in expected]


@given(st.floats(), st.floats(), st.integers(-(2**63), 2**63 - 1), st.sampled_from(", "))
def test_any_number_and_any_stamp(first, second, stamp, separator):
    assert_as_python_writes_them([first, second], [stamp], separator)


@pytest.mark.parametrize("digits", [1, 4, 5, 8, 9, 12, 13, 17])
def test_every_magnitude_and_number_of_digits(digits):
    rng = np.random.default_rng(digits)
    mantissas = rng.integers(-(10**digits), 10**digits, 8000)
    exponents = np.r_[rng.integers(-8, 15, 6000), rng.integers(-110, 110, 2000)] - digits
    assert_as_python_writes_them(
        [float(f"{m}e{e}") for m, e in zip(mantissas, exponents, strict=True)]
    )


def test_roundings_that_carry_or_tie():
    near = [1.0, 1 - 1e-16, 1 - 4e-13, 1 - 5e-13, 1 - 6e-13, 1 + 5e-12, 1 + 2e-16, 1.000000000125]
    assert_as_python_writes_them(np.outer(10.0 ** np.arange(-101, 101), near))


def test_rows_that_repeat_and_no_rows():
    assert_as_python_writes_them(
        np.repeat([[0.0, 1.5], [-0.0, np.nan], [0.0, np.inf]], 700, axis=0)
    )
    assert_as_python_writes_them([])
