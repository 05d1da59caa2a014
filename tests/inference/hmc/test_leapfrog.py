"""The second try, on a funnel whose neck is far narrower than the step."""

import pytest
import torch

from torchdemand.inference.compiled.program import CompiledPosterior
from torchdemand.inference.hmc.compiled import transitions
from torchdemand.inference.hmc.leapfrog import State, leapfrog, transition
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


class CompiledFunnel(Funnel):
    """Its own program, as a compiled posterior has one."""

    nanoseconds, leapfrog = 1, CompiledPosterior.leapfrog

    @property
    def program(self):
        return self

    def run(self, start, stop, dense, diagonal, step, steps, moving, density):
        x, grad, momentum = own = torch.from_numpy(moving[:, start:stop])
        size = torch.from_numpy(step[start:stop])
        end, momentum = leapfrog(self, UNIT, State(x, None, grad), momentum, size, steps)
        own[:], density[start:stop] = torch.stack([end.x, end.grad, momentum]), end.density.numpy()


def exact_draws(chains):
    v, z = torch.randn(2, chains, dtype=torch.float64)
    return torch.stack([SPREAD * v, z * (SPREAD * v / 2).exp()], -1)


def run(retry):
    """Exact draws, where they are after 30 transitions, and the share of those that diverged."""
    torch.manual_seed(0)
    start = exact_draws(CHAINS)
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


@pytest.mark.parametrize("threads", [1, 2])
def test_transitions_made_ahead_are_those_made_one_by_one(threads, two_threads, monkeypatch):
    torch.set_num_threads(threads)
    torch.manual_seed(0)
    chains, steps = 60, [4, 1, 6, 3]
    start = State.at(Funnel(), exact_draws(chains))
    step = 0.7 + 0.4 * torch.rand(len(steps), chains, 1, dtype=torch.float64)
    torch.manual_seed(1)
    ahead = transitions(CompiledFunnel(), UNIT, start, step, steps)
    torch.manual_seed(1)
    momentum = torch.randn(len(steps), chains, 2, dtype=torch.float64)
    first, second = torch.rand(2, len(steps), chains, dtype=torch.float64)
    freed = 0
    for chain in range(chains):
        state = State(*(each[[chain]] for each in start))
        for now, (reached, acceptance, diverging) in enumerate(ahead):
            at = now, [chain]
            uniforms, before = iter([first[at], second[at]]), state.x
            monkeypatch.setattr(torch, "randn_like", lambda _, drawn=momentum[at]: drawn)
            monkeypatch.setattr(torch, "rand_like", lambda _, left=uniforms: next(left))
            state, *told = transition(Funnel(), UNIT, state, step[at], steps[now], retry=True)
            found = [each[[chain]] for each in (*reached, acceptance, diverging)]
            torch.testing.assert_close(found, [*state, *told])
            freed += next(uniforms, None) is None and not state.x.equal(before)
    assert freed > 5
