"""The second try, on a funnel whose neck is far narrower than the step."""

import pytest
import torch

from torchdemand.inference.hmc.leapfrog import State, transition
from torchdemand.inference.hmc.metric import Metric

CHAINS, SPREAD = 40_000, 2.0
UNIT = Metric(torch.eye(2, dtype=torch.float64), torch.zeros(0, dtype=torch.float64))


class Funnel:
    """v ~ N(0, SPREAD²), and y ~ N(0, exp(v))."""

    program, bounded = None, False

    def value_and_grad(self, x):
        v, y = x.T
        squared = y**2 * (-v).exp()
        grad = torch.stack([-v / SPREAD**2 + 0.5 * squared - 0.5, -y * (-v).exp()], -1)
        return -0.5 * ((v / SPREAD) ** 2 + squared + v), grad


def run(retry):
    """Exact draws, where they are after 30 transitions, and the share of those that diverged."""
    torch.manual_seed(0)
    v, z = torch.randn(2, CHAINS, dtype=torch.float64)
    start = torch.stack([SPREAD * v, z * (SPREAD * v / 2).exp()], -1)
    state, step, diverged = State.at(Funnel(), start), torch.full_like(start[:, :1], 0.9), 0
    for _ in range(30):
        state, _, diverging = transition(Funnel(), UNIT, state, step, 4, retry=retry)
        diverged += diverging.double().mean() / 30
    return start, state.x, diverged


def test_a_second_try_keeps_the_posterior():
    v, y = run(retry=True)[1].T
    for standard in (v / SPREAD, y * (-v / 2).exp()):
        for share in (0.02, 0.1, 0.25, 0.5, 0.9):
            found = (torch.special.ndtr(standard) < share).double().mean().item()
            assert found == pytest.approx(share, abs=4 * (share * (1 - share) / CHAINS) ** 0.5)


def test_a_second_try_frees_chains_from_the_neck():
    (start, plain, often), (_, retried, seldom) = run(retry=False), run(retry=True)
    neck = (start[:, 0] > -4) & (start[:, 0] < -3)
    stuck = [(end == start).all(-1)[neck].double().mean() for end in (plain, retried)]
    assert stuck[1] < 0.05 < 0.5 < stuck[0]
    assert seldom < often / 4
