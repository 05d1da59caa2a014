import pytest
import torch

from tests.helpers import assert_same_law, assert_same_posterior

A, B = torch.randn(2, 4, 300, 2, generator=torch.Generator().manual_seed(0))


def test_draws_of_one_law_are_the_same_posterior():
    assert_same_posterior({"x": A}, {"x": B})


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        ({}, {}, "nothing to compare"),
        ({"x": A}, {"y": B}, "one side only"),
        ({"x": A, "y": A}, {"x": B}, "one side only"),
        ({"x": A}, {"x": B, "y": B}, "one side only"),
        ({"x": A[..., :1]}, {"x": B}, "1 and 2 entries"),
        ({"x": A}, {"x": B + torch.tensor([0, 0.5])}, r"x\[1\]"),
    ],
)
def test_posteriors_differ_in_their_names_shapes_or_values(ours, theirs, message):
    with pytest.raises(AssertionError, match=message):
        assert_same_posterior(ours, theirs)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {}, "nothing to compare"),
        ({"x": A[0]}, {"x": B[0], "y": B[0]}, "one side only"),
        ({"x": A[0]}, {"x": B[0].where(B[0] < B[0].max(), torch.inf)}, "not finite"),
        ({"x": A[0]}, {"x": B[0] + torch.tensor([0, 1])}, r"x\[1\]"),
    ],
)
def test_laws_differ_in_their_names_or_values(first, second, message):
    assert_same_law({"x": A[0]}, {"x": B[0]})
    with pytest.raises(AssertionError, match=message):
        assert_same_law(first, second)


def test_every_line_of_the_slow_list_names_a_test(pytestconfig):
    if pytestconfig.args != ["tests"] or pytestconfig.getoption("lf", False):
        pytest.skip("Only some of the tests were collected.")
    assert not pytestconfig.unused_slow_lines, "Mend or remove these lines of tests/slow.txt."
