import math

import torch
from hypothesis import example, given
from hypothesis import strategies as st

from stopwise._utils.statistics import all_finite


@given(st.lists(st.floats(width=32), max_size=5), st.lists(st.floats(width=32), max_size=5))
@example([3e38, 3e38], [])  # The sum overflows.
@example([1.0], [math.inf, -math.inf])
def test_all_finite_agrees_with_looking_at_each_number(first, second):
    assert all_finite(torch.tensor(first), torch.tensor(second)) == all(map(math.isfinite, first + second))
