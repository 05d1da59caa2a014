"""Point estimates for the weights of `torch.nn` layers, which have no prior to sample under."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchdemand.core.component import copy_of
from torchdemand.core.param import undeclared_weights
from torchdemand.data.panel import Panel
from torchdemand.inference.best_target import best_target
from torchdemand.inference.optimize.mode import learned_scales
from torchdemand.inference.progress import Progress
from torchdemand.inference.starts import starting_values
from torchdemand.inference.target import Target
from torchdemand.modules.model import Model

_HELD_OUT = 5  # one period in this many
_RATE = 0.02
_CHECK_EVERY = 10
_PATIENCE = 300
_MOST_STEPS = 3000


@contextmanager
def frozen(model: Model) -> Iterator[None]:
    """Within the block, the weights are constants to every engine."""
    weights = undeclared_weights(model).values()
    for weight in weights:
        weight.requires_grad_(False)
    try:
        yield
    finally:
        for weight in weights:
            weight.requires_grad_(True)


def estimate_weights(model: Model, panel: Panel, progress: Progress) -> None:
    """Train the weights by Adam, with the declared parameters free to adapt, in float64.

    A network would go on to fit the noise, so the step that best predicts some held-out periods
    is kept.
    """
    progress.phase("weights", None)
    trained = progress.stage(partial(_train, copy_of(model).double(), panel, progress))
    model.load_state_dict(trained)


def _train(model: Model, panel: Panel, progress: Progress) -> dict[str, Tensor]:
    for param in model.params.values():
        param.penalty = None
    with frozen(model):
        start = starting_values(model, panel, 1, 0)
    held = {name: start[name] for name in learned_scales(model)}
    whole, weights = model.prepare(panel), list(undeclared_weights(model).values())
    kept = torch.randperm(panel.shape[1], device=model.device) % _HELD_OUT > 0
    training = replace(whole, observed=whole.observed & kept, target=whole.target * kept)
    testing = replace(whole, observed=whole.observed & ~kept, target=whole.target * ~kept)
    target = best_target(model, training, held=held, training=True)
    x = target.position(start).requires_grad_()
    gradients = torch.autograd.grad(target.log_density(x).sum(), weights, allow_unused=True)
    if any(gradient is None for gradient in gradients):
        # The collapsed target treats the weights of a likelihood or a prior as constants.
        target = Target(model, training, held=held)
        x = target.position(start).requires_grad_()

    optimizer = torch.optim.Adam([x, *weights], _RATE)
    least, best_step, best = torch.inf, 0, dict[str, Tensor]()
    for step in range(_MOST_STEPS):
        if step % _CHECK_EVERY == 0:
            with torch.no_grad(), model.eval().using(target.values(x, draw=False)):
                loss = -float(model.log_likelihood(testing).sum())
            if loss < least or not best:
                least, best_step = loss, step
                best = {name: value.clone() for name, value in model.state_dict().items()}
        if step - best_step >= _PATIENCE:
            break
        optimizer.zero_grad()
        model.train()
        (objective := -target.log_density(x).sum()).backward()
        optimizer.step()
        progress.step({"weights_objective": objective.detach(), "weights_held_out": loss})
    return best
