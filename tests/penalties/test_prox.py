import pytest
import torch

import torchdemand as td

N = td.penalties
WEIGHTS = torch.linspace(0, 2, 60)
ELEMENTWISE = [
    N.L1(0.7),
    N.Ridge(0.7),
    N.ElasticNet(0.7, 0.3),
    N.L1(0.7, weights=WEIGHTS),
    N.AlphaNorm(0.4, 0.7, weights=WEIGHTS),
    *(
        N.AlphaNorm(alpha, strength)
        for alpha in (0, 0.01, 0.5, 2 / 3, 0.99, 1)
        for strength in (0, 0.05, 1.3)
    ),
]
BOXES = [None, (0, torch.inf), (-0.3, 1.0), (0.4, 2.0), (-3, -0.05)]


def points(*shape):
    return 2 * torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("penalty", ELEMENTWISE, ids=repr)
def test_each_prox_attains_the_minimum_over_a_fine_grid(penalty):
    x, grid = points(60), torch.arange(-3500, 3501, dtype=torch.float64)[:, None] / 500
    for box in BOXES:
        v = (N.Box(*box, penalty) if box else penalty).prox(x, 0.8)
        allowed = grid.clamp(*box) if box else grid
        lowest = (
            0.5 * (allowed - x) ** 2 + 0.8 * penalty.value_by_element(allowed.expand(-1, 60))
        ).amin(0)
        assert not box or ((v >= box[0]) & (v <= box[1])).all()
        assert (0.5 * (v - x) ** 2 + 0.8 * penalty.value_by_element(v) <= lowest + 1e-12).all()


@pytest.mark.parametrize("box", BOXES)
def test_the_group_prox_attains_the_minimum_over_a_grid(box):
    group = N.GroupLasso(["a", "b", "a"], strength=0.9)
    axis = torch.arange(-300, 301, dtype=torch.float64) / 50
    pairs = torch.cartesian_prod(*[axis.clamp(*box) if box else axis] * 2)
    for x in points(12, 3):
        v = (N.Box(*box, group) if box else group).prox(x, 1.0)[[0, 2]]
        ours, lowest = (
            (0.5 * ((each - x[[0, 2]]) ** 2).sum(-1) + 0.9 * 2**0.5 * each.norm(dim=-1)).min()
            for each in (v, pairs)
        )
        assert ours <= lowest + 1e-12
        assert v.equal(v.clamp(*box or (-torch.inf, torch.inf)))


def test_values_match_their_formulas():
    x = torch.tensor([0.0, -4.0, 3.0])
    values = [
        p.value(x)
        for p in (
            N.L1(2),
            N.Ridge(2),
            N.ElasticNet(2, 0.5),
            N.AlphaNorm(0, 2),
            N.AlphaNorm(0.5, 2),
            N.GroupLasso([0, 1, 1], 2),
            N.Sign("+"),
            N.Sign([0, "-", 1], N.L1(1)),
        )
    ]
    assert values == pytest.approx([14, 25, 19.5, 4, 4 + 2 * 3**0.5, 10 * 2**0.5, torch.inf, 7])


def test_alpha_one_is_soft_and_alpha_zero_is_hard_thresholding():
    x = points(200)
    torch.testing.assert_close(
        N.AlphaNorm(1, 2.0).prox(x, 0.4), torch.nn.functional.softshrink(x, 0.8)
    )
    torch.testing.assert_close(
        N.AlphaNorm(0, 2.0).prox(x, 0.4), torch.nn.functional.hardshrink(x, 1.6**0.5)
    )


def test_a_tie_keeps_a_coefficient_that_is_already_in():
    # At α = 1/2 and strength 1, the threshold is 3/2 and the jump is to 1.
    x, penalty = torch.tensor([1.5, -1.5, 1.5]), N.AlphaNorm(0.5, 1.0)
    assert penalty.prox(x, 1.0).tolist() == [0, 0, 0]
    assert penalty.prox(x, 1.0, current=torch.tensor([2.0, 2.0, 0.0])).tolist() == pytest.approx(
        [1, -1, 0]
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: N.AlphaNorm(alpha=2), "use Ridge"),
        (lambda: N.AlphaNorm(alpha=[0.5, -0.1]), "between 0 and 1"),
        (lambda: N.L1(-1), "zero or positive"),
        (lambda: N.L1().prox(torch.ones(2), 1.0), "needs a strength"),
        (lambda: N.GroupLasso(["a", None, "a", None]), "no label for element 1"),
        (lambda: N.GroupLasso(torch.tensor([0, 0, torch.nan])), "no label for element 2"),
        (lambda: N.Box(1, 0), "at most"),
        (lambda: N.Sign("positive"), "Choose from"),
    ],
)
def test_bad_arguments_say_what_to_use(make, message):
    with pytest.raises(ValueError, match=message):
        make()
