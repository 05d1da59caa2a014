"""Starting values for engines that move every parameter."""

import torch

from torchdemand.data.panel import Panel
from torchdemand.inference.collapse.target import best_target
from torchdemand.inference.laplace import find_mode
from torchdemand.inference.target import Values
from torchdemand.modules.model import Model


@torch.no_grad()
def starting_values(model: Model, panel: Panel, count: int, spread: float) -> Values:
    """`[count, *shape]`: the mode with coefficients integrated out, then points scattered about
    it.
    """
    target = best_target(model, panel)
    mode = find_mode(target, iterations=500, tolerance=1e-10)
    scattered = mode + spread * torch.randn_like(mode.expand(count - 1, -1))
    return target.values(torch.cat([mode, scattered]), draw=False)
