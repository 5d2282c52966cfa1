import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from stopwise import Choice, Interval, StopwiseError
from stopwise.emulator.cache import fingerprint
from stopwise.model.spaces import DesignSpace


@given(st.floats(1e-9, 1e6), st.floats(1.5, 1e4), st.booleans(), st.floats(-1, 1))
def test_interval_coordinates_round_trip_and_stay_inside(low, ratio, log, unit):
    space = DesignSpace({"x": Interval(low, low * ratio, log=log)})
    value = space.from_unit(torch.tensor([unit]), torch.float64)
    assert low <= float(value) <= low * ratio
    assert float(space.to_unit(value)) == pytest.approx(unit, abs=1e-5)


@given(st.sets(st.integers(-1000, 1000), min_size=1, max_size=30))
def test_every_choice_round_trips_exactly(values):
    space = DesignSpace({"x": Choice([value / 10 for value in values])})
    designs = torch.tensor([[value / 10] for value in values], dtype=torch.float64)
    assert torch.equal(space.from_unit(space.to_unit(designs), torch.float64), designs)


def test_the_middle_of_a_log_scale_is_the_geometric_mean():
    assert float(
        DesignSpace({"x": Interval(1, 100, log=True)}).from_unit(torch.zeros(1), torch.float64)
    ) == pytest.approx(10)


def test_landmarks_hold_the_bounds_and_zero():
    space = DesignSpace({"x": Interval(-1, 3)})
    assert space.from_unit(space.landmarks(), torch.float64).flatten().tolist() == [-1, 0, 3]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Interval(2, 1), "reversed"),
        (lambda: Interval(0, 1, log=True), "above 0"),
        (lambda: Interval(0, float("inf")), "finite"),
        (lambda: Choice([]), "one or more"),
        (lambda: Choice(["a", 1]), "all alike"),
    ],
)
def test_bad_spaces_are_refused(make, message):
    with pytest.raises(StopwiseError, match=message):
        make()


def test_writing_to_the_list_of_designs_leaves_the_space_alone():
    space = DesignSpace({"x": Choice([1, 2]), "y": Choice([0.1])})
    space.every(torch.float64).zero_()
    assert space.every(torch.float64).tolist() == [[1, 0.1], [2, 0.1]]


def test_using_a_space_leaves_the_fingerprint_of_a_solver_that_refers_to_it():
    space = DesignSpace({"x": Choice([1, 2])})
    before = fingerprint(lambda: space)
    space.clip(space.every(torch.float32))
    assert fingerprint(lambda: space) == before
