"""Parsing numbers."""

import pytest

from sfem.site.numbers import numbers


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234", "0.5"], [1234, 0.5]),
        (["1.234", "0,5"], [1.234e3, 0.5]),
        (["1 234,5", "−1,234"], [1234.5, -1.234]),
    ],
)
def test_the_decimal_mark_is_the_one_that_some_cell_shows(cells, expected):
    assert numbers({"a": cells})["a"].tolist() == expected
