"""Starting values for engines that move every parameter."""

import torch

from torchdemand.core import random
from torchdemand.core.domain import Box
from torchdemand.data.panel import Panel
from torchdemand.inference.best_target import best_target
from torchdemand.inference.gibbs.kernel import Gibbs
from torchdemand.inference.hmc.laplace import marginal_mode
from torchdemand.inference.target import Values
from torchdemand.modules.model import Model

_SWEEPS = 150


@torch.no_grad()
def starting_values(model: Model, panel: Panel, count: int, spread: float) -> Values:
    """`[count, *shape]`: the mode with coefficients integrated out, then points scattered about it.

    Where only Gibbs can integrate them out, its draws' medians estimate that mode, and its chains'
    last states are the scattered points.
    """
    if model.default_method == "gibbs":
        return _from_gibbs(model, panel, count)
    target = best_target(model, panel)
    mode = marginal_mode(target, iterations=500, tolerance=1e-10)
    scattered = mode + spread * random.randn_like(mode.expand(count - 1, -1))
    return target.values(torch.cat([mode, scattered]), draw=False)


def _from_gibbs(model: Model, panel: Panel, count: int) -> Values:
    kernel, states = Gibbs(model), []
    kernel.start(panel, _SWEEPS)
    for sweep in range(2 * _SWEEPS):
        kernel.advance()
        if sweep >= _SWEEPS and sweep % 10 == 0:
            states.append(kernel.values())
    starts = {}
    for name, param in model.params.items():
        draws = torch.cat([state[name] for state in reversed(states)])
        draws = param.unwrapped(draws[None])[0]
        middle = draws.median(0).values if isinstance(param.domain, Box) else draws.mean(0)
        index = torch.arange(count - 1, device=draws.device) % len(draws)
        starts[name] = torch.cat([middle[None], draws[index]])
    return starts
